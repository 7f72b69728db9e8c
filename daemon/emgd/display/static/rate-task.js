// A biofeedback task: hold one or two units' rates, or a channel's whole drive, within a target band.

import { $, numberIn, remember, setText } from "./dom.js";
import { COUNTDOWN_S, Practice, drawCourse, showGauges } from "./target-plot.js";
import { Trial } from "./trial.js";

const FIRING_HZ = 3; // a unit that is faster than this is firing
export const NOT_DECOMPOSED = "This source is not being decomposed, so it has no units to train.";

export class RateTask {
  mostUnits = 2;
  level = $("target");
  #company = new Set(); // the other units that were firing already
  #practice = new Practice();
  #latest = null; // {time, rates, others}

  constructor(view) {
    this.view = view;
    remember("feedback", ["shape", "target", "band", "length"]);
  }

  get whyNot() {
    if (this.view.store.status?.decomposing === false) return NOT_DECOMPOSED;
    if (!this.view.tracks.length) return "Pick one or two units above, or the whole drive.";
    return this.#latest ? "" : "Waiting for the rates.";
  }

  get #plan() {
    return {
      shape: $("shape").value,
      targetHz: numberIn($("target")),
      bandHz: numberIn($("band")),
      durationS: numberIn($("length")),
    };
  }

  restart() {
    this.#latest = null;
    this.#practice = new Practice();
  }

  // A drive is several times a unit's rate, so the target starts from what is there now.
  picked() {
    const { store, group, tracks } = this.view;
    const units = store.unitsOf(group).filter(({ unit }) => unit === (tracks[0].unit ?? unit));
    const nowHz = Math.round(units.reduce((sum, { rate_hz }) => sum + (rate_hz || 0), 0));
    if (nowHz <= FIRING_HZ) return;
    $("target").value = nowHz;
    $("band").value = Math.max(2, Math.round(nowHz / 8));
  }

  newTrial() {
    this.#company = new Set(this.#latest.others);
    return new Trial(this.#plan, this.view.tracks, this.#latest.time + COUNTDOWN_S);
  }

  receive(topic, event, trial) {
    if (topic !== "rate") return;
    const { time_s: time, units, drive_hz } = event;
    const [group, chosen] = [this.view.group, this.view.tracks.map(({ unit }) => unit)];
    const rateOf = (id) => (id ? units.find(({ unit }) => unit === id)?.rate_hz : drive_hz[group - 1]);
    const rates = chosen.map((id) => rateOf(id) ?? 0);
    const firing = units.filter((unit) => unit.group === group && unit.rate_hz > FIRING_HZ).map(({ unit }) => unit);
    const others = chosen[0] ? firing.filter((unit) => !chosen.includes(unit)) : [];
    if (!this.#latest) this.#company = new Set(others);
    this.#latest = { time, rates, others };
    this.#practice.add(time, rates);
    const joined = others.some((unit) => !this.#company.has(unit));
    trial?.add(time, rates, joined);
  }

  draw(trial, running, live) {
    const { tracks } = this.view;
    const latest = live ? this.#latest : null;
    const planned = new Trial(this.#plan, tracks, 0);
    const target = running ? trial.target(trial.elapsed) : planned.peak;
    showGauges(tracks, latest?.rates, { target, band: planned.band, unit: "Hz", advice: ["faster", "slower"] });
    this.#showCompany(latest?.others ?? []);
    drawCourse(trial ?? planned, trial ? null : this.#practice, "Hz");
    return running ? trial.prompt : "Practice";
  }

  #showCompany(others) {
    const joined = others.filter((unit) => !this.#company.has(unit));
    const list = (ids) => `${ids.length > 1 ? "units" : "unit"} ${ids.join(", ")}`;
    const also = others.length ? `Also firing: ${list(others)}` : "";
    $("company").classList.toggle("warning", joined.length > 0);
    setText($("company"), joined.length ? `⚠ Joining in: ${list(joined)}. Ease off.` : also);
  }
}
