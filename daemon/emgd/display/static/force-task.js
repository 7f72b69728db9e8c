// A biofeedback task: follow a force target, in percent of a measured maximum, while the units are shown.

import { INK } from "./colours.js";
import { $, numberIn, remember, setOptions, setText, toast } from "./dom.js";
import { fixed, short } from "./format.js";
import { inputTitle } from "./inputs.js";
import { COUNTDOWN_S, Practice, drawCourse, showGauges } from "./target-plot.js";
import { drawRaster } from "./trains.js";
import { LONGEST_INTERVAL_S, Trial, rounded } from "./trial.js";

const RELAX_S = 3; // of which the last second gives the force at rest
const PUSH_S = 4;
const BEST_S = 0.5; // the maximum is a mean over this time, so that a jerk does not count
const CLEAR_OF_REST = 5; // a maximum lies this many times the resting force's range away from it
const RAMP_SHARE = { hold: 0, trapezoid: 0.25, triangle: 0.5 }; // of the duration, up and again down

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// `plan` is {shape, level, band, durationS}, in percent, and the `input` with its `rest` and `maximum`.
export class ForceTrial extends Trial {
  format = "emgd-biofeedback-force";
  units = new Map(); // by id: {text, colour, times}

  get title() {
    return `force, ${this.plan.shape} at ${this.peak} %`;
  }

  get peak() {
    return this.plan.level;
  }

  get band() {
    return this.plan.band;
  }

  target(time) {
    const share = Math.max(0, Math.min(1, time / this.plan.durationS));
    const ramp = RAMP_SHARE[this.plan.shape];
    return this.peak * (ramp ? Math.min(1, Math.min(share, 1 - share) / ramp) : 1);
  }

  get #error() {
    return Math.sqrt(this.tracks[0].squares / this.measuredS);
  }

  // Each unit's firings within the trial, from its start.
  get #trains() {
    const within = (time) => time >= 0 && time <= this.plan.durationS;
    const trains = [...this.units].map(([unit, { times }]) => [unit, times.map((time) => time - this.start).filter(within)]);
    return trains.filter(([, times]) => times.length).sort(([a], [b]) => a - b);
  }

  get details() {
    const { maximum, input } = this.plan;
    return [...this.timeTaken, `RMS error ${fixed(this.#error, 1)} % of the maximum, ${short(maximum)} ${input.unit}`];
  }

  summary() {
    const { shape, durationS, input, rest, maximum } = this.plan;
    const row = {
      started: this.started.toISOString(),
      start_s: rounded(this.start, 4),
      ...{ channel: input.channel, label: input.label, force_unit: input.unit, rest, maximum },
      ...{ shape, target_percent: this.peak, band_percent: this.band, planned_s: durationS },
      measured_s: rounded(this.measuredS),
      in_target_s: rounded(this.allInsideS),
      in_target_percent: rounded((100 * this.allInsideS) / this.measuredS),
      mean_force_percent: rounded(this.tracks[0].sum / this.measuredS),
      rms_error_percent: rounded(this.#error),
      units: this.#trains.length,
    };
    return [row];
  }

  curves() {
    const { time_s, target_hz, rates_hz } = super.curves();
    const firings = this.#trains.map(([unit, times]) => [unit, times.map((time) => rounded(time, 4))]);
    return { time_s, target_percent: target_hz, force_percent: rates_hz[0], firings_s: Object.fromEntries(firings) };
  }
}

export class ForceTask {
  mostUnits = 3; // they are only singled out, and heard
  level = $("force-level");
  #practice = new Practice();
  #latest = null; // [time, value]
  #trial = null; // the latest, whose last firings come just after its end
  #measuring = null; // the [time, value]s since Measure was pressed

  constructor(view) {
    this.view = view;
    const settings = ["shape", "level", "band", "length", "rest", "maximum"].map((name) => `force-${name}`);
    this.keptInput = remember("force", ["force-input", ...settings])["force-input"];
    $("force-input").onchange = () => this.#forgetScale();
    $("force-measure").onclick = () => (this.#measuring ??= []);
  }

  get #input() {
    return this.view.store.status?.aux?.find(({ channel }) => channel === Number($("force-input").value));
  }

  get #plan() {
    const [level, band, durationS] = ["level", "band", "length"].map((name) => numberIn($(`force-${name}`)));
    const [rest, maximum] = ["rest", "maximum"].map((name) => $(`force-${name}`).valueAsNumber);
    return { shape: $("force-shape").value, level, band, durationS, rest, maximum, input: this.#input };
  }

  get #tracks() {
    return this.#input ? [{ title: inputTitle(this.#input), colour: INK.text }] : [];
  }

  get whyNot() {
    const { rest, maximum, input } = this.#plan;
    if (!input) return "This source has no force channel.";
    if (this.#measuring) {
      const elapsed = this.#measuring.at(-1)?.[0] - this.#measuring[0]?.[0] || 0;
      return elapsed < RELAX_S ? `Relax. Push in ${Math.ceil(RELAX_S - elapsed)}` : "Push as hard as you can!";
    }
    if (!Math.abs(maximum - rest)) return "Measure the maximum first, or type it and the force at rest.";
    return this.#latest ? "" : "Waiting for the force.";
  }

  restart() {}

  // A maximum is one person's, on one sensor.
  #forgetScale() {
    $("force-rest").value = $("force-maximum").value = "";
    [this.#practice, this.#latest, this.#measuring, this.#trial] = [new Practice(), null, null, null];
  }

  newTrial() {
    return (this.#trial = new ForceTrial(this.#plan, this.#tracks, this.#latest[0] + COUNTDOWN_S));
  }

  receive(topic, event, trial) {
    if (topic === "status" && event.labels.length) {
      const inputs = (event.aux ?? []).filter(({ digital }) => !digital);
      setOptions(
        $("force-input"),
        inputs.map((input) => [input.channel, inputTitle(input)]),
      );
      if (!this.run && inputs.some(({ channel }) => String(channel) === this.keptInput)) $("force-input").value = this.keptInput;
      if (this.run && event.run !== this.run) this.#forgetScale();
      this.run = event.run;
    } else if (topic === "firing" && this.#trial) {
      const [[group, unit, time], { units, start, elapsed }] = [event, this.#trial];
      if (!trial && time > start + elapsed) this.#trial = null;
      if (!this.#trial || group !== this.view.group) return;
      const colour = this.view.store.units.get(unit)?.colour ?? INK.dim;
      if (!units.has(unit)) units.set(unit, { unit, colour, times: [] });
      units.get(unit).times.push(time);
    } else if (topic === "aux" && event[0] === this.#input?.channel && event[2] !== null) {
      const [, time, value] = event;
      if (this.#measuring) this.#measure(time, value);
      this.#latest = [time, value];
      this.#practice.add(time, [percentOf(value, this.#plan)]);
      trial?.add(time, [percentOf(value, trial.plan)], false);
    }
  }

  #measure(time, value) {
    const heard = this.#measuring;
    const broken = time - heard.at(-1)?.[0] > LONGEST_INTERVAL_S;
    heard.push([time, value]);
    const [start] = heard[0];
    if (!broken && time - start < RELAX_S + PUSH_S) return;
    this.#measuring = null;
    if (broken) return toast("The force was lost for a moment. Measure again.", true);
    const between = (from, to) => heard.filter(([at]) => at >= from && at <= to).map(([, force]) => force);
    const resting = between(start + RELAX_S - 1, start + RELAX_S);
    const rest = mean(resting);
    // A sensor may count either way.
    const [maximum] = heard
      .filter(([at]) => at >= start + RELAX_S + BEST_S)
      .map(([at]) => mean(between(at - BEST_S, at)))
      .sort((a, b) => Math.abs(b - rest) - Math.abs(a - rest));
    if (!(Math.abs(maximum - rest) > CLEAR_OF_REST * (Math.max(...resting) - Math.min(...resting))))
      return toast("The push did not stand out from the rest. Relax, then push, and measure again.", true);
    [$("force-rest").value, $("force-maximum").value] = [rest, maximum].map((force) => short(force, 5));
  }

  draw(trial, running, live) {
    const plan = this.#plan;
    const planned = new ForceTrial(plan, this.#tracks, 0);
    const target = running ? trial.target(trial.elapsed) : planned.peak;
    const force = live && this.#latest ? [percentOf(this.#latest[1], plan)] : null;
    showGauges(this.#tracks, force, { target, band: plan.band, unit: "%", advice: ["harder", "softer"] });
    setText($("force-unit"), plan.input?.unit ?? "");
    $("force-measure").disabled = !live || !plan.input || Boolean(this.#measuring);
    const span = drawCourse(trial ?? planned, trial ? null : this.#practice, "%");
    const chosen = this.view.tracks.map(({ unit }) => unit).filter(Boolean);
    const units = trial ? [...trial.units.values()].sort((a, b) => a.unit - b.unit) : this.view.store.unitsOf(this.view.group);
    const faint = (unit) => chosen.length > 0 && !chosen.includes(unit);
    const rows = units.map(({ unit, colour, times }) => ({ text: String(unit), colour, times, faint: faint(unit) }));
    drawRaster($("force-units"), span, rows);
    return running ? trial.prompt : "Practice";
  }
}

function percentOf(value, { rest, maximum }) {
  return maximum === rest ? NaN : (100 * (value - rest)) / (maximum - rest);
}
