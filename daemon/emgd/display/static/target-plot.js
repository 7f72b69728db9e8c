// The biofeedback plot: the target band, and the rates or the force that should stay in it.

import { INK } from "./colours.js";
import { $, setText } from "./dom.js";
import { fixed } from "./format.js";
import { begin, clipped, curve, label, rule, scale, ticks } from "./plot.js";

const MARGIN = { left: 44, right: 12, top: 26, bottom: 28 };
const PRACTICE_S = 12;
export const COUNTDOWN_S = 3;

// The last seconds' values, one a track, which are plotted between trials.
export class Practice {
  times = [];
  values = [];

  add(time, values) {
    this.times.push(time);
    this.values.push(values);
    while (this.times[0] < time - PRACTICE_S) for (const list of [this.times, this.values]) list.shift();
  }
}

// A large figure for each track, with the `advice` for a value that is too low and too high, if any.
// There is one `target` for all, or one for each.
export function showGauges(tracks, values, { target, band, unit, advice }) {
  [...$("gauges").children].forEach((gauge, i) => {
    gauge.hidden = i >= tracks.length;
    if (gauge.hidden) return;
    const value = values?.[i];
    const off = advice ? value - (target[i] ?? target) : NaN;
    const inside = Math.abs(off) <= band;
    const said = inside ? "● in target" : off < 0 ? `▲ ${advice[0]}` : off > 0 ? `▼ ${advice[1]}` : "";
    gauge.style.setProperty("--unit", tracks[i].colour);
    gauge.classList.toggle("inside", inside);
    gauge.children[1].dataset.unit = unit;
    [tracks[i].title, fixed(value, value < 100 ? 1 : 0), said].forEach((text, part) =>
      setText(gauge.children[part], text),
    );
  });
}

// Draws a trial, or the `practice` for it against its highest target. Returns the span, in the source's seconds.
export function drawCourse(trial, practice, unit) {
  const { peak, band, times, tracks, start } = trial;
  if (!practice) {
    const [from, to] = [-COUNTDOWN_S, trial.plan.durationS];
    const target = (time) => trial.target(time);
    drawTarget($("target-plot"), { from, to, bandFrom: 0, target, peak, band, unit, times, tracks, timed: true });
    return { from: start + from, to: start + to, origin: start };
  }
  const now = practice.times.at(-1) ?? 0;
  const [from, to] = [now - PRACTICE_S, now + PRACTICE_S / 4];
  drawTarget($("target-plot"), {
    ...{ from, to, bandFrom: from, target: () => peak, peak, band, unit, times: practice.times },
    tracks: tracks.map((track, i) => ({ ...track, rates: practice.values.map((row) => row[i]) })),
  });
  return { from, to, origin: now };
}

// `target(time)` is the band's middle, from `bandFrom` on. Each track has one of its `rates` for each of `times`.
function drawTarget(canvas, { from, to, bandFrom, target, peak, band, unit, times, tracks, timed }) {
  const surface = begin(canvas);
  if (!surface) return;
  const { pen, width, height } = surface;
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const most = 1.5 * (peak + band);
  const x = scale(from, to, left, right);
  const y = scale(0, most, bottom, top);
  for (const value of ticks(0, most, (bottom - top) / 45).values) {
    rule(pen, left, y(value), right, y(value));
    label(pen, String(Number(value.toFixed(2))), left - 8, y(value), { align: "right", size: 14 });
  }
  label(pen, unit, left - 8, top - 14, { align: "right", size: 14 });
  for (const value of timed ? ticks(0, to, width / 90).values : []) {
    rule(pen, x(value), top, x(value), bottom);
    label(pen, `${value} s`, Math.min(x(value), width - 20), bottom + 16, { align: "center", size: 14 });
  }
  clipped(pen, left, top - 10, right - left + 12, bottom - top + 20, () => {
    const start = Math.round(x(bandFrom));
    const edge = (offset) => (i) => y(Math.max(0, target(scale(left, right, from, to)(start + i)) + offset));
    const [upper, lower] = [edge(band), edge(-band)];
    pen.fillStyle = "#ffffff1f";
    for (let i = 0; start + i < right; i++) pen.fillRect(start + i, upper(i), 1, lower(i) - upper(i));
    for (const side of [upper, lower]) curve(pen, right - start, (i) => start + i, side, INK.dim, 1.5);
    for (const { rates, colour } of tracks) {
      const up = (i) => y(Math.max(0, Math.min(rates[i], most)));
      curve(pen, times.length, (i) => x(times[i]), up, colour, 3.5);
      pen.beginPath();
      pen.arc(x(times.at(-1)), up(times.length - 1), 9, 0, 2 * Math.PI);
      pen.fillStyle = colour;
      pen.fill();
    }
  });
}
