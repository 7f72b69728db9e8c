// Drawing the review: the trace, the raster, the rates, and the state of its buttons.

import { INK } from "./colours.js";
import { $, isPressed, setOptions, setText } from "./dom.js";
import { fixed } from "./format.js";
import { doubtsOf, isSelected, marksBetween } from "./review-selection.js";
import { choose, isFaint, view, viewport } from "./review-view.js";
import { peak } from "./series.js";
import { drawTrace, gainFor } from "./trace.js";
import { drawRaster, drawRates } from "./trains.js";
import { Whole } from "./whole.js";

const RASTER_S = 30; // a longer record's raster comes a page at a time
const DOUBTS = {
  all: "Doubts",
  uncertain: "Uncertain",
  short: "Too soon",
  missed: "Missed?",
  unassigned: "Unassigned",
  checked: "Checked",
};

const whole = new Whole((sample) => viewport.centre(sample));

export function rasterSpan() {
  const total = view.record.length / view.record.rate_hz;
  const trace = [viewport.from / view.record.rate_hz, viewport.to / view.record.rate_hz];
  const page = RASTER_S * Math.floor((trace[0] + trace[1]) / 2 / RASTER_S);
  const from = Math.max(0, Math.min(page, total - RASTER_S));
  return { from, to: Math.min(total, from + RASTER_S), shown: trace };
}

function describe(marks) {
  if (!view.selection) return "Click a MUP to select it.";
  const at = `${fixed((view.selection.sample + (view.selection.dragged ?? 0)) / view.record.rate_hz, 4)} s`;
  if (view.selection.doubt) return `${at}: ${view.selection.doubt.text}`;
  if (!view.selection.unit) return view.selection.unit === 0 ? `${at}: an unassigned MUP` : at;
  const certainty = marks.find(({ selected }) => selected)?.certainty;
  return (
    `${at}: unit ${view.selection.unit}` + (certainty === undefined ? "" : `, certainty ${fixed(certainty, 2)}`)
  );
}

export function draw() {
  if (!view.record || !viewport.length) return;
  const { from, to, stretch } = viewport;
  const [rateHz, negativeUp] = [view.record.rate_hz, isPressed($("negative"))];
  choose();
  view.cards.show(view.shown, { rateHz, row: 0, negativeUp });
  if (!$("gain").value && stretch) $("gain").value = gainFor(peak(stretch.signal));
  const marks = marksBetween(from - rateHz / 100, to + rateHz / 100);
  if (view.selection?.unit === null)
    marks.push({ sample: view.selection.sample, unit: 0, colour: INK.text, selected: true });
  const residual = isPressed($("residual")) && stretch?.residual;
  const gainUv = Number($("gain").value) || 100;
  drawTrace($("trace"), {
    from,
    to,
    rateHz,
    origin: 0,
    gainUv,
    negativeUp,
    marks,
    signal: stretch?.signal,
    residual,
  });
  const units = view.shown.map((unit) => ({ ...unit, faint: isFaint(unit.unit), dots: true }));
  const legend = drawRaster($("raster"), rasterSpan(), [...units, view.record.unassigned], view.record.reference);
  setText($("reference"), legend ?? "");
  drawRates($("rates"), rasterSpan(), units);
  setOptions(
    $("doubts"),
    Object.entries(DOUBTS).map(([kind, name]) => [kind, `${name} (${doubtsOf(kind).length})`]),
  );
  const doubts = doubtsOf($("doubts").value);
  const index = doubts.findIndex(isSelected);
  setText($("doubt-place"), index < 0 ? "" : `${index + 1} of ${doubts.length}`);
  $("whole").hidden = view.record.length <= RASTER_S * rateHz;
  whole.draw(view.record, view.cards.focused, doubts, [rasterSpan().from, rasterSpan().to]);
  $("check").disabled = !view.selection?.doubt?.unit;
  setText($("check"), view.selection?.doubt?.checked ? "Not checked" : "Checked");
  setText($("selection"), describe(marks));
  setText($("assign"), view.selection?.unit ? "Reassign" : "Add firing");
  $("assign").disabled = !view.selection || !$("unit").value || view.selection.unit === Number($("unit").value);
  $("create").disabled = !view.selection || Boolean(view.selection.unit);
  for (const id of ["earlier", "later", "remove"]) $(id).disabled = !view.selection?.unit;
}
