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
  $("help").onclick = () => showHelp(all());
  document.addEventListener("keydown", (event) => {
    if (event.altKey || belongsToControl(event)) return;
    const plain = ALIASES[event.key] ?? (event.key.length === 1 ? event.key.toUpperCase() : event.key);
    const shifted = event.shiftKey && /^([A-Z]|Arrow.*)$/.test(plain);
    const name = (event.ctrlKey || event.metaKey ? "Ctrl+" : "") + (shifted ? "Shift+" : "") + plain;
    const action = all().find(([, keys]) => Object.hasOwn(keys, name))?.[1][name];
    if (!action) return;
    event.preventDefault();
    action();
  });
  // A control that was used by pointer gives the keys back, so that Space does not press it again.
  let pointer = false;
  document.addEventListener("pointerdown", () => (pointer = true));
  document.addEventListener("keydown", () => (pointer = false), true);
  document.addEventListener("click", (event) => pointer && event.target.closest("button, a")?.blur());
  document.addEventListener(
    "change",
    (event) => pointer && event.target.matches("select") && event.target.blur(),
  );
}

function belongsToControl({ target, key }) {
  if (document.querySelector("dialog[open]") || target.matches("input, select")) return true;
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
