// The review's keys, as keys.js takes them. `press(id)` gives the action of a button.

import { $, stepSelect } from "./dom.js";

export const reviewKeys = ({ press, zoom, viewport, cards, check, visitFiring }) => [
  ["Move back or on in time", { ArrowLeft: () => viewport.pan(-0.5), ArrowRight: () => viewport.pan(0.5) }],
  ["Zoom in or out", { "+": () => zoom(-1), "-": () => zoom(1) }],
  [
    "Larger or smaller trace",
    { ArrowUp: () => stepSelect($("gain"), -1), ArrowDown: () => stepSelect($("gain"), 1) },
  ],
  [
    "Previous or next channel",
    { "[": () => stepSelect($("channel"), -1), "]": () => stepSelect($("channel"), 1) },
  ],
  ["Previous or next doubt", { P: press("previous"), N: press("next") }],
  ["Mark the doubt as checked, and go to the next", { K: check }],
  ["Go to a time", { G: () => $("time").focus() }],
  ["Previous or next firing", { ",": () => visitFiring(-1), ".": () => visitFiring(1) }],
  [
    "Single out the next or previous unit, or none",
    {
      U: () => cards.focusNext(1),
      "Shift+U": () => cards.focusNext(-1),
      Escape: () => cards.focus(null),
    },
  ],
  ["Add a firing of the chosen unit, or reassign to it", { A: press("assign") }],
  [
    "Move the firing by a sample",
    { "Shift+ArrowLeft": press("earlier"), "Shift+ArrowRight": press("later") },
  ],
  ["Make a new unit of the MUP, and of those like it", { C: press("create") }],
  ["Remove the firing", { Delete: press("remove"), Backspace: press("remove") }],
  ["Undo, redo", { "Ctrl+Z": press("undo"), "Ctrl+Shift+Z": press("redo") }],
  ["Residual", { R: press("residual") }],
  ["Negative up", { I: press("negative") }],
];
