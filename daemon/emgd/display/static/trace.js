// The screen of an EMG machine: a trace on a grid of ten by eight divisions, with its MUPs marked.

import { INK } from "./colours.js";
import { duration, volts } from "./format.js";
import { begin, clipped, label, rule, scale } from "./plot.js";
import { baseline, drawSeries } from "./series.js";

export const GAINS_UV = [5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000];
export const DIVISIONS = 10;
const ROWS = 8;
const MARGIN = { left: 44, right: 12, top: 36, bottom: 22 };
const CORE_MS = 2; // this much on each side of a MUP's steepest point takes its unit's colour
const UNCERTAIN_BELOW = 0.9;
const LABEL_PX = 15; // with less room than this for each MUP, ticks stand in for numbers

export const gainFor = (peakUv) => GAINS_UV.find((gain) => (gain * ROWS) / 2 >= peakUv) ?? GAINS_UV.at(-1);

export const sampleAt = (canvas, { from, to }, offsetX) =>
  scale(MARGIN.left, canvas.clientWidth - MARGIN.right, from, to)(offsetX);

// `marks` are {sample, unit, colour, certainty, faint, selected}, in order of time; unit 0 is unassigned.
// `edges` of triggers are {time, rising, title}.
// `origin` is the sample at which the time axis reads zero; without it, the sweep's start does.
export function drawTrace(canvas, view) {
  const surface = begin(canvas);
  if (!surface) return;
  const { pen, width, height } = surface;
  const { from, to, rateHz, gainUv, signal, residual, marks, negativeUp } = view;
  const box = {
    left: MARGIN.left,
    right: width - MARGIN.right,
    top: MARGIN.top,
    bottom: height - MARGIN.bottom,
  };
  const x = scale(from, to, box.left, box.right);
  const row = scale(0, ROWS, box.top, box.bottom);
  const zero = signal ? baseline(signal) : 0;
  const around = (middle) => (uv) => row(middle + ((negativeUp ? 1 : -1) * (uv - zero)) / gainUv);
  const signalRow = residual ? 3 : ROWS / 2;

  drawGrid(pen, box, view, signalRow);
  clipped(pen, box.left, box.top, box.right - box.left, box.bottom - box.top, () => {
    if (!signal) return;
    shadeLosses(pen, box, signal, x);
    drawEdges(pen, box, view.edges ?? [], (time) => x(time * rateHz));
    if (residual) {
      drawSeries(pen, residual, from, to, x, around(ROWS - 1), INK.residual);
      label(pen, "residual", box.left + 6, row(ROWS - 1.7));
    }
    drawSeries(pen, signal, from, to, x, around(signalRow), INK.trace);
    const core = Math.max((CORE_MS * rateHz) / 1000, signal.step / 2);
    for (const { sample, unit, colour, faint } of marks) {
      if (unit && !faint)
        drawSeries(pen, signal, sample - core, sample + core, x, around(signalRow), colour, 1.6);
    }
  });
  drawMarks(
    pen,
    box,
    marks.filter(({ sample }) => sample >= from && sample <= to),
    x,
  );
}

function drawGrid(pen, box, { from, to, rateHz, gainUv, negativeUp, residual, origin, note }, signalRow) {
  const column = scale(0, DIVISIONS, box.left, box.right);
  const row = scale(0, ROWS, box.top, box.bottom);
  const divisionMs = (1000 * (to - from)) / rateHz / DIVISIONS;
  const inSeconds = origin !== undefined || divisionMs >= 200;
  const digits = Math.max(0, Math.ceil(2.99 - Math.log10(divisionMs))) + Number(origin !== undefined);
  const every = column(1) - column(0) < 64 ? 2 : 1;
  for (let i = 0; i <= DIVISIONS; i++) {
    rule(pen, column(i), box.top, column(i), box.bottom);
    const ms = (1000 * (from - (origin ?? from))) / rateHz + i * divisionMs;
    const text = inSeconds ? (ms / 1000).toFixed(digits) : ms.toFixed(0);
    if (i === DIVISIONS) label(pen, inSeconds ? "s" : "ms", box.right, box.bottom + 12, { align: "right" });
    else if (i % every === 0) label(pen, text, column(i), box.bottom + 12, { align: "center" });
  }
  const inMillivolts = gainUv >= 500;
  for (let i = 0; i <= ROWS; i++) {
    rule(pen, box.left, row(i), box.right, row(i), i === signalRow ? INK.axis : INK.grid);
    const middle = residual && i >= ROWS - 1 ? ROWS - 1 : signalRow;
    const value = ((negativeUp ? i - middle : middle - i) * gainUv) / (inMillivolts ? 1000 : 1);
    if (i < ROWS) label(pen, String(value).replace("-", "−"), box.left - 6, row(i), { align: "right" });
  }
  if (note) label(pen, note, box.left + 6, box.bottom - 10);
  label(pen, inMillivolts ? "mV" : "µV", box.left - 6, box.top - 18, { align: "right" });
  label(pen, `${volts(gainUv)}/div  ·  ${duration(divisionMs)}/div`, box.right - 6, box.bottom - 10, {
    align: "right",
  });
}

function shadeLosses(pen, box, { first, step, low }, x) {
  for (let i = 0; i < low.length; i++) {
    if (!Number.isNaN(low[i])) continue;
    const left = x(first + i * step);
    while (Number.isNaN(low[i + 1])) i++;
    const width = Math.max(2, x(first + (i + 1) * step) - left);
    pen.fillStyle = "#f0b4291c";
    pen.fillRect(left, box.top, width, box.bottom - box.top);
    if (width > 60)
      label(pen, "no data", left + width / 2, box.top + 12, { align: "center", colour: INK.warning });
  }
}

function drawEdges(pen, box, edges, x) {
  let writtenTo = -Infinity;
  for (const { time, rising, title } of edges.toSorted((a, b) => a.time - b.time)) {
    rule(pen, x(time), box.top, x(time), box.bottom, INK.trigger + (rising ? "c0" : "50"));
    if (x(time) < writtenTo) continue;
    const text = `${rising ? "↑" : "↓"} ${title}`;
    label(pen, text, x(time) + 4, box.top + 9, { colour: INK.trigger });
    writtenTo = x(time) + pen.measureText(text).width + 8;
  }
}

function drawMarks(pen, box, marks, x) {
  const numbered = marks.filter(({ unit }) => unit).length * LABEL_PX < box.right - box.left;
  const taken = [-Infinity, -Infinity]; // how far each of the two lines of numbers is filled
  for (const { sample, unit, colour, certainty, faint, selected } of marks) {
    const at = x(sample);
    pen.globalAlpha = faint && !selected ? 0.3 : 1;
    if (selected) {
      pen.fillStyle = "#ffffff1c";
      pen.fillRect(at - 10, 2, 21, box.bottom - 2);
      rule(pen, at, box.top, at, box.bottom, "#ffffff40");
    }
    rule(pen, at, box.top - (unit ? 7 : 4), at + (unit && numbered ? 2 : 1), box.top, colour);
    if (!unit || !(numbered || selected)) continue;
    const text = certainty < UNCERTAIN_BELOW ? `${unit}?` : String(unit);
    const half = 4 * text.length + 1;
    const line = at - half >= taken[0] || taken[0] <= taken[1] ? 0 : 1;
    const middle = Math.max(at, taken[line] + half);
    taken[line] = middle + half;
    label(pen, text, middle + 1, box.top - 15 - 13 * line, { colour, align: "center", size: 12, bold: true });
  }
  pen.globalAlpha = 1;
}
