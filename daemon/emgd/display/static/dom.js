// Building pages. Text only ever becomes text nodes, so no name or label can turn into markup.

const DOUBLE_CLICK_MS = 500;

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null));
  return node;
}

// Leaves a node alone when nothing changed: screen readers would announce it again.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// The nodes of a message, in which commands and options stand between backticks.
export const prose = (text) => text.split(/`([^`]+)`/).map((part, i) => (i % 2 ? element("code", {}, part) : part));

export function setProse(node, text) {
  if (node.dataset.prose !== text) node.replaceChildren(...prose((node.dataset.prose = text)));
}

// For a button whose second press would take back its first, or act on the next thing.
export function ignoringDoubleClicks(action) {
  let pressedAt = -Infinity;
  return (event) => {
    event.preventDefault();
    // The browser's count follows the user's own speed of a double click, but a form's event has none.
    const again = event.detail > 1 || event.timeStamp - pressedAt < DOUBLE_CLICK_MS;
    pressedAt = event.timeStamp;
    if (!again) action();
  };
}

export const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
export const setPressed = (button, on) => button.setAttribute("aria-pressed", String(on));

export function onToggle(button, changed) {
  button.addEventListener("click", () => {
    setPressed(button, !isPressed(button));
    changed(isPressed(button));
  });
}

// `options` are [value, text] pairs. The choice is kept where it still exists.
export function setOptions(select, options) {
  const signature = JSON.stringify(options);
  if (select.dataset.signature === signature) return;
  select.dataset.signature = signature;
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  if (options.some(([value]) => String(value) === chosen)) select.value = chosen;
}

export function stepSelect(select, by) {
  const index = select.selectedIndex + by;
  if (index < 0 || index >= select.length) return;
  select.selectedIndex = index;
  select.dispatchEvent(new Event("change"));
}

// Keeps these controls' settings across a reload of this tab. Returns what was kept, by id, for
// the selects whose options come later.
export function remember(name, ids) {
  const isToggle = (id) => $(id).hasAttribute("aria-pressed");
  let kept = {};
  try {
    kept = JSON.parse(sessionStorage.getItem(name)) ?? {};
    addEventListener("pagehide", () => {
      const settings = ids.map((id) => [id, isToggle(id) ? isPressed($(id)) : $(id).value]);
      sessionStorage.setItem(name, JSON.stringify(Object.fromEntries(settings)));
    });
  } catch {
    // The browser forbids storage, so the defaults apply.
  }
  for (const id of ids.filter((id) => id in kept))
    isToggle(id) ? setPressed($(id), kept[id]) : setValue($(id), kept[id]);
  return kept;
}

// What a number field holds, within its limits even while it is being typed.
export const numberIn = ({ min, max, value }) => Math.max(Number(min), Math.min(Number(max), Number(value)));

// A select is left alone if it has no such option.
export function setValue(control, value) {
  if (!control.options || [...control.options].some((option) => option.value === String(value)))
    control.value = value;
}

let toastTimer;
export function toast(text, failed = false) {
  const node = $("toast");
  node.replaceChildren(...prose(text));
  node.classList.toggle("failed", failed);
  node.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.hidden = true), failed ? 8000 : 3000);
}

export const complain = ({ message }) => (toast(message, true), null);

// Resolves to whether the user agreed. `field` is an input or a select to fill in, if there is one.
export function ask(title, explanation, verb, field = null) {
  if (field) field.ariaLabel = title;
  const agree = element("button", { className: "primary" }, verb);
  const cancel = element("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const buttons = element("div", { className: "buttons" }, cancel, agree);
  const form = element("form", {}, element("h2", {}, title), element("p", {}, explanation), field, buttons);
  const dialog = element("dialog", {}, form);
  form.onsubmit = (event) => {
    event.preventDefault();
    dialog.close("yes");
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    }),
  );
}

export function download(name, type, text) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
