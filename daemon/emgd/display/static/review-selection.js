// Selecting in the review: by a click, by a time, or by stepping through firings and doubts.

import { $, toast } from "./dom.js";
import { fixed, secondsOf } from "./format.js";
import { bisect } from "./plot.js";
import { isFaint, reveal, update, view, viewport } from "./review-view.js";
import { sampleAt } from "./trace.js";

const PICK_PX = 9;

export function marksBetween(from, to) {
  const marks = [];
  for (const { unit, colour, samples, certainties } of [...view.shown, view.record.unassigned]) {
    for (let i = bisect(samples, from); samples[i] <= to; i++) {
      const selected = view.selection?.unit === unit && view.selection.sample === samples[i];
      const sample = samples[i] + (selected ? (view.selection.dragged ?? 0) : 0);
      marks.push({ sample, unit, colour, selected, certainty: certainties?.[i], faint: isFaint(unit) });
    }
  }
  return marks.sort((a, b) => a.sample - b.sample);
}

export const pickReach = () => sampleAt($("trace"), viewport, PICK_PX) - sampleAt($("trace"), viewport, 0);

// The nearest mark; a second click takes the next of a superposition, and then the bare moment.
export function pick(sample) {
  const near = marksBetween(sample - pickReach(), sample + pickReach());
  near.sort((a, b) => Math.abs(a.sample - sample) - Math.abs(b.sample - sample));
  const mark = near[near.findIndex(({ selected }) => selected) + 1];
  view.selection = mark ? { sample: mark.sample, unit: mark.unit } : { sample: Math.round(sample), unit: null };
  update();
}

export const isSelected = ({ sample, unit, kind }) =>
  kind && view.selection?.doubt?.kind === kind && view.selection.doubt.sample === sample &&
  view.selection.doubt.unit === unit;

// Goes to the next or previous of `places`, which are in order of time.
function visit(places, by, what) {
  const { sample, unit, doubt } = view.selection ?? {};
  const inView = sample >= viewport.from && sample <= viewport.to;
  const here = inView ? [sample, unit ?? doubt?.unit ?? 0] : [by > 0 ? viewport.from : viewport.to, 0];
  const beyond = (place) => by * (place.sample - here[0] || place.unit - here[1]) > 0;
  const index = inView ? places.findIndex(isSelected) : -1;
  const place = index >= 0 ? places[index + by] : by > 0 ? places.find(beyond) : places.findLast(beyond);
  if (!place) return toast(`No ${what} ${by > 0 ? "after" : "before"} this.`);
  const isMissed = place.kind === "missed";
  view.selection = { sample: place.sample, unit: isMissed ? null : place.unit, doubt: place.kind && place };
  if (isMissed) $("unit").value = place.unit;
  if (place.kind || place.sample < viewport.from || place.sample > viewport.to) viewport.centre(place.sample);
  if (place.kind) reveal(place);
  update();
}

// Unassigned MUPs are mostly distant units', and many, so they are visited only on request.
export function doubtsOf(kind) {
  if (kind === "unassigned") return view.record.unassigned.doubts;
  const fits = (doubt) => (doubt.checked ? kind === "checked" : kind === "all" || kind === doubt.kind);
  return view.record.doubts.filter((doubt) => fits(doubt) && !isFaint(doubt.unit));
}

export function goToTime() {
  const sample = secondsOf($("time").value) * view.record.rate_hz;
  const total = fixed(view.record.length / view.record.rate_hz, 1);
  if (!(sample <= view.record.length)) return toast(`Type a time from 0 to ${total} s, such as 12.5 or 1:30.`, true);
  view.selection = { sample: Math.min(Math.round(sample), view.record.length - 1), unit: null };
  $("time").value = "";
  $("time").blur();
  viewport.centre(sample);
}

export const visitDoubt = (by) => visit(doubtsOf($("doubts").value), by, "doubt");
export const visitFiring = (by) =>
  visit(
    marksBetween(0, view.record.length).filter(({ unit, faint }) => unit && !faint),
    by,
    "firing",
  );
