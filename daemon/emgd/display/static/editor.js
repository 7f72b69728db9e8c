// The record under review, and the queue in which changes to it wait their turn.
//
// Every request names the state that the user saw, and the server refuses one that is no longer so. A `basis`
// holds that state. It follows this page's own changes, but anybody else's change begins a new basis, so that
// whatever was chosen on the old one, in a dialog or in the queue, is refused.

import { Colours, INK } from "./colours.js";
import { $, complain } from "./dom.js";
import { request } from "./wire.js";

const PAUSE_S = 0.5; // a longer interval is a rest, not a rate
const JUDGE_AFTER_MS = 300; // without an edit
const UNEXPLAINED = "A MUP that no unit explains";
const BUTTONS = {
  ...{ add: "Add firing", remove: "Remove", move: "Move", create: "New unit", check: "Checked" },
  ...{ rename: "Rename", mark: "Duration", merge: "Merge", split: "Split", drop: "Drop" },
};

// An edit in the words of the button that made it.
export function editTitle({ op, unit, other, to_unit: to = unit }) {
  if (op === "move" && to !== unit) return `Reassign, unit ${unit} to ${to}`;
  if (op === "merge") return `Merge, units ${unit} and ${other}`;
  return op === "create" ? `New unit ${unit}` : `${BUTTONS[op]}, unit ${unit}`;
}

export class Editor {
  record = null; // null while another loads, and if it cannot be opened
  remarks = []; // its warnings and verdicts, or why it cannot be opened
  waiting = 0; // changes
  loading = false;
  #wanted; // {record, channel}
  #basis = null; // {record, result, revision}
  #colours;
  #verdicts = [];
  #judging;
  #queue = Promise.resolve();

  // `changed(fresh)` is called whenever one of the above has. A `fresh` record has other units than the last.
  constructor(changed) {
    this.changed = changed;
  }

  // Resolves to whether this is still what the user wants to see, and could be opened.
  async open(name, channel) {
    if (name !== this.#wanted?.record) [this.record, this.remarks] = [null, []];
    this.#wanted = { record: name, channel };
    // The cards of an array are the same on each of its channels.
    const array = this.record?.group.includes(channel) && this.record.units[0]?.largest;
    if (array) this.record.channel = channel;
    this.loading = !array;
    this.changed(!this.record);
    return array ? true : this.reload();
  }

  async reload() {
    const wanted = this.#wanted;
    const loaded = await request(`record?${new URLSearchParams(wanted)}`).catch(({ message }) => ({ message }));
    if (wanted.record !== this.#wanted.record) return false;
    if (wanted.channel !== this.#wanted.channel) return this.loading ? false : this.reload();
    const { result, revision } = loaded.state ?? {};
    const fresh = wanted.record !== this.#basis?.record || result !== this.#basis.result;
    if (fresh) [this.#colours, this.#verdicts] = [new Colours(), []];
    if (fresh || revision !== this.#basis.revision) this.#basis = { record: wanted.record, result, revision };
    this.record = loaded.state ? this.#prepare(loaded) : null;
    this.remarks = loaded.state ? [...loaded.warnings, ...this.#verdicts] : [loaded.message];
    this.loading = false;
    this.changed(fresh);
    clearTimeout(this.#judging);
    this.#judging = setTimeout(() => this.#judge(this.record), fresh ? 0 : JUDGE_AFTER_MS);
    return Boolean(this.record);
  }

  async #judge(record) {
    const verdicts = record && (await request(`verdicts?${new URLSearchParams(record.basis)}`).catch(() => null));
    if (!verdicts || record !== this.record) return;
    this.remarks = [...record.warnings, ...(this.#verdicts = verdicts)];
    this.changed(false);
  }

  #prepare(record) {
    const basis = this.#basis;
    const seconds = (samples) => samples.map((sample) => sample / record.rate_hz);
    for (const unit of record.units) {
      const times = seconds(unit.samples);
      const rates = times.map((time, i) => (time - times[i - 1] < PAUSE_S ? 1 / (time - times[i - 1]) : NaN));
      Object.assign(unit, { basis, times, rates, colour: this.#colours.of(unit.unit, 0), text: String(unit.unit) });
    }
    const samples = record.unassigned;
    const doubts = samples.map((sample) => ({ sample, unit: 0, kind: "unassigned", text: UNEXPLAINED }));
    const unassigned = { unit: 0, text: "?", colour: INK.unassigned, samples, times: seconds(samples), doubts };
    return { ...record, basis, unassigned };
  }

  // Resolves to the signal, or to null after telling the user why not.
  async stretch(more) {
    if (!this.record) return null;
    const { basis, channel } = this.record;
    const query = new URLSearchParams({ record: basis.record, result: basis.result, channel, ...more });
    const stretch = await request(`stretch?${query}`).catch((error) => this.#refused(error));
    return basis.result === this.record?.basis.result ? stretch : null;
  }

  // Runs `job(query)` after those before it, with the query that names `basis` as they have left it.
  // Resolves to its result, or to null after telling the user why not.
  inTurn(basis, job) {
    const channel = this.record?.channel ?? 1;
    const tally = (by) => {
      this.waiting += by;
      $("review").ariaBusy = this.waiting ? "true" : null;
      this.changed(false);
    };
    tally(1);
    return (this.#queue = this.#queue
      .then(() => job(new URLSearchParams({ ...basis, channel })))
      .catch((error) => this.#refused(error))
      .finally(() => tally(-1)));
  }

  // `makeBody()` is called at the change's turn, and may give nothing. `made()` is called once it is shown.
  change(basis, path, makeBody, made) {
    return this.inTurn(basis, async (query) => {
      const body = makeBody();
      if (!body) return;
      Object.assign(basis, await request(`${path}?${query}`, body));
      await this.reload();
      if (this.record?.basis === basis) await made();
    });
  }

  async #refused(error) {
    if (error.stale) await this.reload();
    return complain(error);
  }
}
