// The whole record at a glance: how much fires when, where the doubts lie, and the place in view.

import { INK } from "./colours.js";
import { $ } from "./dom.js";
import { clock } from "./format.js";
import { begin, label, rule, scale, ticks } from "./plot.js";

const BINS = 300;
const MARGIN = { left: 44, right: 12, top: 4, bottom: 15 };
const DOUBTS_PX = 5;

function binned(length, lists) {
  const counts = new Uint32Array(BINS);
  for (const samples of lists) for (const sample of samples) counts[Math.floor((BINS * sample) / length)] += 1;
  return counts;
}

export class Whole {
  #record;
  #focused;
  #firings;

  // `go(sample)` is called with the place that the user points at.
  constructor(go) {
    const canvas = $("whole");
    canvas.onpointerdown = canvas.onpointermove = ({ buttons, offsetX }) => {
      const sampleAt = scale(MARGIN.left, canvas.clientWidth - MARGIN.right, 0, this.#record?.length);
      if (buttons && this.#record) go(sampleAt(offsetX));
    };
  }

  // `shown` is the [from, to] of the raster, in seconds.
  draw(record, focused, doubts, shown) {
    if (record !== this.#record || focused !== this.#focused) {
      const units = record.units.filter(({ unit }) => focused === null || unit === focused);
      this.#firings = binned(record.length, units.map(({ samples }) => samples));
      [this.#record, this.#focused] = [record, focused];
    }
    const surface = begin($("whole"));
    if (!surface) return;
    const { pen, width, height } = surface;
    const [right, foot] = [width - MARGIN.right, height - MARGIN.bottom];
    const totalS = record.length / record.rate_hz;
    const [x, binX] = [totalS, BINS].map((whole) => scale(0, whole, MARGIN.left, right));
    const y = scale(0, Math.max(1, ...this.#firings), foot, MARGIN.top + DOUBTS_PX + 2);
    const colour = record.units.find(({ unit }) => unit === focused)?.colour ?? INK.unassigned;
    this.#firings.forEach((n, bin) => n && rule(pen, binX(bin), y(n), binX(bin + 1) + 0.5, foot, colour));
    const doubted = binned(record.length, [doubts.map(({ sample }) => sample)]);
    const most = Math.max(...doubted);
    doubted.forEach((n, bin) => {
      pen.globalAlpha = 0.3 + (0.7 * n) / most;
      if (n) rule(pen, binX(bin), MARGIN.top, binX(bin + 1), MARGIN.top + DOUBTS_PX, INK.warning);
    });
    pen.globalAlpha = 1;
    pen.strokeStyle = INK.text;
    pen.strokeRect(x(shown[0]), 1.5, Math.max(2, x(shown[1]) - x(shown[0])), foot - 1);
    const unitS = totalS > 300 ? 60 : 1;
    for (const value of ticks(0, totalS / unitS, width / 90).values)
      label(pen, clock(value * unitS), Math.min(x(value * unitS), width - 20), foot + 9, { align: "center", size: 10 });
    label(pen, "all", MARGIN.left - 8, foot / 2 + 2, { align: "right" });
  }
}
