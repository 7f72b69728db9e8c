// The monitor: one channel's trace, and the raster, rates and cards of its units.

import { Cards } from "./cards.js";
import { INK } from "./colours.js";
import {
  $,
  ask,
  complain,
  isPressed,
  onToggle,
  remember,
  setOptions,
  setPressed,
  setText,
  stepSelect,
  toast,
} from "./dom.js";
import { channelTitle, duration, volts } from "./format.js";
import { showContacts } from "./grid.js";
import { drawInputs, edgesBetween } from "./inputs.js";
import { chooseUnits, shownUnits, unitsNear } from "./nearby.js";
import { bisect } from "./plot.js";
import { residual } from "./residual.js";
import { ofSamples, peak } from "./series.js";
import { Speaker, wake } from "./sound.js";
import { Tape } from "./tape.js";
import { DIVISIONS, GAINS_UV, drawTrace, gainFor } from "./trace.js";
import { drawRaster, drawRates, timeAt } from "./trains.js";
import { request } from "./wire.js";

const SWEEPS_MS = [2, 5, 10, 20, 50, 100, 200, 500]; // a division
const SCROLL_FROM_MS = 100; // a faster trace cannot be read while it moves, so it comes a whole sweep at a time
const TAPE_SAMPLES = 2 ** 21; // over 40 s at 50 kHz
const FROZEN_S = 30; // how far back a frozen trace reaches
const SETTLE_S = 0.04; // the trace ends this far back, where every MUP has been decided
const REACH_S = 0.02; // of a template from its firing
const FEW_CHANNELS = 8; // with more, sending every MUP is real work for the daemon, so the user must ask for it
const GAIN_PIECE_S = 0.2;
const GAIN_PIECES = 20;
const CARDS_EVERY_MS = 400;

const newTapes = () => ({ raw: new Tape(TAPE_SAMPLES), cleaned: new Tape(TAPE_SAMPLES) });

export class Monitor {
  channel = 1;
  keys = [
    ["Freeze, or run again", { " ": () => $("freeze").click() }],
    ["Larger or smaller trace", { ArrowUp: () => this.#stepGain(-1), ArrowDown: () => this.#stepGain(1) }],
    [
      "Faster or slower sweep",
      { "+": () => stepSelect($("sweep"), -1), "-": () => stepSelect($("sweep"), 1) },
    ],
    [
      "Freeze, and move back or on in time",
      { ArrowLeft: () => this.#pan(-1), ArrowRight: () => this.#pan(1) },
    ],
    [
      "Previous or next channel",
      { "[": () => stepSelect($("channel"), -1), "]": () => stepSelect($("channel"), 1) },
    ],
    [
      "Single out the next or previous unit, or none",
      {
        U: () => this.#cards.focusNext(1),
        "Shift+U": () => this.#cards.focusNext(-1),
        Escape: () => this.#cards.focus(null),
      },
    ],
    ["Cleaned or raw", { C: () => $("cleaned").click() }],
    ["Residual", { R: () => $("residual").click() }],
    ["Sound", { S: () => $("sound").click() }],
    ["Negative up", { I: () => $("negative").click() }],
  ];
  #tapes = newTapes();
  #cleanedTo = -Infinity; // the end of the cleaned samples that have come
  #speaker = new Speaker();
  #frozen = null; // the scene as it stood, with the sample `to` at which the trace ends
  #interferedAt = -Infinity;
  #autoGainUv = null;
  #cardsAt = 0;
  #cards;

  constructor(store, changed) {
    this.store = store;
    this.changed = () => {
      this.#cardsAt = 0;
      changed();
    };
    const edit = (body, { run }) => request("control", { ...body, run }).then(() => toast("Sent to the daemon."), complain);
    this.#cards = new Cards($("cards"), ["hold", "rename", "merge", "split", "drop"], edit, this.changed, {
      hold: (unit) => edit({ op: "hold", units: [unit.unit], held: !unit.held }, unit),
    });
    setOptions($("gain"), [["", "Auto gain"], ...GAINS_UV.map((uv) => [uv, `${volts(uv)}/div`])]);
    setOptions(
      $("sweep"),
      SWEEPS_MS.map((ms) => [ms, `${duration(ms)}/div`]),
    );
    $("sweep").value = 20;
    const kept = remember("monitor", ["channel", "gain", "sweep", "span", "cleaned", "residual", "negative"]);
    this.channel = Number(kept.channel) || 1;
    $("channel").onchange = () => this.choose(Number($("channel").value));
    for (const id of ["gain", "sweep", "span"]) $(id).onchange = this.changed;
    onToggle($("cleaned"), () => {
      this.#autoGainUv = this.store.status && this.#findGain(null);
      this.changed();
    });
    for (const id of ["residual", "negative", "unassigned", "all-units"]) onToggle($(id), this.changed);
    onToggle($("sound"), wake);
    onToggle($("freeze"), (on) => this.#freeze(on));
    $("relearn").onclick = async () => {
      const explanation =
        "Its units are forgotten and found anew, under new numbers. Use it after moving the needle.";
      const [group, run] = [this.#group, this.run];
      if (await ask("Relearn this channel?", explanation, "Relearn")) edit({ op: "relearn", group }, { run });
    };
    for (const canvas of [$("raster"), $("rates"), $("inputs")]) {
      canvas.onclick = ({ offsetX }) => {
        if (!this.store.status?.rate_hz) return;
        if (!this.#frozen) this.#freeze(true);
        this.#moveTo(
          timeAt(canvas, this.#span(this.#frozen), offsetX) * this.#frozen.rateHz + this.#length / 2,
        );
      };
    }
  }

  get wish() {
    // Without interference the cleaned signal is the raw one, so it need not be sent as well.
    const cleaned = isPressed($("cleaned")) || this.store.now - this.#interferedAt < FROZEN_S;
    return {
      topics: ["raw", cleaned && "cleaned", isPressed($("unassigned")) && "mup"].filter(Boolean),
      channel: this.channel,
      group: this.#group,
    };
  }

  get frozen() {
    return this.#frozen !== null;
  }

  get audible() {
    return isPressed($("sound"));
  }

  get #samples() {
    return isPressed($("cleaned")) ? "cleaned" : "raw";
  }

  get #tape() {
    return (this.#frozen?.tapes ?? this.#tapes)[this.#samples];
  }

  get #group() {
    return this.store.groupOf(this.channel);
  }

  get #gainUv() {
    return Number($("gain").value) || this.#autoGainUv || 100;
  }

  get #length() {
    return Math.round(
      ($("sweep").value * DIVISIONS * (this.#frozen?.rateHz ?? this.store.status.rate_hz)) / 1000,
    );
  }

  choose(channel) {
    $("channel").value = this.channel = channel;
    this.#tapes = newTapes();
    this.#cleanedTo = -Infinity;
    this.#autoGainUv = null;
    this.#freeze(false);
  }

  receive(topic, event) {
    const { status } = this.store;
    if (topic === "status" && event.run !== this.run) {
      this.#cards.clear();
      this.#interferedAt = -Infinity;
    }
    if (topic === "status" && event.labels.length) {
      setOptions(
        $("channel"),
        event.labels.map((_, i) => [i + 1, channelTitle(event.labels, i + 1)]),
      );
      if (event.run !== this.run) {
        if (!this.run) setPressed($("unassigned"), event.labels.length <= FEW_CHANNELS);
        this.run = event.run;
        this.choose(Math.min(this.channel, event.labels.length));
      }
      if (!this.#frozen) this.#autoGainUv = this.#findGain(this.#autoGainUv);
      if (event.alarms.some(({ kind }) => kind === "interference")) this.#interferedAt = this.store.now;
    } else if (topic === "interference" && event.channel === this.channel) {
      this.#interferedAt = this.store.now;
    } else if (topic === "unit" && ["merged", "split"].includes(event.change)) {
      for (const id of [event.unit, event.other]) this.#frozen?.edited.add(id);
    } else if (topic === "site" && event.group === this.#group) {
      toast(`The needle has moved. These are the units of site ${event.site}.`);
    } else if (topic in this.#tapes && event.channel === this.channel && status?.run === this.run && this.run) {
      this.#record(topic, event);
      const { raw, cleaned } = this.#tapes;
      if (topic === "cleaned") this.#cleanedTo = cleaned.end;
      else if (raw.end - this.#cleanedTo > status.rate_hz) {
        const sample = Math.max(cleaned.end, raw.start, raw.end - Math.round(2 * status.rate_hz));
        this.#record("cleaned", { sample, samples: raw.read(sample, raw.end) });
      }
    }
  }

  #record(kind, { sample, samples }) {
    const tape = this.#tapes[kind];
    const heard = sample < tape.end;
    tape.write(sample, samples);
    if (kind !== this.#samples) return;
    this.#autoGainUv ??= this.#findGain(null);
    if (this.audible && !heard) this.#speaker.play(tape, sample, this.store.status.rate_hz, 4 * this.#gainUv);
  }

  // Fits the usual sweep, not the rare superposition. It keeps the gain in `use` if it can, so that the scale
  // seldom jumps.
  #findGain(use) {
    const { end } = this.#tape;
    const length = Math.round(GAIN_PIECE_S * this.store.status.rate_hz);
    const piece = (_, i) => peak(ofSamples(0, this.#tape.read(end - (i + 1) * length, end - i * length)));
    const peaks = Array.from({ length: GAIN_PIECES }, piece)
      .filter(Boolean)
      .sort((a, b) => a - b);
    const peakUv = peaks[Math.floor(0.6 * peaks.length)];
    if (!peakUv || (use >= gainFor(0.85 * peakUv) && use <= gainFor(1.15 * peakUv))) return use;
    return gainFor(peakUv);
  }

  #stepGain(by) {
    $("gain").value = GAINS_UV[GAINS_UV.indexOf(this.#gainUv) + by] ?? this.#gainUv;
    this.changed();
  }

  #freeze(on) {
    const scene = on && this.store.status?.rate_hz ? this.#scene() : null;
    const { units, unassigned, inputs } = scene ?? {};
    this.#frozen = scene && {
      ...scene,
      ...structuredClone({ units, unassigned, inputs }),
      tapes: { raw: this.#tapes.raw.copy(), cleaned: this.#tapes.cleaned.copy() },
      edited: new Set(), // the units that have been merged or split since
    };
    setPressed($("freeze"), Boolean(scene));
    this.changed();
  }

  #pan(by) {
    if (!this.#frozen) this.#freeze(true);
    if (this.#frozen) this.#moveTo(this.#frozen.to + (by * this.#length) / 2);
  }

  #moveTo(sample) {
    const [tape, { rateHz }] = [this.#tape, this.#frozen];
    const earliest = Math.max(tape.start, tape.end - FROZEN_S * rateHz) + this.#length;
    this.#frozen.to = Math.round(Math.min(tape.end, Math.max(earliest, sample)));
    this.changed();
  }

  #scene() {
    const { status, now } = this.store;
    const rateHz = status.rate_hz;
    const settled = Math.round(this.#tape.end - SETTLE_S * rateHz);
    // A new sweep at most five times a second: more would only flicker.
    const pace = Math.max(this.#length, Math.round(rateHz / 5));
    return {
      rateHz,
      now: Math.max(now, this.#tape.end / rateHz),
      gaps: this.store.gaps,
      quality: status.quality[this.channel - 1] ?? {},
      to: $("sweep").value >= SCROLL_FROM_MS ? settled : Math.floor(settled / pace) * pace,
      row: status.groups[this.#group - 1]?.indexOf(this.channel) ?? 0,
      units: this.store.unitsOf(this.#group),
      inputs: this.store.inputs.lanes(status.aux),
      unassigned: this.store.unassigned.get(this.#group) ?? [],
    };
  }

  #span({ now, to, rateHz, gaps }) {
    const shown = this.#frozen && [(to - this.#length) / rateHz, to / rateHz];
    // The raster goes back half a span at a time, as the trace leaves it.
    const span = Number($("span").value);
    const steps = shown ? Math.max(0, Math.ceil((2 * (now - span - shown[0])) / span - 0.1)) : 0;
    const end = now - Math.min((steps * span) / 2, FROZEN_S - span);
    return { from: end - span, to: end, origin: now, shown, gaps };
  }

  // The units that there are now, since those are what an edit acts on. A frozen one keeps its figures.
  #cardUnits({ units, edited }) {
    if (!this.#frozen) return units;
    const kept = new Map(units.filter(({ unit }) => !edited.has(unit)).map((unit) => [unit.unit, unit]));
    return this.store
      .unitsOf(this.#group)
      .map((now) => ({ ...(kept.get(now.unit) ?? now), name: now.name, held: now.held }));
  }

  draw() {
    if (!this.store.status?.rate_hz) return;
    const scene = this.#frozen ?? this.#scene();
    const negativeUp = isPressed($("negative"));
    const { focused } = this.#cards;
    const searching = "No units yet. They appear after a few seconds of gentle, steady contraction.";
    const whyNone = this.store.status.decomposing ? searching : "This source is not being decomposed.";
    const carded = chooseUnits(this.#cardUnits(scene), this.channel, focused, whyNone);
    const shown = this.#frozen ? shownUnits(scene.units, this.channel, focused) : carded;
    const units = shown.map((unit) => ({ ...unit, faint: focused !== null && unit.unit !== focused }));
    const rows = units.map((unit) => ({ ...unit, text: String(unit.unit) }));
    if (isPressed($("unassigned")))
      rows.push({ unit: 0, text: "?", colour: INK.unassigned, times: scene.unassigned });

    const asked = performance.now() - this.#cardsAt > CARDS_EVERY_MS;
    if (asked || scene.to !== this.drawnTo) this.#drawTrace(scene, rows, negativeUp);
    this.drawnTo = scene.to;
    drawRaster($("raster"), this.#span(scene), rows);
    drawRates(
      $("rates"),
      this.#span(scene),
      units.map((unit) => ({ ...unit, times: unit.rateTimes })),
    );
    $("inputs").hidden = !scene.inputs.length;
    drawInputs($("inputs"), this.#span(scene), scene.inputs);
    if (!asked) return;
    this.#cardsAt = performance.now();
    this.#cards.show(carded, { ...scene, negativeUp });
    showContacts($("contacts"), this.store.contactsOf(this.#group), this.channel, (to) => this.choose(to));
    const site = this.store.sites.get(this.#group);
    setText($("site"), site ? `Site ${site.site} since ${Math.round(site.time_s)} s` : "");
  }

  #marks(rows, from, to, rateHz, row) {
    const marks = [];
    for (const { unit, colour, faint, times, certainties, template, center } of rows) {
      for (let i = bisect(times, from / rateHz - REACH_S); times[i] < to / rateHz + REACH_S; i++) {
        const sample = Math.round(times[i] * rateHz);
        marks.push({
          sample,
          unit,
          colour,
          faint,
          certainty: certainties?.[i],
          template: template?.[row],
          center,
        });
      }
    }
    return marks.sort((a, b) => a.sample - b.sample);
  }

  #drawTrace({ to, rateHz, row, quality, units, inputs }, rows, negativeUp) {
    const [tape, from] = [this.#tape, to - this.#length];
    // A far unit's colour would only tint the spikes of others.
    const near = new Set([0, this.#cards.focused, ...unitsNear(units, this.channel).map(({ unit }) => unit)]);
    const marked = rows.filter(({ unit }) => near.has(unit));
    const marks = this.#marks(marked, from, to, rateHz, row);
    // What came before this page listened is not lost, so it is not drawn as lost.
    const first = Math.min(to, Math.max(from, tape.start));
    const samples = tape.read(first, to);
    const left =
      isPressed($("residual")) &&
      residual(
        first,
        samples,
        this.#marks(units, from, to, rateHz, row).filter(({ template }) => template),
      );
    drawTrace($("trace"), {
      from,
      to,
      rateHz,
      negativeUp,
      marks,
      edges: edgesBetween(inputs, from / rateHz, to / rateHz),
      gainUv: this.#gainUv,
      signal: ofSamples(first, samples),
      residual: left && ofSamples(first, left),
      note: quality.rms_uv == null ? "" : `RMS ${volts(quality.rms_uv)}  ·  noise ${volts(quality.noise_uv)}`,
    });
  }
}
