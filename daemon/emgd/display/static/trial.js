// A biofeedback trial: the target over time, and how long the rates stayed within it. force-task.js has one of force.

import { fixed } from "./format.js";

const STEPS = [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3];
const LOWEST = 0.6; // a ramp or steps span from this share of the target to all of it: units do not fire slowly
export const LONGEST_INTERVAL_S = 0.5; // between two rates; anything longer is a gap, which counts for nothing

// `plan` is {shape, targetHz, bandHz, durationS}.
export function targetAt({ shape, targetHz, durationS }, time) {
  const share = Math.max(0, Math.min(1, time / durationS));
  const step = STEPS[Math.min(STEPS.length - 1, Math.floor(share * STEPS.length))];
  const height = { steady: 1, ramp: 1 - Math.abs(2 * share - 1), steps: (3 * step - 1) / 2 }[shape];
  return targetHz * (LOWEST + (1 - LOWEST) * height);
}

export const rounded = (value, digits = 2) => (Number.isFinite(value) ? Number(value.toFixed(digits)) : null);

export class Trial {
  format = "emgd-biofeedback";
  times = []; // from the start; negative during the countdown
  marks = []; // for the recording, until they are taken
  measuredS = 0;
  allInsideS = 0;
  joinedS = 0;

  // `tracks` are {unit, title, colour}, and `start` is in the source's seconds.
  constructor(plan, tracks, start) {
    Object.assign(this, { plan, start, started: new Date() });
    this.tracks = tracks.map((track) => ({ ...track, rates: [], insideS: 0, sum: 0, squares: 0 }));
  }

  get elapsed() {
    return this.times.at(-1) ?? -Infinity;
  }

  get finished() {
    return this.elapsed >= this.plan.durationS;
  }

  get title() {
    return `rate of ${this.tracks.map(({ unit }) => (unit ? `unit ${unit}` : "the whole drive")).join(" and ")}`;
  }

  get peak() {
    return this.plan.targetHz;
  }

  get band() {
    return this.plan.bandHz;
  }

  target(time) {
    return targetAt(this.plan, time);
  }

  get score() {
    return `${fixed((100 * this.allInsideS) / this.measuredS)} % in target`;
  }

  get prompt() {
    if (!this.times.length) return "Starting";
    if (this.elapsed <= 0) return `Starting in ${Math.ceil(-this.elapsed)}`;
    return `${fixed(this.plan.durationS - this.elapsed)} s left  ·  ${this.score}`;
  }

  get details() {
    const own = ({ title, insideS, sum }) =>
      `${title}: ${fixed((100 * insideS) / this.measuredS)} %, mean ${fixed(sum / this.measuredS, 1)} Hz`;
    const joined = this.joinedS ? [`Other units joined in for ${fixed(this.joinedS, 1)} s`] : [];
    return [...this.timeTaken, ...this.tracks.map(own), ...joined];
  }

  // In words: the time in target, and what is lacking from the planned time.
  get timeTaken() {
    const { durationS } = this.plan;
    const missingS = Math.min(this.elapsed, durationS) - this.measuredS;
    return [
      `${fixed(this.allInsideS, 1)} s of ${fixed(this.measuredS, 1)} s${this.finished ? "" : `; ${durationS} s were planned`}`,
      ...(missingS > LONGEST_INTERVAL_S ? [`No data for ${fixed(missingS, 1)} s`] : []),
    ];
  }

  // One rate a track, and whether other units have joined in.
  add(sourceTime, rates, joined) {
    const { durationS } = this.plan;
    const time = sourceTime - this.start;
    const gap = time - this.elapsed > LONGEST_INTERVAL_S;
    const weight = gap ? 0 : Math.max(0, Math.min(time, durationS) - Math.max(this.elapsed, 0));
    const inside = rates.map((rate) => Math.abs(rate - this.target(time)) <= this.band);
    if (time >= 0 && this.elapsed < 0) this.marks.push(`starts at ${fixed(this.start, 3)} s`);
    this.measuredS += weight;
    if (inside.every(Boolean)) this.allInsideS += weight;
    if (joined) this.joinedS += weight;
    this.tracks.forEach((track, i) => {
      track.rates.push(gap ? NaN : rates[i]);
      track.sum += weight * rates[i];
      track.squares += weight * (rates[i] - this.target(time)) ** 2;
      if (inside[i]) track.insideS += weight;
    });
    this.times.push(time);
  }

  // One row a track, and with two a third for both at once.
  summary() {
    const { shape, targetHz, bandHz, durationS } = this.plan;
    const row = ({ unit = null, title, insideS, sum }) => ({
      started: this.started.toISOString(),
      unit,
      name: title,
      shape,
      target_hz: targetHz,
      band_hz: bandHz,
      planned_s: durationS,
      measured_s: rounded(this.measuredS),
      in_target_s: rounded(insideS),
      in_target_percent: rounded((100 * insideS) / this.measuredS),
      mean_rate_hz: rounded(sum / this.measuredS),
      others_joined_s: rounded(this.joinedS),
    });
    const both = this.tracks.length > 1 ? [{ title: "Both at once", insideS: this.allInsideS }] : [];
    return [...this.tracks, ...both].map(row);
  }

  curves() {
    const digits = (value) => rounded(value, 3);
    return {
      time_s: this.times.map(digits),
      target_hz: this.times.map((time) => digits(this.target(time))),
      rates_hz: this.tracks.map(({ rates }) => rates.map(digits)),
    };
  }
}
