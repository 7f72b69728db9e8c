// A card a unit: its template over its shimmer and across its channels, its intervals,
// its measures, and what can be done to it.

import { INK } from "./colours.js";
import { ask, element, setPressed, setText, toast } from "./dom.js";
import { fixed, percent, unitTitle, volts } from "./format.js";
import { drawOnGrid } from "./grid.js";
import { begin, clipped, curve, label, roundUp, rule, scale } from "./plot.js";

const BEFORE_MS = 6;
const AFTER_MS = 9; // more for a MUP that lasts longer
const MAX_IDI_MS = 250;
const IDI_BIN_MS = 10;
const LONGEST_NAME = 80;
const SCALE_PX = 12; // kept free for the scale's text
const MAX_DRAWN = 8; // of a unit's channels
const FOOTPRINT_MS = [3, 4]; // before and after the steepest point
const MEASURES = [
  ["Amplitude", (unit) => volts(unit.measures.amplitude_uv)],
  ["Duration", durationText, "needle"],
  ["Phases", (unit) => fixed(unit.measures.phases), "needle"],
  ["Turns", (unit) => fixed(unit.measures.turns), "needle"],
  ["IDI CV", ({ measures, train }) => fixed(measures.idi_cv ?? train?.idi_sd_ms / train?.idi_mean_ms, 2)],
];

function durationText({ measures, notes, marked }) {
  if (!measures.duration_ms) return notes?.duration ?? "–";
  return `${fixed(measures.duration_ms, 1)} ms${marked ? ", set" : ""}`;
}

function recruitmentText({ unit, recruitment_note: note, ...at }) {
  const end = (word, level, rate) =>
    level === null ? "" : `${word} at ${Number(level.toPrecision(3))} ${unit}, ${fixed(rate, 1)} Hz`;
  const on = end("on", at.recruitment_threshold, at.recruitment_rate_hz);
  const off = end("off", at.derecruitment_threshold, at.derecruitment_rate_hz);
  return [on, off, note].filter(Boolean).join("; ");
}

// Units are as in `unit` events, with a `colour`, their firing `times`, a `rate_hz` and whether they are `trusted`.
// One of a group of several channels has a `footprint`: its template on each of its `channels`.
// One of a surface grid has a `grid`: its `waves` on all contacts, and their `places`.
// One of an array is drawn on its `largest` channel; `best` may give that one's template and shimmer.
// `edit(request, unit)` carries out one of `operations` on the unit as it was when the user chose it.
// `focused` is the unit that the user singled out.
// `tools` has a function of the unit for each operation that has a dialog of its own.
export class Cards {
  focused = null;
  #cards = new Map();
  #units = [];
  #view = null;
  // Only the cards in sight are drawn: there may be over a hundred.
  #sight = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const card = this.#cards.get(Number(target.dataset.unit));
      if (card?.root === target) card.seen = isIntersecting;
    }
    this.#draw();
  });

  constructor(container, operations, edit, changed, tools = {}) {
    Object.assign(this, { container, operations, edit, changed, tools });
  }

  // `row` is the channel to draw, as an index into the group's.
  show(units, { rateHz, row, negativeUp }) {
    this.#units = units;
    this.#view = { rateHz, row, negativeUp };
    for (const [id, card] of this.#cards) {
      if (units.some(({ unit }) => unit === id)) continue;
      this.#sight.unobserve(card.root);
      card.root.remove();
      this.#cards.delete(id);
    }
    if (!this.#cards.has(this.focused)) this.focused = null;
    units.forEach((unit, index) => {
      if (this.#cards.has(unit.unit)) return;
      this.#cards.set(unit.unit, this.#build(unit.unit));
      this.container.insertBefore(this.#cards.get(unit.unit).root, this.container.children[index] ?? null);
    });
    for (const unit of units) this.#describe(this.#cards.get(unit.unit), unit);
    this.#draw();
  }

  #draw() {
    const { rateHz, row, negativeUp } = this.#view;
    for (const unit of this.#units) {
      const card = this.#cards.get(unit.unit);
      if (!card.seen) continue;
      drawIntervals(card.intervals, unit);
      const state = [unit.template, unit.colour, row, negativeUp, card.shape.clientWidth];
      if (state.every((value, i) => value === card.drawn[i])) continue;
      drawShape(card.shape, { ...unit, ...unit.best }, rateHz, unit.largest ? 0 : row, negativeUp);
      (unit.grid ? drawOnGrid : drawFootprint)(card.footprint, unit, rateHz, negativeUp);
      card.drawn = state;
    }
  }

  // For when the same numbers will mean other units.
  clear() {
    if (this.#view) this.show([], this.#view);
  }

  focus(id) {
    this.focused = id;
    this.#cards.get(id)?.root.scrollIntoView({ block: "nearest" });
    this.changed();
  }

  focusNext(by) {
    const ids = [null, ...this.#units.map(({ unit }) => unit)];
    this.focus(ids.at((ids.indexOf(this.focused) + by) % ids.length));
  }

  #build(id) {
    const card = {
      name: element("span", { className: "name" }),
      validity: element("span", { className: "validity" }),
      rate: element("span", { className: "rate" }),
      shape: element("canvas", { className: "shape", ariaLabel: "Template over recent MUPs" }),
      intervals: element("canvas", { className: "intervals", ariaLabel: "Histogram of intervals" }),
      footprint: element("canvas", { className: "footprint", ariaLabel: "Template on each of its channels" }),
      values: MEASURES.map(() => element("dd")),
      recruitment: element("p", { className: "recruitment" }),
      drawn: [],
    };
    const badge = element("span", { className: "badge" }, String(id));
    card.head = element("button", { className: "head" }, badge, card.name, card.validity, card.rate);
    const measures = MEASURES.map(([name, , className = ""], i) =>
      element("div", { className }, element("dt", {}, name), card.values[i]),
    );
    const actions = this.operations.map((op) =>
      element("button", { onclick: ({ detail }) => detail > 1 || this.#act(op, id) }, op[0].toUpperCase() + op.slice(1)),
    );
    actions[this.operations.indexOf("duration")]?.classList.add("needle");
    card.hold = actions[this.operations.indexOf("hold")];
    card.root = element(
      "article",
      { className: "card" },
      card.head,
      element("div", { className: "plots" }, card.shape, card.intervals),
      card.footprint,
      element("dl", {}, ...measures),
      card.recruitment,
      element("div", { className: "actions" }, ...actions),
    );
    card.root.dataset.unit = id;
    this.#sight.observe(card.root);
    card.root.onclick = ({ target }) =>
      target.closest(".actions") || this.focus(this.focused === id ? null : id);
    return card;
  }

  #describe(card, unit) {
    card.root.style.setProperty("--unit", unit.colour);
    card.root.classList.toggle("focused", unit.unit === this.focused);
    card.root.classList.toggle("resting", !unit.active);
    card.root.classList.toggle("on-grid", Boolean(unit.grid));
    card.footprint.hidden = !unit.footprint;
    setPressed(card.head, unit.unit === this.focused);
    setText(card.name, unit.name ?? "");
    card.name.title = unit.name ?? "";
    setText(card.rate, unit.active ? `${fixed(unit.rate_hz, 1)} Hz` : "resting");
    const { train, trusted } = unit;
    const verdict = trusted ? `valid ${percent(train.validity)}` : "doubtful";
    setText(card.validity, [unit.held && "held", unit.edited && "edited", verdict].filter(Boolean).join(", "));
    if (card.hold) setText(card.hold, unit.held ? "Release" : "Hold");
    card.validity.classList.toggle("doubtful", !trusted);
    card.validity.title = train
      ? `The probability that this train is one unit's is ${percent(train.validity)}. ` +
        (unit.notes?.errors
          ? `Its errors cannot be estimated: ${unit.notes.errors}.`
          : `Estimated: ${percent(train.missed)} of its firings missed, ${percent(train.false)} false.`)
      : "";
    MEASURES.forEach(([, value], i) => setText(card.values[i], value(unit)));
    setText(card.recruitment, unit.recruitment ? recruitmentText(unit.recruitment) : "");
  }

  async #act(op, id) {
    const unit = this.#units.find((candidate) => candidate.unit === id);
    const title = unitTitle(unit);
    if (op in this.tools) {
      this.tools[op](unit);
    } else if (op === "rename") {
      const field = element("input", { value: unit.name ?? "", maxLength: LONGEST_NAME });
      if (await ask(`Rename unit ${id}`, "An empty name removes the name.", "Rename", field)) {
        this.edit({ op, unit: id, name: field.value.trim() }, unit);
      }
    } else if (op === "merge") {
      const others = this.#units.filter((other) => other !== unit);
      if (!others.length) return toast(`There is no other unit to merge ${title} with.`);
      const field = element(
        "select",
        { required: true },
        ...others.map((other) => new Option(unitTitle(other), other.unit)),
      );
      if (
        await ask(
          `Merge ${title} with`,
          "The two become one unit, which keeps the lower number.",
          "Merge",
          field,
        )
      ) {
        this.edit({ op, unit: id, other: Number(field.value) }, unit);
      }
    } else if (op === "split") {
      if (await ask(`Split ${title}?`, "Its MUPs are divided by shape into two units.", "Split"))
        this.edit({ op, unit: id }, unit);
    } else if (await ask(`Drop ${title}?`, "Its MUPs will be unassigned.", "Drop")) {
      this.edit({ op, unit: id }, unit);
    }
  }
}

function drawShape(canvas, { template, shimmer, center, colour, measures, largest }, rateHz, row, negativeUp) {
  const surface = begin(canvas);
  if (!surface || !template?.[row]) return;
  const { pen, width, height } = surface;
  const perMs = rateHz / 1000;
  const afterMs = Math.max(AFTER_MS, 0.6 * (measures.duration_ms ?? 0));
  const start = Math.max(0, Math.round(center - BEFORE_MS * perMs));
  const stop = Math.min(template[row].length, Math.round(center + afterMs * perMs));
  const shown = template[row].subarray(start, stop);
  const [low, high] = [Math.min(...shown), Math.max(...shown)];
  const range = Math.max(high - low, 1);
  const x = scale(0, shown.length - 1, 0, width);
  const [bottom, top] = negativeUp ? [0, height - SCALE_PX] : [height - SCALE_PX, 0];
  const y = scale(low - 0.08 * range, high + 0.08 * range, bottom, top);
  clipped(pen, 0, 0, width, height - SCALE_PX, () => {
    pen.globalAlpha = Math.min(0.25, 3 / shimmer?.length);
    for (const firing of shimmer ?? []) {
      const mup = firing[row].subarray(start, stop);
      // By the median, which a neighbouring MUP does not pull.
      const offset = mup.map((uv, i) => uv - shown[i]).sort()[mup.length >> 1];
      curve(pen, mup.length, x, (i) => y(mup[i] - offset), colour);
    }
  });
  curve(pen, shown.length, x, (i) => y(shown[i]), colour, 2);

  const barUv = roundUp(range / 6);
  const [right, foot] = [width - 2, height - 1];
  const [barHeight, barWidth] = [Math.abs(y(barUv) - y(0)), x(2 * perMs)];
  rule(pen, right, foot - barHeight, right, foot + 1, INK.dim);
  rule(pen, right - barWidth, foot, right, foot, INK.dim);
  label(pen, `${volts(barUv)}, 2 ms`, right - 4, foot - 6, { align: "right", size: 9 });
  if (largest) label(pen, `ch ${largest}`, 0, foot - 6, { size: 9 });
}

// Side by side on one scale, so that both its fading and its delays show.
function drawFootprint(canvas, { footprint, channels, center, colour }, rateHz, negativeUp) {
  const surface = begin(canvas);
  if (!surface || !footprint) return;
  const { pen, width, height } = surface;
  const [before, after] = FOOTPRINT_MS.map((ms) => Math.round((ms * rateHz) / 1000));
  const all = footprint.map((wave) => wave.subarray(Math.max(0, center - before), center + after));
  const sizes = all.map((wave) => Math.max(...wave) - Math.min(...wave));
  const rows = [...all.keys()]
    .sort((a, b) => sizes[b] - sizes[a])
    .slice(0, MAX_DRAWN)
    .sort((a, b) => a - b);
  const waves = rows.map((row) => all[row]);
  const [low, high] = [Math.min, Math.max].map((most) => most(...waves.map((wave) => most(...wave))));
  const [bottom, top] = negativeUp ? [1, height - SCALE_PX] : [height - SCALE_PX, 1];
  const y = scale(low, Math.max(high, low + 1), bottom, top);
  const pitch = width / Math.max(4, waves.length);
  waves.forEach((wave, place) => {
    const x = scale(0, wave.length - 1, place * pitch + 2, (place + 1) * pitch - 2);
    rule(pen, x(before), 0, x(before), height - SCALE_PX);
    curve(pen, wave.length, x, (i) => y(wave[i]), colour, 1.2);
    const text = `${place ? "" : "ch "}${channels[rows[place]]}`;
    label(pen, text, x(before), height - 5, { align: "center", size: 9 });
  });
}

function drawIntervals(canvas, { times, colour }) {
  const surface = begin(canvas);
  if (!surface) return;
  const { pen, width, height } = surface;
  const counts = new Array(MAX_IDI_MS / IDI_BIN_MS).fill(0);
  for (let i = 1; i < times.length; i++) {
    const bin = Math.floor((1000 * (times[i] - times[i - 1])) / IDI_BIN_MS);
    if (bin < counts.length) counts[bin] += 1;
  }
  const foot = height - 13;
  const x = scale(0, MAX_IDI_MS, 3, width);
  const y = scale(0, Math.max(4, ...counts), foot, 14);
  pen.fillStyle = colour;
  counts.forEach((n, bin) =>
    pen.fillRect(x(bin * IDI_BIN_MS), y(n), x(IDI_BIN_MS) - x(0) - 0.6, foot - y(n)),
  );
  rule(pen, x(0), foot, width, foot, INK.axis);
  for (const ms of [0, 100, 200]) label(pen, String(ms), x(ms), foot + 8, { align: "center", size: 9 });
  label(pen, "IDI, ms", width, 6, { align: "right", size: 9 });
}
