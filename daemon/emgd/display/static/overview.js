// Every channel at a glance: a tile each, with its trace, its units' firings and its alarms.

import { INK } from "./colours.js";
import { $, element, setText } from "./dom.js";
import { channelTitle, count, volts } from "./format.js";
import { unitsNear } from "./nearby.js";
import { begin, bisect, label, scale } from "./plot.js";
import { baseline, drawSeries } from "./series.js";
import { Tape } from "./tape.js";

const SPAN_S = 1;
const EVERY_MS = 100;
const NUMBER_PX = 28;
const LEAST_UV = 10;
const RELEASE = 0.99; // a frame
const RASTER_SHARE = 0.36; // of a tile's height

export class Overview {
  wish = { topics: ["signal"] };
  keys = [];
  #tiles = [];
  #binSamples = 1;
  #drawnAt = 0;

  // `open(channel)` shows a channel in the monitor.
  constructor(store, open) {
    Object.assign(this, { store, open });
  }

  receive(topic, event) {
    if (topic === "status" && event.labels.length && event.run !== this.run) {
      this.run = event.run;
      this.#build(event.labels);
    } else if (topic === "signal" && event.run === this.run) {
      this.#binSamples = event.bin_samples;
      const first = Math.round(event.sample / event.bin_samples);
      const capacity = Math.ceil((1.5 * SPAN_S * event.rate_hz) / event.bin_samples);
      this.#tiles.forEach((tile, index) => {
        for (const side of ["low", "high"]) {
          (tile[side] ??= new Tape(capacity)).write(
            first,
            event[side].map((bin) => bin[index]),
          );
        }
      });
    }
  }

  #build(labels) {
    this.#tiles = labels.map((_, index) => {
      const [size, note] = ["size", "note"].map((className) => element("span", { className }));
      const tile = { channel: index + 1, size, note, canvas: element("canvas") };
      const name = element("span", { className: "name" }, channelTitle(labels, tile.channel));
      const head = element("span", { className: "head" }, name, size, note);
      tile.root = element(
        "button",
        { className: "tile", onclick: () => this.open(tile.channel) },
        head,
        tile.canvas,
      );
      return tile;
    });
    $("tiles").style.setProperty("--columns", Math.min(8, Math.ceil(Math.sqrt(labels.length / 2))));
    $("tiles").replaceChildren(...this.#tiles.map(({ root }) => root));
  }

  draw() {
    const { status, alarms } = this.store;
    if (!status?.rate_hz || performance.now() - this.#drawnAt < EVERY_MS) return;
    this.#drawnAt = performance.now();
    const groups = status.groups.map((_, index) => this.store.unitsOf(index + 1));
    for (const tile of this.#tiles) {
      const group = this.store.groupOf(tile.channel);
      const units = unitsNear(groups[group - 1] ?? [], tile.channel);
      const alarm = [...alarms.values()].find(({ channel, group: of }) =>
        channel ? channel === tile.channel : of === group,
      );
      tile.root.classList.toggle("alarmed", Boolean(alarm));
      tile.root.title = alarm?.message.replaceAll("`", "") ?? "";
      setText(tile.note, alarm ? `⚠ ${alarm.kind.replaceAll("_", " ")}` : count(units.length, "unit"));
      if (tile.low) this.#drawTile(tile, units, status.rate_hz);
    }
  }

  #drawTile(tile, units, rateHz) {
    const surface = begin(tile.canvas);
    if (!surface) return;
    const { pen, width, height } = surface;
    const step = this.#binSamples;
    const stop = tile.low.end;
    const start = stop - Math.round((SPAN_S * rateHz) / step);
    const series = {
      first: start * step,
      step,
      low: tile.low.read(start, stop),
      high: tile.high.read(start, stop),
    };
    // The scale opens at once and closes slowly, so that it neither clips nor pumps.
    const zero = baseline(series);
    const reach = (values, sign, before = 0) =>
      values.reduce(
        (most, uv) => (sign * (uv - zero) > most ? sign * (uv - zero) : most),
        Math.max(LEAST_UV, RELEASE * before),
      );
    [tile.below, tile.above] = [reach(series.low, -1, tile.below), reach(series.high, 1, tile.above)];
    const [lows, highs] = [series.low, series.high].map((values) => values.filter(Number.isFinite));
    setText(tile.size, volts(Number((Math.max(...highs) - Math.min(...lows)).toPrecision(2))));
    const floor = height * (1 - RASTER_SHARE);
    const x = scale(start * step, stop * step, 0, width);
    drawSeries(
      pen,
      series,
      start * step,
      stop * step,
      x,
      scale(zero - tile.below, zero + tile.above, floor, 1),
      INK.trace,
    );
    const pitch = Math.min(20, (height - floor - 2) / units.length);
    units.forEach(({ unit, times, colour }, row) => {
      const numbered = pitch >= 10;
      if (numbered) label(pen, String(unit), 0, floor + 2 + (row + 0.5) * pitch, { colour, bold: true });
      pen.fillStyle = colour;
      for (
        let i = bisect(times, (start * step) / rateHz + (numbered ? (SPAN_S * NUMBER_PX) / width : 0));
        i < times.length;
        i++
      ) {
        pen.fillRect(Math.round(x(times[i] * rateHz)), floor + 2 + row * pitch, 2, Math.max(1, pitch - 1));
      }
    });
  }
}
