// Keyboard control, and the help that lists it.

import { $, element } from "./dom.js";

const ALIASES = { "=": "+", PageUp: "[", PageDown: "]" }; // for layouts on which those need a modifier
const SYMBOLS = {
  ArrowUp: "↑",
  ArrowDown: "↓",
  ArrowLeft: "←",
  ArrowRight: "→",
  " ": "Space",
  Escape: "Esc",
};

// `bindings()` gives those in force, as [what it does, {key: action}] pairs.
export function bindKeys(bindings) {
  const all = () => [...bindings(), ["This help", { "?": () => showHelp(all()) }]];
  let clicked = null; // the control that has the focus only because it was used by pointer
  document.addEventListener("pointerdown", ({ target }) => (clicked = target.closest("button, a, select, input")));
  document.addEventListener("keydown", ({ key }) => key === "Tab" && (clicked = null));
  $("help").onclick = () => showHelp(all());
  document.addEventListener("keydown", (event) => {
    if (event.altKey || belongsToControl(event, event.target === clicked)) return;
    const plain = ALIASES[event.key] ?? (event.key.length === 1 ? event.key.toUpperCase() : event.key);
    const shifted = event.shiftKey && /^([A-Z]|Arrow.*)$/.test(plain);
    const name = (event.ctrlKey || event.metaKey ? "Ctrl+" : "") + (shifted ? "Shift+" : "") + plain;
    const action = all().find(([, keys]) => Object.hasOwn(keys, name))?.[1][name];
    if (!action) return;
    event.preventDefault();
    action();
  });
}

// A field keeps what is typed. Any other control keeps its own keys only if the keyboard led to it.
function belongsToControl({ target, key }, clicked) {
  if (document.querySelector("dialog[open]") || target.matches("input:not([type=range])")) return true;
  if (clicked) return false;
  if (target.matches("select, input")) return /^(Arrow|Page| $)/.test(key);
  return target.matches("button, a") && (key === " " || key === "Enter");
}

function showHelp(bindings) {
  const symbol = (key) => key.replace(/Arrow\w+|^ $|Escape/, (name) => SYMBOLS[name]);
  const rows = bindings.flatMap(([what, keys]) => [
    element("dt", {}, ...Object.keys(keys).map((key) => element("kbd", {}, symbol(key)))),
    element("dd", {}, what),
  ]);
  const close = element("button", { onclick: () => dialog.close() }, "Close");
  const dialog = element(
    "dialog",
    { onclose: () => dialog.remove() },
    element("h2", {}, "Keys"),
    element("dl", { className: "keys" }, ...rows),
    element("div", { className: "buttons" }, close),
  );
  document.body.append(dialog);
  dialog.showModal();
}
