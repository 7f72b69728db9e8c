// The biofeedback plot: the target band, and the rates that should stay in it.

import { INK } from "./colours.js";
import { begin, clipped, curve, label, rule, scale, ticks } from "./plot.js";

const MARGIN = { left: 52, right: 18, top: 26, bottom: 28 };

// `target(time)` is the band's middle, from `bandFrom` on. Each track has one of its `rates` for each of `times`.
export function drawTarget(canvas, { from, to, bandFrom, target, plan, times, tracks, timed }) {
  const surface = begin(canvas);
  if (!surface) return;
  const { pen, width, height } = surface;
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const most = 1.5 * (plan.targetHz + plan.bandHz);
  const x = scale(from, to, left, right);
  const y = scale(0, most, bottom, top);
  for (const value of ticks(0, most, (bottom - top) / 45).values) {
    rule(pen, left, y(value), right, y(value));
    label(pen, String(Number(value.toFixed(2))), left - 10, y(value), { align: "right", size: 14 });
  }
  label(pen, "Hz", left - 10, top - 14, { align: "right", size: 14 });
  for (const value of timed ? ticks(0, to, width / 90).values : []) {
    rule(pen, x(value), top, x(value), bottom);
    label(pen, `${value} s`, x(value), bottom + 16, { align: "center", size: 14 });
  }
  clipped(pen, left, top - 10, right - left + 12, bottom - top + 20, () => {
    const start = Math.round(x(bandFrom));
    const edge = (offset) => (i) => y(Math.max(0, target(scale(left, right, from, to)(start + i)) + offset));
    const [upper, lower] = [edge(plan.bandHz), edge(-plan.bandHz)];
    pen.fillStyle = "#ffffff1f";
    for (let i = 0; start + i < right; i++) pen.fillRect(start + i, upper(i), 1, lower(i) - upper(i));
    for (const side of [upper, lower]) curve(pen, right - start, (i) => start + i, side, INK.dim, 1.5);
    for (const { rates, colour } of tracks) {
      const up = (i) => y(Math.min(rates[i], most));
      curve(pen, times.length, (i) => x(times[i]), up, colour, 3.5);
      pen.beginPath();
      pen.arc(x(times.at(-1)), up(times.length - 1), 9, 0, 2 * Math.PI);
      pen.fillStyle = colour;
      pen.fill();
    }
  });
}
