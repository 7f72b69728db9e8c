// The review's edits: what each asks of the editor, and where the selection goes after it.

import { $, isPressed, toast } from "./dom.js";
import { editTitle } from "./editor.js";
import { setMarkers } from "./markers.js";
import { bisect } from "./plot.js";
import { pickReach, visitDoubt } from "./review-selection.js";
import { editor, reveal, unitOf, update, view, viewport } from "./review-view.js";
import { circleCluster } from "./splitter.js";
import { request } from "./wire.js";

// The cards' buttons that ask the user something first.
export const dialogs = {
  async duration(unit) {
    const markers = await setMarkers(unit, view.record.rate_hz, isPressed($("negative")));
    if (markers) change("edit", () => ({ op: "mark", unit: unit.unit, ...markers }), unit.basis);
  },
  async split({ unit: id, basis }) {
    const features = await editor.inTurn(basis, (query) => request(`features?${query}&unit=${id}`));
    const unit = view.record?.basis === basis && unitOf(id);
    if (!features || !unit || document.querySelector("dialog[open]")) return;
    const lasso = await circleCluster(unit, features, isPressed($("negative")));
    if (lasso) change("split", () => ({ unit: id, ...lasso }), basis);
  },
};

// `makeBody(target)` is called at the change's turn, with what was selected when the user asked,
// as the changes before it have left that.
export async function change(path, makeBody, basis = view.record?.basis) {
  if (!basis) return;
  const target = view.selection;
  await editor.change(basis, path, () => makeBody(target), () => follow(path, target));
  if (target) target.dragged = 0;
  view.draw();
}

// Moves `target` to where the latest change landed, and shows it unless the user has gone on to another.
async function follow(path, target) {
  const made = path === "undo" ? view.record.redo : view.record.undo;
  const { op, unit, sample, to_unit = unit, to_sample = sample } = made;
  if (path === "undo" || path === "redo") {
    toast(`${path === "undo" ? "Undone" : "Redone"}: ${editTitle(made)}`);
    if (view.selection === target) await reveal(made);
  } else if (op === "check") return;
  else if (path !== "edit") toast(`Unit ${to_unit} is new.`);
  const wanted = path === "undo" ? { unit, sample } : { unit: to_unit, sample: to_sample };
  const here = view.record && unitOf(wanted.unit);
  if (here && path === "create") {
    const after = bisect(here.samples, target.sample);
    const distance = (at) => Math.abs(at - target.sample);
    [wanted.sample] = here.samples.slice(Math.max(0, after - 1), after + 1).sort((a, b) => distance(a) - distance(b));
  }
  const landed =
    here && wanted.sample !== undefined
      ? Object.assign(target ?? {}, wanted, {
          unit: here.samples.includes(wanted.sample) ? wanted.unit : null,
          doubt: undefined,
        })
      : null;
  if (view.selection !== target) return;
  view.selection = landed;
  if (landed && (landed.sample < viewport.from || landed.sample > viewport.to)) viewport.centre(landed.sample);
}

export function editSelected(makeBody) {
  if (view.selection) change("edit", makeBody);
}

export function moveBy(samples) {
  if (!samples) return;
  editSelected(
    ({ unit, sample }) => unit && { op: "move", unit, sample, to_unit: unit, to_sample: sample + samples },
  );
}

export function assign() {
  const chosen = Number($("unit").value);
  editSelected(({ unit, sample }) =>
    unit
      ? unit !== chosen && { op: "move", unit, sample, to_unit: chosen, to_sample: sample }
      : { op: "add", unit: chosen, sample },
  );
}

// Only the selected firing can be dragged, so that moving the view never moves a firing by accident.
export function grab(sample) {
  if (!view.selection?.unit || Math.abs(sample - view.selection.sample) > pickReach()) return null;
  const move = (samples) => {
    view.selection.dragged = Math.round(samples);
    update();
  };
  return { move, drop: () => moveBy(view.selection.dragged) };
}

export function check() {
  if (!view.selection?.doubt?.unit) return;
  const { unit, sample, checked } = view.selection.doubt;
  const unchanged = (doubt) => doubt.unit === unit && doubt.sample === sample && doubt.checked === checked;
  change("edit", () => view.record?.doubts.some(unchanged) && { op: "check", unit, sample, checked: !checked });
  const last = view.selection;
  visitDoubt(1);
  if (view.selection === last) view.selection = { sample: last.sample, unit: last.unit };
}
