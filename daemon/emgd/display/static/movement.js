// The cues of a calibration or a Motion Test, and the movement that the daemon decodes.

import { INK } from "./colours.js";
import { $, ask, setText, toast } from "./dom.js";
import { percent } from "./format.js";
import { begin, label, rule, scale } from "./plot.js";
import { request } from "./wire.js";

const OVERDUE_S = 2; // a cue that nothing has followed by then was abandoned
const RESULT_S = 30;
const FRESH_MS = 500; // a decision comes every 50 ms
const HISTORY_S = 10;
const TASKS = { calibration: "Calibration", adapt: "Adapting the decoder", test: "Motion Test" };
const FAULTS = {
  lost: "samples are lost",
  flat: "the signal is flat",
  railed: "the signal is clipped",
  decoder: "the decoder has stopped",
  units: "the decoder’s motor units are gone",
  adapting: "the decoder is being renewed",
};

export class Movement {
  wish = { topics: ["movement"] };
  keys = [];
  #cue = null;
  #decisions = [];

  constructor(store) {
    this.store = store;
    $("adapt").onclick = () => this.#adapt();
    $("adapt").insertAdjacentHTML("afterend", '<button id="revert" hidden>Back to the last decoder</button>');
    // A double click must not go back by two.
    $("revert").onclick = (click) => click.detail > 1 || this.#request("revert", this.store.status?.run);
  }

  async #adapt() {
    const explanation =
      "Each movement is cued once: follow the cues, from gently to firmly. " +
      "The hand is held at rest meanwhile, and the old decoder’s file is kept.";
    const run = this.store.status?.run;
    if (await ask("Adapt the decoder?", explanation, "Start")) this.#request("adapt", run);
  }

  #request(op, run) {
    request("control", { op, run }).catch((error) => toast(error.message, true));
  }

  // The cue in force, with how long it has stood.
  get cue() {
    if (!this.#cue) return null;
    const elapsed = (performance.now() - this.#cue.at) / 1000;
    const lasts = this.#cue.phase === "done" ? RESULT_S : this.#cue.duration_s + OVERDUE_S;
    return elapsed < lasts ? { ...this.#cue, elapsed } : null;
  }

  receive(topic, event) {
    const at = performance.now();
    if (topic === "cue") {
      // A test repeats its cue with each gain in progress, and the time that is then left.
      const repeated = ["task", "phase", "step", "movement"].every(
        (field) => this.cue?.[field] === event[field],
      );
      this.#cue = { ...event, at, wholeS: Math.max(event.duration_s, repeated ? this.#cue.wholeS : 0) };
    }
    if (topic !== "movement") return;
    this.#decisions.push({ ...event, at });
    while (this.#decisions[0].at < at - 1000 * HISTORY_S) this.#decisions.shift();
  }

  draw(live) {
    this.#showCue(this.cue);
    const decoder = this.store.status?.decoder;
    $("decoded").hidden = !decoder;
    if (!decoder) return;
    const last = this.#decisions.at(-1);
    const decision = live && performance.now() - last?.at < FRESH_MS ? last : null;
    setText($("decision"), decision?.movement ?? "–");
    const where = decision?.channel ? ` on channel ${decision.channel}` : "";
    let note = decision ? "" : "⚠ No decisions arrive";
    if (decision?.fault) note = `⚠ Held at rest: ${FAULTS[decision.fault] ?? decision.fault}${where}`;
    else if (decision?.rejected) note = `Too unsure of “${decision.raw}”`;
    else if (decision?.unfamiliar) note = "⚠ The signal is unlike the calibration: adapt the decoder";
    else if (decision?.spared?.length) note = `⚠ Decoding without channel ${decision.spared.join(", ")}`;
    else if (decision?.turn) note = `Following a turn of ${decision.turn} channels`;
    setText($("decision-note"), note);
    const busy = decision?.fault === "adapting" || (this.cue?.duration_s > 0 && this.cue.phase !== "done");
    $("adapt").disabled = !decision || busy;
    $("revert").hidden = !decoder.previous;
    $("revert").disabled = busy;
    $("revert").title = `Use ${decoder.previous} again`;
    for (const name of ["confidence", "speed"]) {
      $(name).value = decision?.[name] ?? 0;
      setText($(`${name}-text`), percent(decision?.[name]));
    }
    this.#drawHistory(["rest", ...decoder.movements]);
  }

  #showCue(cue) {
    $("cue").dataset.phase = cue?.phase ?? "none";
    if (!cue) {
      setText($("cue-task"), "");
      setText($("cue-movement"), "No cue");
      setText($("cue-text"), "Cues appear here during a calibration, an adaptation or a Motion Test.");
      return;
    }
    const step = cue.steps && cue.phase !== "done" ? `  ·  ${cue.step} of ${cue.steps}` : "";
    setText($("cue-task"), (TASKS[cue.task] ?? cue.task) + step);
    const outcome = !cue.failed ? "Done" : cue.task === "adapt" ? "⚠ Not adapted" : "⚠ Stopped";
    setText(
      $("cue-movement"),
      { contract: cue.movement, prepare: "Get ready", done: outcome }[cue.phase] ?? "Relax",
    );
    setText(
      $("cue-text"),
      cue.phase !== "contract" && cue.phase !== "done" && cue.next ? `Next: ${cue.next}` : cue.text,
    );
    const share = cue.duration_s ? Math.min(1, cue.elapsed / cue.duration_s) : 1;
    const leftS = (1 - share) * cue.duration_s;
    const [from, to] = cue.level ?? [0, 0];
    const effort = from + share * (to - from);
    const show = (id, value, text) => {
      $(id).parentElement.hidden = value == null;
      $(id).value = value ?? 0;
      setText($(`${id}-text`), text);
    };
    show("time-left", leftS / cue.wholeS || 0, `${Math.ceil(leftS)} s`);
    show("effort", cue.task === "test" ? null : effort, percent(effort));
    show("completion", cue.progress, percent(cue.progress));
  }

  #drawHistory(names) {
    const surface = begin($("history"));
    if (!surface) return;
    const { pen, width, height } = surface;
    const left = Math.min(170, width / 3);
    const now = performance.now();
    const x = scale(now - 1000 * HISTORY_S, now, left, width);
    const pitch = Math.min(64, (height - 18) / names.length);
    const latest = this.#decisions.at(-1);
    const made = ({ movements }, name) =>
      name === "rest" ? !movements.length : movements.includes(name) || movements.join(" + ") === name;
    names.forEach((name, row) => {
      const top = row * pitch;
      const colour = latest && now - latest.at < FRESH_MS && made(latest, name) ? INK.text : INK.dim;
      label(pen, name, left - 10, top + pitch / 2, { align: "right", size: Math.min(14, pitch), colour });
      rule(pen, left, top + pitch / 2, width, top + pitch / 2);
      this.#decisions.forEach((decision, i) => {
        const until = Math.min(this.#decisions[i + 1]?.at ?? now, decision.at + FRESH_MS);
        const start = Math.max(left, x(decision.at));
        if (!made(decision, name) || x(until) < left) return;
        const ink = decision.fault ? INK.warning : name === "rest" ? INK.axis : INK.target;
        rule(pen, start, top + 0.18 * pitch, x(until) + 1, top + 0.82 * pitch, ink);
      });
    });
    label(pen, `−${HISTORY_S} s`, left, names.length * pitch + 9);
    label(pen, "now", width, names.length * pitch + 9, { align: "right" });
  }
}
