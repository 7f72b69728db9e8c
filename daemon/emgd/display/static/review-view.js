// What the review shows: the record, its channel and the selection. The page's other modules share it.

import { $, setOptions, setValue } from "./dom.js";
import { Editor } from "./editor.js";
import { Exporter } from "./export.js";
import { channelTitle, unitTitle } from "./format.js";
import { showContacts } from "./grid.js";
import { chooseUnits } from "./nearby.js";
import { showHeader } from "./review-header.js";
import { gainFor } from "./trace.js";
import { Viewport } from "./viewport.js";

export const view = {
  record: null,
  shown: [], // those of its units that are drawn
  // {sample, unit}: a firing, an unassigned MUP (unit 0), or a bare moment (unit null).
  // `doubt` is the one that led to it, and `dragged` how many samples it has been pulled.
  selection: null,
  cards: null, // this and `draw` are given by the page as it starts
  draw: null,
};
let frame;

export const editor = new Editor(show);
export const exporter = new Exporter();
export const viewport = new Viewport(
  (start, stop) => editor.stretch({ start, stop, high_pass_hz: $("filter").value }),
  update,
);

export const unitOf = (id) => view.record.units.find(({ unit }) => unit === id);
export const isFaint = (unit) => view.cards.focused !== null && unit !== view.cards.focused;

export function update() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    view.draw();
  });
}

// For what must see the page as it will be, before the next frame.
export function drawIfDue() {
  if (frame) view.draw();
}

// Brings the page into line with the editor.
function show(fresh) {
  const before = view.record;
  view.record = editor.record;
  if (fresh) {
    view.selection = null;
    view.cards.clear();
  }
  showHeader(editor);
  $("review").hidden = !view.record;
  if (view.record === before) return;
  exporter.watch(view.record?.basis.record ?? null);
  if (!view.record) return;
  setOptions(
    $("channel"),
    view.record.labels.map((_, i) => [i + 1, channelTitle(view.record.labels, i + 1)]),
  );
  setOptions(
    $("unit"),
    view.record.units.map((unit) => [unit.unit, unitTitle(unit)]),
  );
  choose();
  if (fresh) viewport.open(view.record.rate_hz, view.record.length, Boolean(before));
  else viewport.refresh();
  view.draw();
}

export function choose() {
  showContacts($("contacts"), view.record.contacts, view.record.channel, open);
  view.shown = chooseUnits(view.record.units, view.record.channel, view.cards.focused, "This channel has no units.");
}

// Shows a channel of the chosen record, at a gain that fits its units.
export async function open(channel) {
  setValue($("channel"), channel);
  if (!(await editor.open($("record").value, channel))) return;
  $("channel").value = channel;
  choose();
  const largest = Math.max(
    0,
    ...view.shown.map(({ template, largest, footprint, channels }) => {
      const wave = largest ? (footprint[channels.indexOf(channel)] ?? []) : template[0];
      return Math.max(...wave.map(Math.abs));
    }),
  );
  $("gain").value = largest ? gainFor(1.5 * largest) : "";
  viewport.open(view.record.rate_hz, view.record.length, true);
}

// Goes to the channel of a unit, or of an edit, unless it is well seen on this one.
export async function reveal({ unit: id, channel }) {
  const unit = unitOf(id);
  const here = unit && !unit.largest && unit.channels.includes(view.record.channel);
  const best = unit?.channel ?? channel;
  if (best && !here && best !== view.record.channel) await open(best);
}
