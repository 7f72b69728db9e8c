// The review page: a finished decomposition, its doubts, and edits to it.

import { Cards } from "./cards.js";
import { INK } from "./colours.js";
import { $, complain, isPressed, onToggle, remember, setOptions, setText, setValue, toast } from "./dom.js";
import { Editor, editTitle } from "./editor.js";
import { Exporter } from "./export.js";
import { channelTitle, fixed, secondsOf, unitTitle, volts } from "./format.js";
import { showContacts } from "./grid.js";
import { bindKeys } from "./keys.js";
import { setMarkers } from "./markers.js";
import { chooseUnits } from "./nearby.js";
import { bisect } from "./plot.js";
import { showHeader } from "./review-header.js";
import { reviewKeys } from "./review-keys.js";
import { peak } from "./series.js";
import { circleCluster } from "./splitter.js";
import { GAINS_UV, drawTrace, gainFor, sampleAt } from "./trace.js";
import { drawRaster, drawRates, timeAt } from "./trains.js";
import { Viewport } from "./viewport.js";
import { Whole } from "./whole.js";
import { request } from "./wire.js";

const RASTER_S = 30; // a longer record's raster comes a page at a time
const PICK_PX = 9;
const DOUBTS = {
  all: "Doubts",
  uncertain: "Uncertain",
  short: "Too soon",
  missed: "Missed?",
  unassigned: "Unassigned",
  checked: "Checked",
};

document.body.classList.toggle("framed", window !== top);
let record = null;
let shown = []; // those of its units that are drawn
// {sample, unit}: a firing, an unassigned MUP (unit 0), or a bare moment (unit null).
// `doubt` is the one that led to it, and `dragged` how many samples it has been pulled.
let selection = null;
let frame;

const editor = new Editor(show);
const exporter = new Exporter();
const viewport = new Viewport((start, stop) => editor.stretch({ start, stop, high_pass_hz: $("filter").value }), update);
const whole = new Whole((sample) => viewport.centre(sample));
const cards = new Cards(
  $("cards"),
  ["rename", "duration", "merge", "split", "drop"],
  (body, { basis }) => change("edit", () => body, basis),
  () => {
    if (cards.focused) $("unit").value = cards.focused;
    update();
  },
  {
    async duration(unit) {
      const markers = await setMarkers(unit, record.rate_hz, isPressed($("negative")));
      if (markers) change("edit", () => ({ op: "mark", unit: unit.unit, ...markers }), unit.basis);
    },
    async split({ unit: id, basis }) {
      const features = await editor.inTurn(basis, (query) => request(`features?${query}&unit=${id}`));
      const unit = record?.basis === basis && unitOf(id);
      if (!features || !unit || document.querySelector("dialog[open]")) return;
      const lasso = await circleCluster(unit, features, isPressed($("negative")));
      if (lasso) change("split", () => ({ unit: id, ...lasso }), basis);
    },
  },
);

const unitOf = (id) => record.units.find(({ unit }) => unit === id);

// Brings the page into line with the editor.
function show(fresh) {
  const before = record;
  record = editor.record;
  if (fresh) {
    selection = null;
    cards.clear();
  }
  showHeader(editor);
  $("review").hidden = !record;
  if (record === before) return;
  exporter.watch(record?.basis.record ?? null);
  if (!record) return;
  setOptions(
    $("channel"),
    record.labels.map((_, i) => [i + 1, channelTitle(record.labels, i + 1)]),
  );
  setOptions(
    $("unit"),
    record.units.map((unit) => [unit.unit, unitTitle(unit)]),
  );
  choose();
  if (fresh) viewport.open(record.rate_hz, record.length, Boolean(before));
  else viewport.refresh();
  draw();
}

function choose() {
  showContacts($("contacts"), record.contacts, record.channel, open);
  shown = chooseUnits(record.units, record.channel, cards.focused, "This channel has no units.");
}

// Shows a channel of the chosen record, at a gain that fits its units.
async function open(channel) {
  setValue($("channel"), channel);
  if (!(await editor.open($("record").value, channel))) return;
  $("channel").value = channel;
  choose();
  const largest = Math.max(
    0,
    ...shown.map(({ template, largest, footprint, channels }) => {
      const wave = largest ? (footprint[channels.indexOf(channel)] ?? []) : template[0];
      return Math.max(...wave.map(Math.abs));
    }),
  );
  $("gain").value = largest ? gainFor(1.5 * largest) : "";
  viewport.open(record.rate_hz, record.length, true);
}

// Goes to the channel of a unit, or of an edit, unless it is well seen on this one.
async function reveal({ unit: id, channel }) {
  const unit = unitOf(id);
  const here = unit && !unit.largest && unit.channels.includes(record.channel);
  const best = unit?.channel ?? channel;
  if (best && !here && best !== record.channel) await open(best);
}

// `makeBody(target)` is called at the change's turn, with what was selected when the user asked,
// as the changes before it have left that.
async function change(path, makeBody, basis = record?.basis) {
  if (!basis) return;
  const target = selection;
  await editor.change(basis, path, () => makeBody(target), () => follow(path, target));
  if (target) target.dragged = 0;
  draw();
}

// Moves `target` to where the latest change landed, and shows it unless the user has gone on to another.
async function follow(path, target) {
  const made = path === "undo" ? record.redo : record.undo;
  const { op, unit, sample, to_unit = unit, to_sample = sample } = made;
  if (path === "undo" || path === "redo") {
    toast(`${path === "undo" ? "Undone" : "Redone"}: ${editTitle(made)}`);
    if (selection === target) await reveal(made);
  } else if (op === "check") return;
  else if (path !== "edit") toast(`Unit ${to_unit} is new.`);
  const wanted = path === "undo" ? { unit, sample } : { unit: to_unit, sample: to_sample };
  const here = record && unitOf(wanted.unit);
  if (here && path === "create") {
    const after = bisect(here.samples, target.sample);
    const distance = (at) => Math.abs(at - target.sample);
    [wanted.sample] = here.samples.slice(Math.max(0, after - 1), after + 1).sort((a, b) => distance(a) - distance(b));
  }
  const landed =
    here && wanted.sample !== undefined
      ? Object.assign(target ?? {}, wanted, {
          unit: here.samples.includes(wanted.sample) ? wanted.unit : null,
          doubt: undefined,
        })
      : null;
  if (selection !== target) return;
  selection = landed;
  if (landed && (landed.sample < viewport.from || landed.sample > viewport.to)) viewport.centre(landed.sample);
}

function editSelected(makeBody) {
  if (selection) change("edit", makeBody);
}

function moveBy(samples) {
  if (!samples) return;
  editSelected(
    ({ unit, sample }) => unit && { op: "move", unit, sample, to_unit: unit, to_sample: sample + samples },
  );
}

function assign() {
  const chosen = Number($("unit").value);
  editSelected(({ unit, sample }) =>
    unit
      ? unit !== chosen && { op: "move", unit, sample, to_unit: chosen, to_sample: sample }
      : { op: "add", unit: chosen, sample },
  );
}

function marksBetween(from, to) {
  const marks = [];
  for (const { unit, colour, samples, certainties } of [...shown, record.unassigned]) {
    for (let i = bisect(samples, from); samples[i] <= to; i++) {
      const selected = selection?.unit === unit && selection.sample === samples[i];
      const sample = samples[i] + (selected ? (selection.dragged ?? 0) : 0);
      marks.push({ sample, unit, colour, selected, certainty: certainties?.[i], faint: isFaint(unit) });
    }
  }
  return marks.sort((a, b) => a.sample - b.sample);
}

const isFaint = (unit) => cards.focused !== null && unit !== cards.focused;
const pickReach = () => sampleAt($("trace"), viewport, PICK_PX) - sampleAt($("trace"), viewport, 0);

// The nearest mark; a second click takes the next of a superposition, and then the bare moment.
function pick(sample) {
  const near = marksBetween(sample - pickReach(), sample + pickReach());
  near.sort((a, b) => Math.abs(a.sample - sample) - Math.abs(b.sample - sample));
  const mark = near[near.findIndex(({ selected }) => selected) + 1];
  selection = mark ? { sample: mark.sample, unit: mark.unit } : { sample: Math.round(sample), unit: null };
  update();
}

// Only the selected firing can be dragged, so that moving the view never moves a firing by accident.
function grab(sample) {
  if (!selection?.unit || Math.abs(sample - selection.sample) > pickReach()) return null;
  const move = (samples) => {
    selection.dragged = Math.round(samples);
    update();
  };
  return { move, drop: () => moveBy(selection.dragged) };
}

const isSelected = ({ sample, unit, kind }) =>
  kind && selection?.doubt?.sample === sample && selection.doubt.unit === unit && selection.doubt.kind === kind;

// Goes to the next or previous of `places`, which are in order of time.
function visit(places, by, what) {
  const { sample, unit, doubt } = selection ?? {};
  const inView = sample >= viewport.from && sample <= viewport.to;
  const here = inView ? [sample, unit ?? doubt?.unit ?? 0] : [by > 0 ? viewport.from : viewport.to, 0];
  const beyond = (place) => by * (place.sample - here[0] || place.unit - here[1]) > 0;
  const index = inView ? places.findIndex(isSelected) : -1;
  const place = index >= 0 ? places[index + by] : by > 0 ? places.find(beyond) : places.findLast(beyond);
  if (!place) return toast(`No ${what} ${by > 0 ? "after" : "before"} this.`);
  selection = { sample: place.sample, unit: place.kind === "missed" ? null : place.unit, doubt: place.kind && place };
  if (place.kind === "missed") $("unit").value = place.unit;
  if (place.kind || place.sample < viewport.from || place.sample > viewport.to) viewport.centre(place.sample);
  if (place.kind) reveal(place);
  update();
}

// Unassigned MUPs are mostly distant units', and many, so they are visited only on request.
function doubtsOf(kind) {
  if (kind === "unassigned") return record.unassigned.doubts;
  const fits = (doubt) => (doubt.checked ? kind === "checked" : kind === "all" || kind === doubt.kind);
  return record.doubts.filter((doubt) => fits(doubt) && !isFaint(doubt.unit));
}

function check() {
  if (!selection?.doubt?.unit) return;
  const { unit, sample, checked } = selection.doubt;
  const unchanged = (doubt) => doubt.unit === unit && doubt.sample === sample && doubt.checked === checked;
  change("edit", () => record?.doubts.some(unchanged) && { op: "check", unit, sample, checked: !checked });
  const last = selection;
  visitDoubt(1);
  if (selection === last) selection = { sample: last.sample, unit: last.unit };
}

function goToTime() {
  const sample = secondsOf($("time").value) * record.rate_hz;
  const total = fixed(record.length / record.rate_hz, 1);
  if (!(sample <= record.length)) return toast(`Type a time from 0 to ${total} s, such as 12.5 or 1:30.`, true);
  selection = { sample: Math.min(Math.round(sample), record.length - 1), unit: null };
  $("time").value = "";
  $("time").blur();
  viewport.centre(sample);
}

const visitDoubt = (by) => visit(doubtsOf($("doubts").value), by, "doubt");
const visitFiring = (by) =>
  visit(
    marksBetween(0, record.length).filter(({ unit, faint }) => unit && !faint),
    by,
    "firing",
  );

function rasterSpan() {
  const total = record.length / record.rate_hz;
  const trace = [viewport.from / record.rate_hz, viewport.to / record.rate_hz];
  const page = RASTER_S * Math.floor((trace[0] + trace[1]) / 2 / RASTER_S);
  const from = Math.max(0, Math.min(page, total - RASTER_S));
  return { from, to: Math.min(total, from + RASTER_S), shown: trace };
}

function describe(marks) {
  if (!selection) return "Click a MUP to select it.";
  const at = `${fixed((selection.sample + (selection.dragged ?? 0)) / record.rate_hz, 4)} s`;
  if (selection.doubt) return `${at}: ${selection.doubt.text}`;
  if (!selection.unit) return selection.unit === 0 ? `${at}: an unassigned MUP` : at;
  const certainty = marks.find(({ selected }) => selected)?.certainty;
  return (
    `${at}: unit ${selection.unit}` + (certainty === undefined ? "" : `, certainty ${fixed(certainty, 2)}`)
  );
}

function update() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    draw();
  });
}

function draw() {
  if (!record || !viewport.length) return;
  const { from, to, stretch } = viewport;
  const [rateHz, negativeUp] = [record.rate_hz, isPressed($("negative"))];
  choose();
  cards.show(shown, { rateHz, row: 0, negativeUp });
  if (!$("gain").value && stretch) $("gain").value = gainFor(peak(stretch.signal));
  const marks = marksBetween(from - rateHz / 100, to + rateHz / 100);
  if (selection?.unit === null)
    marks.push({ sample: selection.sample, unit: 0, colour: INK.text, selected: true });
  const residual = isPressed($("residual")) && stretch?.residual;
  const gainUv = Number($("gain").value) || 100;
  drawTrace($("trace"), {
    from,
    to,
    rateHz,
    origin: 0,
    gainUv,
    negativeUp,
    marks,
    signal: stretch?.signal,
    residual,
  });
  const units = shown.map((unit) => ({ ...unit, faint: isFaint(unit.unit), dots: true }));
  const legend = drawRaster($("raster"), rasterSpan(), [...units, record.unassigned], record.reference);
  setText($("reference"), legend ?? "");
  drawRates($("rates"), rasterSpan(), units);
  setOptions(
    $("doubts"),
    Object.entries(DOUBTS).map(([kind, name]) => [kind, `${name} (${doubtsOf(kind).length})`]),
  );
  const doubts = doubtsOf($("doubts").value);
  const index = doubts.findIndex(isSelected);
  setText($("doubt-place"), index < 0 ? "" : `${index + 1} of ${doubts.length}`);
  $("whole").hidden = record.length <= RASTER_S * rateHz;
  whole.draw(record, cards.focused, doubts, [rasterSpan().from, rasterSpan().to]);
  $("check").disabled = !selection?.doubt?.unit;
  setText($("check"), selection?.doubt?.checked ? "Not checked" : "Checked");
  setText($("selection"), describe(marks));
  setText($("assign"), selection?.unit ? "Reassign" : "Add firing");
  $("assign").disabled = !selection || !$("unit").value || selection.unit === Number($("unit").value);
  $("create").disabled = !selection || Boolean(selection.unit);
  for (const id of ["earlier", "later", "remove"]) $(id).disabled = !selection?.unit;
}

setOptions(
  $("gain"),
  GAINS_UV.map((uv) => [uv, `${volts(uv)}/div`]),
);
$("record").onchange = () => open(1);
$("channel").onchange = () => {
  selection = null;
  open(Number($("channel").value));
};
$("time").onkeydown = ({ key }) => (key === "Enter" ? goToTime() : key === "Escape" ? $("time").blur() : undefined);
$("check").onclick = ({ detail }) => detail > 1 || check(); // a double click would check the next one unseen
$("filter").onchange = () => viewport.refresh();
$("gain").onchange = $("doubts").onchange = $("unit").onchange = onresize = update;
for (const id of ["residual", "negative", "all-units"]) onToggle($(id), update);
$("previous").onclick = () => visitDoubt(-1);
$("next").onclick = () => visitDoubt(1);
$("assign").onclick = assign;
$("earlier").onclick = () => moveBy(-1);
$("later").onclick = () => moveBy(1);
$("remove").onclick = () => editSelected(({ unit, sample }) => unit && { op: "remove", unit, sample });
$("create").onclick = () => selection && change("create", ({ unit, sample }) => !unit && { sample });
$("export").onclick = async () => {
  const { basis } = record;
  const exports = await exporter.choose();
  if (!exports) return;
  await editor.inTurn(basis, (query) => exporter.start(query, exports));
  exporter.watch(record?.basis.record ?? null);
};
$("undo").onclick = () => change("undo", () => ({}));
$("redo").onclick = () => change("redo", () => ({}));
for (const canvas of [$("raster"), $("rates")]) {
  canvas.onclick = ({ offsetX }) => viewport.centre(timeAt(canvas, rasterSpan(), offsetX) * record.rate_hz);
}
viewport.listen(grab, pick);

// A key may come before the frame that enables its button.
const press = (id) => () => {
  if (frame) draw();
  $(id).click();
};
const zoom = (by) => viewport.zoom(by, selection?.sample);
const KEYS = reviewKeys({ press, zoom, viewport, cards, check, visitFiring });
bindKeys(() => (record ? KEYS : []));

const kept = remember("review", [
  ...["record", "channel", "position"],
  ...["gain", "sweep", "filter", "residual", "negative"],
]);
addEventListener("beforeunload", (event) => editor.waiting && event.preventDefault());
request("records").then(async (names) => {
  setOptions(
    $("record"),
    names.map((name) => [name, name.split("/").at(-1)]),
  );
  setValue($("record"), kept.record);
  await open(1);
  if (!record || $("record").value !== kept.record) return;
  if (kept.channel > 1 && kept.channel <= record.labels.length) await open(Number(kept.channel));
  if (kept.gain) setValue($("gain"), kept.gain);
  viewport.moveTo(Number(kept.position) || 0);
}, complain);
