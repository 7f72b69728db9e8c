// Firings against time: the raster, and the rates.

import { INK } from "./colours.js";
import { begin, bisect, clipped, curve, label, rule, scale, ticks } from "./plot.js";

const MARGIN = { left: 44, right: 12, top: 6, bottom: 20 };
const LEAST_ROW_PX = 6;
const TEXT_PX = 10;

export const timeAt = (canvas, { from, to }, offsetX) =>
  scale(MARGIN.left, canvas.clientWidth - MARGIN.right, from, to)(offsetX);

// A span is {from, to} in seconds, with the `origin` at which its axis reads zero, and the `shown`
// [from, to] that the trace covers, if that is to be marked, and the `gaps` in what is known.
export function frame(canvas, { from, to, origin = 0, shown, gaps = [] }) {
  const surface = begin(canvas);
  if (!surface) return null;
  const { pen, width, height } = surface;
  const box = {
    left: MARGIN.left,
    right: width - MARGIN.right,
    top: MARGIN.top,
    bottom: height - MARGIN.bottom,
  };
  const x = scale(from, to, box.left, box.right);
  const { values, digits } = ticks(from - origin, to - origin, width / 70);
  for (const value of values) {
    const at = x(value + origin);
    rule(pen, at, box.top, at, box.bottom);
    const text = `${value.toFixed(digits).replace("-", "−")} s`;
    label(pen, text, Math.min(at, width - 4 * text.length), box.bottom + 11, { align: "center" });
  }
  const inside = (draw) => clipped(pen, box.left, 0, box.right - box.left + 1, box.bottom + 1, draw);
  for (const [start, end] of gaps.filter((gap) => gap[1] > from)) {
    const [left, right] = [x(Math.max(from, start)), x(end)];
    pen.fillStyle = "#93a2b314";
    pen.fillRect(left, box.top, right - left, box.bottom - box.top);
    if (right - left > 80)
      label(pen, "not received", (left + right) / 2, (box.top + box.bottom) / 2, { align: "center" });
  }
  if (shown) {
    pen.fillStyle = "#ffffff26";
    inside(() =>
      pen.fillRect(x(shown[0]), box.top, Math.max(2, x(shown[1]) - x(shown[0])), box.bottom - box.top),
    );
  }
  return { pen, box, x, inside };
}

// A signal such as force, over the raster: {label, unit, times_s, values}. Every page has the same scale.
function drawReference({ pen, box, x, inside }, span, { label: name, unit, times_s: times, values }) {
  const low = values.reduce((least, value) => (value < least ? value : least), Infinity);
  const high = values.reduce((most, value) => (value > most ? value : most), -Infinity);
  if (low > high) return;
  const y = scale(low, high > low ? high : low + 1, box.bottom - 2, box.top + 2);
  const start = Math.max(0, bisect(times, span.from) - 1);
  const count = Math.min(times.length, bisect(times, span.to) + 1) - start;
  const [across, up] = [(i) => x(times[start + i]), (i) => y(values[start + i])];
  inside(() => curve(pen, count, across, up, INK.text, 1.2));
  const [from, to] = [low, high].map((value) => Number(value.toPrecision(3)));
  return `${name}: ${from} to ${to} ${unit}`;
}

// `rows` are {text, colour, times, faint}. Returns what to call the reference signal, if there is one.
export function drawRaster(canvas, span, rows, reference) {
  const axes = frame(canvas, span);
  if (!axes) return;
  const { pen, box, x } = axes;
  const pitch = Math.min(36, (box.bottom - box.top) / rows.length);
  // Where the rows are too close for their numbers, some have one, or only the unit that is singled out.
  const every = pitch < LEAST_ROW_PX ? Math.ceil(TEXT_PX / pitch) : 1;
  const alone = rows.some(({ faint }) => faint);
  rows.forEach(({ text, colour, times, faint }, index) => {
    const middle = box.top + (index + 0.5) * pitch;
    pen.globalAlpha = faint ? 0.3 : 1;
    const size = every > 1 ? TEXT_PX : Math.min(12, pitch + 1);
    const named = alone ? !faint && text !== "?" : index % every === 0;
    if (named || every === 1) label(pen, text, box.left - 8, middle, { colour, align: "right", bold: true, size });
    pen.fillStyle = colour;
    let last = -1;
    for (let i = bisect(times, span.from); times[i] <= span.to; i++) {
      const at = Math.round(x(times[i]) * 2) / 2;
      if (at !== last) pen.fillRect(at, middle - 0.36 * pitch, 1.3, 0.72 * pitch);
      last = at;
    }
  });
  pen.globalAlpha = 1;
  return reference && drawReference(axes, span, reference);
}

// `lines` are {colour, times, rates, faint, dots}. A NaN rate breaks a line.
export function drawRates(canvas, span, lines) {
  const axes = frame(canvas, span);
  if (!axes) return;
  const { pen, box, x, inside } = axes;
  const visible = lines.map((line) => {
    const start = Math.max(0, bisect(line.times, span.from) - 1);
    const stop = bisect(line.times, span.to) + 1;
    return { ...line, times: line.times.slice(start, stop), rates: line.rates.slice(start, stop) };
  });
  // A doublet's instantaneous rate is hundreds a second: it is pinned to the top, and sets no scale.
  const rates = visible
    .flatMap((line) => line.rates)
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  const most =
    5 *
    Math.ceil(
      Math.max(15, 1.15 * (rates[Math.floor((lines[0]?.dots ? 0.98 : 1) * (rates.length - 1))] ?? 0)) / 5,
    );
  const y = scale(0, most, box.bottom, box.top + 3);
  for (const value of ticks(0, most, (box.bottom - box.top) / 20).values) {
    rule(pen, box.left, y(value), box.right, y(value));
    label(pen, String(value), box.left - 8, y(value), { align: "right" });
  }
  inside(() => {
    for (const { colour, times, rates, faint, dots } of visible) {
      const [across, up] = [(i) => x(times[i]), (i) => y(Math.min(rates[i], most))];
      pen.globalAlpha = (faint ? 0.2 : 1) * (dots ? 0.5 : 1);
      curve(pen, times.length, across, up, colour, dots ? 1 : 1.8);
      pen.globalAlpha = faint ? 0.2 : 1;
      pen.fillStyle = colour;
      if (dots) for (let i = 0; i < times.length; i++) pen.fillRect(across(i) - 1.5, up(i) - 1.5, 3, 3);
    }
  });
}
