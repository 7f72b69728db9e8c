// Pictures of a surface grid. `places` has each contact's [row, column].

import { element, setText } from "./dom.js";
import { volts } from "./format.js";
import { begin, curve, label, scale } from "./plot.js";

const SWING = 1.8; // rows that a MUP spans on its largest contact
const FOOT_PX = 12;

// A unit's MUP on every contact, on one scale.
export function drawOnGrid(canvas, { grid: { waves, places }, colour }, rateHz, negativeUp) {
  const surface = begin(canvas);
  if (!surface) return;
  const { pen, width, height } = surface;
  const [rows, columns] = [0, 1].map((axis) => 1 + Math.max(...places.map((place) => place[axis])));
  const sizeUv = Math.max(1e-6, ...waves.map((wave) => Math.max(...wave) - Math.min(...wave)));
  const y = scale(-SWING / 2, rows - 1 + SWING / 2, 0, height - FOOT_PX);
  const perUv = (negativeUp ? SWING : -SWING) / sizeUv;
  places.forEach(([row, column], contact) => {
    const wave = waves[contact];
    const x = scale(0, wave.length - 1, (column * width) / columns + 2, ((column + 1) * width) / columns - 2);
    curve(pen, wave.length, x, (i) => y(row + perUv * wave[i]), colour);
  });
  const text = `${volts(sizeUv)} at most, ${Math.round((1000 * waves[0].length) / rateHz)} ms each`;
  label(pen, text, width, height - 5, { align: "right", size: 9 });
}

// A button for each contact, the brighter the larger its signal. `contacts` are {channel, place, rms_uv, bad}.
export function showContacts(root, contacts, chosen, choose) {
  root.hidden = !contacts.length;
  if (root.children.length !== contacts.length) root.replaceChildren(...contacts.map(() => element("button")));
  const topUv = Math.max(1e-6, ...contacts.map(({ rms_uv, bad }) => (bad ? 0 : (rms_uv ?? 0))));
  contacts.forEach(({ channel, place: [row, column], rms_uv, bad }, i) => {
    const cell = root.children[i];
    cell.style.gridArea = `${row + 1} / ${column + 1}`;
    cell.style.setProperty("--level", (rms_uv ?? 0) / topUv);
    cell.classList.toggle("bad", bad);
    cell.classList.toggle("chosen", channel === chosen);
    cell.onclick = () => choose(channel);
    cell.title = `Channel ${channel}: its RMS${bad ? ". This contact is bad" : ""}`;
    setText(cell, `${bad ? "⚠ " : ""}${channel}: ${rms_uv == null ? "–" : volts(Math.round(rms_uv))}`);
  });
}
