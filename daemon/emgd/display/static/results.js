// The finished biofeedback trials, until the user closes them.
//
// A trial gives its `format`, the `score` and `details` to show, its `summary()` rows and its `curves()`.
// `endedEarly` says why, if it did.

import { $, ask, download, ignoringDoubleClicks, setOptions, setText } from "./dom.js";
import { csv } from "./format.js";

const VERSION = 2; // of what is saved, by every task
const MAX_RESULTS = 100;

export class Results {
  #trials = []; // newest first

  // `show(trial)` is called with the one that the user has turned to, or with null after Close.
  constructor(show) {
    $("save-csv").onclick = () => {
      const rows = this.#rows;
      this.#save("csv", "text/csv", "\ufeff" + csv([Object.keys(rows[0]), ...rows.map(Object.values)]));
    };
    $("save-json").onclick = () => {
      const whole = { format: this.chosen.format, version: VERSION, summary: this.#rows, ...this.chosen.curves() };
      this.#save("json", "application/json", JSON.stringify(whole));
    };
    $("dismiss").onclick = ignoringDoubleClicks(async () => {
      const { chosen } = this;
      if (!chosen.saved && !(await ask("Close without saving?", "This result will be lost.", "Close"))) return;
      this.#trials = this.#trials.filter((trial) => trial !== chosen);
      this.#list();
      show(null);
    });
    $("results").onchange = () => {
      this.#list();
      show(this.chosen);
    };
  }

  get chosen() {
    return this.#trials.find(({ started }) => String(started.getTime()) === $("results").value);
  }

  get unsaved() {
    return this.#trials.some(({ saved }) => !saved);
  }

  // Only a saved result makes room for another.
  get full() {
    return this.#trials.filter(({ saved }) => !saved).length >= MAX_RESULTS;
  }

  get #rows() {
    const { endedEarly = null } = this.chosen;
    return this.chosen.summary().map((row) => ({ version: VERSION, ...row, ended_early: endedEarly }));
  }

  add(trial) {
    if (this.#trials.length >= MAX_RESULTS) this.#trials.splice(this.#trials.findLastIndex(({ saved }) => saved), 1);
    this.#trials.unshift(trial);
    this.#list(trial);
  }

  #save(suffix, type, text) {
    this.chosen.saved = true;
    download(`biofeedback-${this.chosen.started.toISOString().replace(/[-:]|\..*/g, "")}.${suffix}`, type, text);
  }

  #list(newest = null) {
    setOptions(
      $("results"),
      this.#trials.map(({ started }) => [started.getTime(), started.toLocaleTimeString()]),
    );
    if (newest) $("results").value = newest.started.getTime();
    $("results").hidden = this.#trials.length < 2;
    if (!this.chosen) return;
    const { score, details, endedEarly } = this.chosen;
    $("result").classList.toggle("early", Boolean(endedEarly));
    setText($("score"), endedEarly ? `Ended early: ${endedEarly}` : score);
    setText($("score-detail"), (endedEarly ? [`Until then ${score}`, ...details] : details).join("  ·  "));
  }
}
