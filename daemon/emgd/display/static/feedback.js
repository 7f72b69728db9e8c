// Biofeedback: the choice of units, and the course of a trial from its start to its result.
//
// The task is what the subject does meanwhile. It has `whyNot`, which says what is lacking for a trial;
// `mostUnits`; the field of its target's `level`; `restart()`, for when other units are chosen;
// `newTrial()`; `receive(topic, event, trial)`, with the trial that runs; and `draw(trial, running, live)`,
// which returns the prompt.

import { INK } from "./colours.js";
import { CursorTask } from "./cursor-task.js";
import { $, complain, element, ignoringDoubleClicks, isPressed, onToggle, remember, setOptions, setPressed, setText, toast } from "./dom.js";
import { ForceTask } from "./force-task.js";
import { channelTitle, unitTitle } from "./format.js";
import { RateTask } from "./rate-task.js";
import { Results } from "./results.js";
import { Clicker, wake } from "./sound.js";
import { request } from "./wire.js";

const DRIVE = 0; // stands for the whole drive among the units' ids
const LOST_MS = 3000; // without data, after which a trial is over; a shorter gap only counts for nothing
const PITCHES_HZ = [1600, 800, 1130];

export class Feedback {
  wish = { topics: [] };
  keys = [
    ["Start or stop a trial", { " ": () => $("start").click() }],
    [
      "Raise or lower the target",
      { ArrowUp: () => this.#nudge("stepUp"), ArrowDown: () => this.#nudge("stepDown") },
    ],
    ["Clicks", { S: () => $("clicks").click() }],
  ];
  #chosen = [];
  #tasks = { rate: new RateTask(this), force: new ForceTask(this), cursor: new CursorTask(this) };
  #marking = Promise.resolve();
  #trial = null; // the one that is plotted
  #running = false;
  #liveAt = -Infinity;
  #results = new Results((trial) => this.#plot(trial));
  #clicker = new Clicker();

  constructor(store, changed) {
    Object.assign(this, { store, changed });
    $("muscle").onchange = () => this.#choose([]);
    $("plan").oninput = () => this.#plot(null);
    $("plan").onsubmit = ignoringDoubleClicks(() => (this.#running ? this.#finish("it was stopped") : this.#start()));
    $("task").onchange = () => this.#choose(this.#chosen.filter((id) => id !== DRIVE).slice(0, this.#task.mostUnits));
    $("hold").onclick = () => {
      const held = !isPressed($("hold"));
      request("control", { op: "hold", units: this.#chosen, held, run: this.run }).catch(complain);
    };
    remember("task", ["task"]);
    onToggle($("clicks"), wake);
    addEventListener("beforeunload", (event) => (this.#running || this.#results.unsaved) && event.preventDefault());
  }

  get #task() {
    return this.#tasks[$("task").value];
  }

  get group() {
    return Number($("muscle").value);
  }

  // The chosen units, as {unit, title, colour}. The whole drive has no `unit`.
  get tracks() {
    return this.#chosen.map((id) => {
      const unit = this.store.units.get(id);
      if (id === DRIVE) return { unit: null, title: "Whole drive", colour: INK.text };
      return { unit: id, title: unitTitle(unit ?? { unit: id }), colour: unit?.colour ?? INK.dim };
    });
  }

  get #whyNot() {
    return this.#results.full ? "Save or close some of the results first." : this.#task.whyNot;
  }

  receive(topic, event) {
    // Another run's units are other units, whatever their numbers.
    if (event.run && event.run !== this.run) this.#lose(this.#chosen, "the daemon was restarted");
    this.run = event.run ?? this.run;
    if (topic === "status" && event.groups.length) {
      const title = (group) =>
        group.length > 1 ? `Channels ${group.join(", ")}` : channelTitle(event.labels, group[0]);
      setOptions(
        $("muscle"),
        event.groups.map((group, i) => [i + 1, title(group)]),
      );
    } else if (topic === "unit" && !this.store.units.has(event.unit) && this.#chosen.includes(event.unit)) {
      this.#lose([event.unit], `unit ${event.unit} was ${event.change}`);
    } else if (topic === "site" && event.group === this.group && this.#running && this.#chosen.length) {
      this.#finish("the needle moved");
    } else if (topic === "firing" && isPressed($("clicks")) && !$("feedback").hidden) {
      const [group, unit, time] = event;
      const index = this.#chosen[0] === DRIVE && group === this.group ? 0 : this.#chosen.indexOf(unit);
      if (index >= 0) this.#clicker.click(time, PITCHES_HZ[index]);
    }
    for (const task of Object.values(this.#tasks))
      task.receive(topic, event, this.#running && task === this.#task ? this.#trial : null);
    if (!this.#running) return;
    for (const text of this.#trial.marks.splice(0)) this.#mark(this.#trial, text);
    if (this.#trial.finished) this.#finish();
  }

  // In order, and with no complaint unless a recording will lack it.
  #mark({ title, run }, text) {
    const mark = { op: "mark", text: `Biofeedback, ${title}: ${text}`, run };
    const lacking = ({ message }) => this.store.status?.recording && toast(`The trial was not marked. ${message}`, true);
    this.#marking = this.#marking.then(() => request("control", mark)).catch(lacking);
  }

  // Call this often, whichever view is shown: a signal that is gone sends no event.
  watch(live) {
    if (live) this.#liveAt = performance.now();
    if (!this.#running) return;
    const ended = this.store.status?.detail === "stopped";
    const lost = [...this.store.alarms.values()].find(
      ({ kind, unit, channel }) =>
        (kind === "unit_lost" && this.#chosen.includes(unit)) ||
        (kind === "flat" && this.#chosen.length && String(this.store.status?.groups[this.group - 1]) === String(channel)),
    );
    if (ended) this.#finish("the signal ended");
    else if (performance.now() - this.#liveAt > LOST_MS) this.#finish("the signal was lost");
    else if (lost) this.#finish(lost.unit ? `unit ${lost.unit} was lost` : `channel ${lost.channel} is flat`);
  }

  #choose(ids) {
    this.#chosen = ids;
    for (const task of Object.values(this.#tasks)) task.restart();
    this.changed();
  }

  #lose(ids, why) {
    if (this.#running) this.#finish(why);
    this.#choose(this.#chosen.filter((id) => !ids.includes(id)));
  }

  #pick(id) {
    const units = this.#chosen.filter((other) => other !== DRIVE && other !== id);
    const more = id === DRIVE ? [DRIVE] : [...units, id].slice(-this.#task.mostUnits);
    this.#choose(this.#chosen.includes(id) ? units : more);
    if (this.#chosen.length === 1 && this.#chosen[0] === id) this.#task.picked?.();
    this.#plot(null);
  }

  #nudge(step) {
    if (this.#running) return;
    this.#task.level[step]();
    this.#plot(null);
  }

  #start() {
    if (this.#whyNot) return;
    this.#plot(Object.assign(this.#task.newTrial(), { task: this.#task, run: this.run }));
    this.#running = true;
    this.#liveAt = performance.now();
  }

  // `why` it ends early, if it does.
  #finish(why) {
    this.#running = false;
    this.#trial.endedEarly = why;
    const outcome = why ? `ends early: ${why}` : `ends: ${this.#trial.score}`;
    if (this.#trial.times.at(-1) >= 0) this.#mark(this.#trial, outcome);
    if (this.#trial.measuredS) return this.#results.add(this.#trial);
    toast(`No result: ${why ?? "no data came"}.`);
    this.#plot(null);
  }

  // Without a trial, the practice is plotted.
  #plot(trial) {
    this.#trial = trial;
    this.changed();
  }

  draw(live) {
    this.#showChoices();
    $("result").hidden = this.#running || !this.#results.chosen;
    $("settings").disabled = this.#running;
    $("start").disabled = !this.#running && (!live || Boolean(this.#whyNot));
    setText($("start"), this.#running ? "Stop" : "Start trial");
    $("feedback").dataset.task = $("task").value;
    for (const [name, task] of Object.entries(this.#tasks))
      $(`${name}-settings`).hidden = $(`${name}-settings`).disabled = task !== this.#task;
    const units = this.#chosen.map((id) => this.store.units.get(id));
    $("hold").disabled = !live || !units.length || units.includes(undefined);
    setPressed($("hold"), units.length > 0 && units.every((unit) => unit?.held));
    const trial = this.#trial?.task === this.#task ? this.#trial : null;
    const prompt = this.#task.draw(trial, this.#running, live);
    setText($("prompt"), this.#running ? prompt : this.#whyNot || (trial ? "Ready for the next trial" : prompt));
  }

  #showChoices() {
    const choices = this.store
      .unitsOf(this.group)
      .map((unit) => [unit.unit, unit.name ? unitTitle(unit) : `${unit.unit}`, unit.colour]);
    if (!this.#task.unitsOnly) choices.push([DRIVE, "Whole drive", INK.text]);
    if (JSON.stringify(choices) !== this.shownChoices) {
      this.shownChoices = JSON.stringify(choices);
      const chips = choices.map(([id, text, colour]) => {
        const chip = element(
          "button",
          { type: "button", className: "chip", value: id, onclick: () => this.#pick(id) },
          text,
        );
        chip.style.setProperty("--unit", colour);
        return chip;
      });
      $("choices").replaceChildren(...chips);
    }
    for (const chip of $("choices").children) setPressed(chip, this.#chosen.includes(Number(chip.value)));
  }
}
