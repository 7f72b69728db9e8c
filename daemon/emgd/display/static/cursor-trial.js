// A trial in which two or three units steer a cursor to targets. Each unit pulls it along a direction of its own.

import { fixed } from "./format.js";
import { LONGEST_INTERVAL_S, rounded } from "./trial.js";

export const REST_SHARE = 0.25; // of the full rate; every unit must be slower before the next target is shown
const REST_S = 0.5;
const FARTHEST = 1.35; // a faster unit pulls no further, so that the cursor stays in sight
const SIN_60 = Math.sqrt(3) / 2;
export const DIRECTIONS = {
  2: [[1, 0], [0, 1]],
  3: [[0, 1], [-SIN_60, -0.5], [SIN_60, -0.5]],
};
// Each unit alone, and each pair: as the shares of the full rate that reach the target.
export const TARGETS = {
  2: [[1, 0], [0, 1], [1, 1]],
  3: [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1]],
};

export function placeOf(shares) {
  const pull = (axis) => (sum, direction, i) => sum + Math.min(shares[i], FARTHEST) * direction[axis];
  return [0, 1].map((axis) => DIRECTIONS[shares.length].reduce(pull(axis), 0));
}

// Every target comes once before any comes again, in an order that the subject cannot foresee.
function shuffled(targets, count) {
  const round = () => targets.map((target) => [Math.random(), target]).sort(([a], [b]) => a - b);
  return Array.from({ length: Math.ceil(count / targets.length) }, round)
    .flat()
    .slice(0, count)
    .map(([, target]) => target);
}

export class CursorTrial {
  format = "emgd-biofeedback-cursor";
  title = "cursor";
  marks = [];
  attempts = []; // {shares, shownS, endedS, hit, timeS}; the last is open while it has no `endedS`
  times = [];
  rates = [];
  #since = null; // from when the cursor has been where it should be: at rest, or in the target

  // `plan` is {fullHz, radius, dwellS, limitS, count}. Times are the source's.
  constructor(plan, tracks) {
    Object.assign(this, { plan, tracks, started: new Date() });
    this.order = shuffled(TARGETS[tracks.length], plan.count);
  }

  get open() {
    return this.attempts.find(({ endedS }) => endedS === undefined);
  }

  get done() {
    return this.attempts.filter(({ endedS }) => endedS !== undefined);
  }

  get finished() {
    return this.done.length >= this.plan.count;
  }

  get measuredS() {
    return this.done.reduce((sum, { shownS, endedS }) => sum + endedS - shownS, 0);
  }

  // How much of the dwell time has passed, from 0 to 1.
  get dwelt() {
    return this.open && this.#since !== null ? (this.times.at(-1) - this.#since) / this.plan.dwellS : 0;
  }

  add(time, rates) {
    const { fullHz, radius, dwellS, limitS } = this.plan;
    const { open } = this;
    if (!this.times.length) this.marks.push(`starts at ${fixed(time, 3)} s`);
    if (time - this.times.at(-1) > LONGEST_INTERVAL_S) this.#since = null;
    this.times.push(time);
    this.rates.push(rates);
    const shares = rates.map((rate) => rate / fullHz);
    const [[x, y], [toX, toY]] = [shares, open?.shares ?? shares].map(placeOf);
    const there = open ? Math.hypot(x - toX, y - toY) <= radius : shares.every((share) => share < REST_SHARE);
    this.#since = there ? (this.#since ?? time) : null;
    const stayed = there && time - this.#since >= (open ? dwellS : REST_S) - 1e-6;
    const number = this.done.length + 1;
    if (!open && stayed) {
      this.attempts.push({ shares: this.order[number - 1], shownS: time });
      this.marks.push(`target ${number}, for ${this.unitsOf(this.open).join(" and ")}, at ${fixed(time, 3)} s`);
    } else if (open && (stayed || (!there && time - open.shownS >= limitS))) {
      Object.assign(open, { endedS: time, hit: stayed, timeS: stayed ? this.#since - open.shownS : null });
      this.marks.push(`target ${number} ${stayed ? "hit" : "missed"} at ${fixed(time, 3)} s`);
    } else return;
    this.#since = null;
  }

  unitsOf({ shares }) {
    return this.tracks.filter((_, i) => shares[i]).map(({ unit }) => unit);
  }

  get #hits() {
    return this.done.filter(({ hit }) => hit);
  }

  get #meanTimeS() {
    return this.#hits.reduce((sum, { timeS }) => sum + timeS, 0) / this.#hits.length;
  }

  get score() {
    return `${this.#hits.length} of ${this.done.length} targets hit`;
  }

  get details() {
    return [
      `Hit rate ${fixed((100 * this.#hits.length) / this.done.length)} %`,
      `mean time to target ${fixed(this.#meanTimeS, 2)} s`,
      ...(this.finished ? [] : [`${this.plan.count} targets were planned`]),
    ];
  }

  // A row for each target. The trial's own figures stand in every one.
  summary() {
    const { fullHz, radius, dwellS, limitS, count } = this.plan;
    return this.done.map((attempt, i) => ({
      started: this.started.toISOString(),
      units: this.tracks.map(({ unit }) => unit).join(" "),
      ...{ full_rate_hz: fullHz, radius_percent: rounded(100 * radius), dwell_s: dwellS, limit_s: limitS },
      planned_targets: count,
      target: i + 1,
      target_units: this.unitsOf(attempt).join(" "),
      shown_s: rounded(attempt.shownS, 4),
      hit: Number(attempt.hit),
      time_to_target_s: rounded(attempt.timeS, 3),
      hit_rate_percent: rounded((100 * this.#hits.length) / this.done.length),
      mean_time_to_target_s: rounded(this.#meanTimeS, 3),
    }));
  }

  curves() {
    return {
      time_s: this.times.map((time) => rounded(time, 4)),
      rates_hz: this.tracks.map((_, i) => this.rates.map((rates) => rounded(rates[i], 3))),
    };
  }
}
