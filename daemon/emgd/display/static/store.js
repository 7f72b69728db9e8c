// What the page knows of the daemon: its status, its units, and their recent firings and rates.

import { Colours } from "./colours.js";
import { Inputs } from "./inputs.js";
import { bisect } from "./plot.js";

const KEEP_S = 40;
const DRIFT = 0.02; // the most by which the daemon's clock is taken to fall behind this one
const NEEDLE_CHANNELS = 8; // a group with more is an array
const HUM_LASTS_S = 8; // longer than its alarm takes to end
const BAD_LASTS_S = 5;
const GAP_S = 0.5; // rates come many times in this
const BASELINES_LOST = {
  kind: "baselines",
  message: "The daemon was restarted, so no baseline is watched any more.",
  remedy: "Set them again under Trends, or reload this page to go on without.",
};

const alarmKey = ({ kind, channel, group, unit }) => JSON.stringify([kind, channel, group, unit]);

export class Store {
  endpoint = "";
  heardAt = -Infinity; // when the daemon last sent anything
  advancedAt = -Infinity; // when it last had new samples

  waitedMs = 0; // how long the latest event took to get here
  #leastDelayMs = Infinity;
  #sentAt = -Infinity;
  #baselinesLost = false;

  constructor() {
    this.#clear();
  }

  #clear() {
    this.status = null;
    this.now = 0; // the newest moment heard of, in the source's seconds
    this.units = new Map();
    this.alarms = new Map();
    this.trains = new Map(); // by unit: {times, certainties, rateTimes, rates}
    this.unassigned = new Map(); // by group: times
    this.sites = new Map(); // by group: its latest `site` event
    this.inputs = new Inputs();
    this.humAt = new Map(); // by channel: when hum was last subtracted from it
    this.badAt = new Map(); // by channel: when it was last left out of its grid
    this.gaps = []; // [from, to] of which this page knows nothing: they must not pass for silence
    this.coveredTo = 0;
    this.colours = new Colours();
  }

  groupOf(channel) {
    return (this.status?.groups.findIndex((group) => group.includes(channel)) ?? -1) + 1;
  }

  // A group's units, or all, each with its train.
  unitsOf(group = null) {
    return [...this.units.values()]
      .filter((unit) => group === null || unit.group === group)
      .sort((a, b) => a.unit - b.unit)
      .map((unit) => {
        const train = this.#train(unit.unit);
        return { ...unit, ...train, ...this.#layout(unit), rate_hz: train.rates.at(-1) };
      });
  }

  // For the map of a group that is a surface grid.
  contactsOf(group) {
    return (this.status.layouts?.[group - 1] ?? []).map((place, i) => {
      const channel = this.status.groups[group - 1][i];
      const bad = this.now - this.badAt.get(channel) < BAD_LASTS_S;
      return { channel, place, bad, rms_uv: this.status.quality[channel - 1]?.rms_uv };
    });
  }

  // Hum that is being subtracted has an alarm that says so, and needs no second one.
  get shownAlarms() {
    const subtracted = ({ kind, channel }) => kind === "hum" && this.now - this.humAt.get(channel) < HUM_LASTS_S;
    const alarms = [...this.alarms.values()].filter((alarm) => !subtracted(alarm));
    return this.#baselinesLost ? [...alarms, BASELINES_LOST] : alarms;
  }

  // What its card needs of a unit that has several channels.
  #layout({ group, template, channels, measures, best_shimmer: shimmer }) {
    const all = this.status?.groups[group - 1];
    if (!channels?.length || !(all?.length > 1) || template?.length !== all.length) return {};
    const footprint = channels.map((channel) => template[all.indexOf(channel)]);
    if (all.length <= NEEDLE_CHANNELS) return { footprint };
    const best = { template: [template[measures.channel - 1]], shimmer: shimmer?.map((mup) => [mup]) };
    const places = this.status.layouts?.[group - 1];
    const grid = places?.length ? { waves: template, places } : null;
    return { footprint, best, grid, largest: all[measures.channel - 1] };
  }

  apply(topic, event) {
    if (topic === "snapshot") {
      [this.endpoint, this.ownDaemon] = [event.endpoint, event.own_daemon];
      this.units.clear();
      this.#leastDelayMs = Infinity;
      return;
    }
    if (event.sent_unix_s) this.#hear(event.sent_unix_s);
    if (event.run && event.run !== this.run) {
      this.run = event.run;
      this.#baselinesLost ||= this.status?.baselines?.length > 0 && this.status.detail !== "stopped";
      this.#clear();
    }
    if (topic === "status") this.#status(event);
    else if (topic === "unit") this.#unit(event);
    else if (topic === "site") this.sites.set(event.group, event);
    else if (topic === "firing") this.#fire(event);
    else if (topic === "mup") this.#addUnassigned(...event);
    else if (topic === "aux") this.inputs.addValue(event);
    else if (topic === "trigger") this.inputs.addEdge(event);
    else if (topic === "revision") this.#revise(event);
    else if (topic === "rate") this.#rates(event);
    else if (topic === "interference" && event.kind === "hum") this.humAt.set(event.channel, event.time_s);
    else if (topic === "interference" && event.kind === "bad") this.badAt.set(event.channel, event.time_s);
    else if (topic === "alarm")
      event.active ? this.alarms.set(alarmKey(event), event) : this.alarms.delete(alarmKey(event));
    else if (["raw", "cleaned", "signal"].includes(topic) && this.status)
      this.#advance(event.sample / this.status.rate_hz);
  }

  // An event that waited in a queue is as old as its wait. The daemon's clock may be another host's,
  // so the wait is taken against the promptest event so far.
  #hear(sentUnixS) {
    const sentMs = 1000 * sentUnixS;
    const slack = DRIFT * Math.max(0, sentMs + this.#leastDelayMs - this.heardAt || 0);
    this.#leastDelayMs = Math.min(this.#leastDelayMs + slack, performance.now() - sentMs);
    this.#sentAt = sentMs + this.#leastDelayMs;
    this.waitedMs = performance.now() - this.#sentAt;
    this.heardAt = Math.max(this.heardAt, this.#sentAt);
  }

  // Firings and rates come without a pause, so a jump in their times means that some were missed.
  #cover(time) {
    if (time - this.coveredTo > GAP_S) this.gaps.push([this.coveredTo, time]);
    this.coveredTo = Math.max(this.coveredTo, time);
  }

  #advance(time) {
    if (!(time > this.now)) return;
    this.now = time;
    this.advancedAt = this.#sentAt;
  }

  #status(status) {
    this.status = status;
    if (status.baselines?.length) this.#baselinesLost = false;
    this.alarms = new Map(status.alarms.map((alarm) => [alarmKey(alarm), alarm]));
    if (status.rate_hz) this.#advance(status.sample / status.rate_hz);
    const forget = (times, ...others) => {
      const old = bisect(times, this.now - KEEP_S);
      for (const values of [times, ...others]) values.splice(0, old);
    };
    for (const [id, train] of this.trains) {
      forget(train.times, train.certainties);
      forget(train.rateTimes, train.rates);
      if (!this.units.has(id) && !train.times.length) this.trains.delete(id);
    }
    for (const times of this.unassigned.values()) forget(times);
    this.inputs.forget(this.now - KEEP_S);
    this.gaps = this.gaps.filter(([, to]) => to > this.now - KEEP_S);
  }

  #unit(unit) {
    if (unit.change !== "merged" && unit.change !== "dropped") {
      this.units.set(unit.unit, { ...unit, colour: this.colours.of(unit.unit, unit.group) });
      return;
    }
    const { times, certainties } = this.#train(unit.unit);
    if (unit.change === "merged") times.forEach((time, i) => this.#add(unit.other, time, certainties[i]));
    this.units.delete(unit.unit);
    this.trains.delete(unit.unit);
    this.colours.release(unit.unit);
  }

  #train(unit) {
    if (!this.trains.has(unit))
      this.trains.set(unit, { times: [], certainties: [], rateTimes: [], rates: [] });
    return this.trains.get(unit);
  }

  #fire([, unit, time, certainty]) {
    this.#cover(time);
    this.#add(unit, time, certainty);
  }

  #add(unit, time, certainty) {
    const { times, certainties } = this.#train(unit);
    const index = bisect(times, time);
    times.splice(index, 0, time);
    certainties.splice(index, 0, certainty);
  }

  #addUnassigned(group, time) {
    if (!this.unassigned.has(group)) this.unassigned.set(group, []);
    const times = this.unassigned.get(group);
    times.splice(bisect(times, time), 0, time);
  }

  #revise({ group, old_unit, old_sample, unit, time_s, certainty }) {
    const rateHz = this.status?.rate_hz;
    const remove = (time, withinS, times, ...others) => {
      const index = bisect(times, time - withinS);
      if (times[index] <= time + withinS) for (const values of [times, ...others]) values.splice(index, 1);
    };
    if (old_unit) {
      const { times, certainties } = this.#train(old_unit);
      remove(old_sample / rateHz, 0.5 / rateHz, times, certainties);
    } else {
      // An unassigned MUP was timed without a template, so only roughly.
      remove(time_s, 0.001, this.unassigned.get(group) ?? []);
    }
    if (unit) this.#add(unit, time_s, certainty);
  }

  #rates({ time_s, units }) {
    this.#advance(time_s);
    this.#cover(time_s);
    const given = new Map(units.map(({ unit, rate_hz }) => [unit, rate_hz]));
    for (const id of this.units.keys()) {
      const { rateTimes, rates } = this.#train(id);
      if (time_s - rateTimes.at(-1) > GAP_S) {
        // Nothing is known of a gap, so no line is drawn across it.
        rateTimes.push(time_s);
        rates.push(NaN);
      }
      rateTimes.push(time_s);
      rates.push(given.get(id) ?? 0);
    }
  }
}
