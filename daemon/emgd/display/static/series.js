// A stretch of signal, as {first, step, low, high}: the extremes of bins of `step` samples from sample
// `first` on. With a step of 1, `low` and `high` are both the samples themselves. NaN is lost.

import { curve } from "./plot.js";

export const ofSamples = (first, samples) => ({ first, step: 1, low: samples, high: samples });

// The median of a few hundred values: an electrode's offset must not push the trace off the screen.
export function baseline({ low, high }) {
  const values = [];
  const stride = Math.ceil(low.length / 400);
  for (let i = 0; i < low.length; i += stride) if (!Number.isNaN(low[i])) values.push((low[i] + high[i]) / 2);
  return values.sort((a, b) => a - b)[values.length >> 1] ?? 0;
}

export function peak(series) {
  const zero = baseline(series);
  let most = 0;
  for (let i = 0; i < series.low.length; i++) {
    const size = Math.max(series.high[i] - zero, zero - series.low[i]);
    if (size > most) most = size;
  }
  return most;
}

// Each pixel column's extremes over the bins from `start` to `stop`, so that no peak falls between
// two columns. `from` is the first column; one with no sample in it has low > high.
export function columns(series, start, stop, x) {
  const at = (bin) => x(series.first + bin * series.step);
  const origin = at(0);
  const pitch = at(1) - origin;
  const from = Math.floor(at(start));
  const length = Math.max(0, Math.floor(at(stop - 1)) - from + 1);
  const low = new Float32Array(length).fill(Infinity);
  const high = new Float32Array(length).fill(-Infinity);
  for (let bin = start; bin < stop; bin++) {
    const column = Math.floor(origin + bin * pitch) - from;
    if (series.low[bin] < low[column]) low[column] = series.low[bin];
    if (series.high[bin] > high[column]) high[column] = series.high[bin];
  }
  return { from, low, high };
}

// Draws the part between the samples `from` and `to`.
export function drawSeries(pen, series, from, to, x, y, colour, width = 1) {
  const { first, step, low, high } = series;
  const start = Math.max(0, Math.floor((from - first) / step));
  const stop = Math.min(low.length, Math.ceil((to - first) / step) + 1);
  if (stop <= start) return;
  if (x(step) - x(0) > 0.7) {
    const sides = step === 1 ? 1 : 2;
    const bin = (i) => start + Math.floor(i / sides);
    const value = (i) => (i % 2 ? high : low)[bin(i)];
    curve(
      pen,
      sides * (stop - start),
      (i) => x(first + bin(i) * step),
      (i) => y(value(i)),
      colour,
      width,
    );
    return;
  }
  // Bars cost a fraction of what a dense stroked path does. Each reaches its neighbour, to stay joined.
  const reduced = columns(series, start, stop, x);
  pen.fillStyle = colour;
  for (let i = 0; i < reduced.low.length; i++) {
    if (reduced.low[i] > reduced.high[i]) continue;
    const joined = i > 0 && reduced.low[i - 1] <= reduced.high[i - 1];
    const a = y(joined ? Math.min(reduced.low[i], reduced.high[i - 1]) : reduced.low[i]);
    const b = y(joined ? Math.max(reduced.high[i], reduced.low[i - 1]) : reduced.high[i]);
    pen.fillRect(reduced.from + i, Math.min(a, b) - width / 2, width, Math.abs(a - b) + width);
  }
}
