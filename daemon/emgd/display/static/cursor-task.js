// A biofeedback task: steer a cursor to targets with two or three units.

import { INK } from "./colours.js";
import { CursorTrial, DIRECTIONS, REST_SHARE, TARGETS, placeOf } from "./cursor-trial.js";
import { $, numberIn, remember } from "./dom.js";
import { begin, bisect, curve, label } from "./plot.js";
import { NOT_DECOMPOSED } from "./rate-task.js";
import { Practice, showGauges } from "./target-plot.js";

const TRAIL_S = 1;
const GOOD = "#1fbf92";
const FIELD = { 2: { middle: [0.55, 0.55], reach: 1 }, 3: { middle: [0, 0], reach: 1.55 } };

export class CursorTask {
  mostUnits = 3;
  unitsOnly = true;
  level = $("cursor-rate");
  #practice = new Practice();

  constructor(view) {
    this.view = view;
    remember("cursor", ["rate", "radius", "dwell", "limit", "count"].map((name) => `cursor-${name}`));
  }

  get #plan() {
    const [fullHz, radius, dwellS, limitS, count] = ["rate", "radius", "dwell", "limit", "count"].map((name) =>
      numberIn($(`cursor-${name}`)),
    );
    return { fullHz, radius: radius / 100, dwellS, limitS, count };
  }

  get whyNot() {
    if (this.view.store.status?.decomposing === false) return NOT_DECOMPOSED;
    return this.view.tracks.length < 2 ? "Pick two or three units above." : "";
  }

  restart() {
    this.#practice = new Practice();
  }

  newTrial() {
    return new CursorTrial(this.#plan, this.view.tracks);
  }

  receive(topic, event, trial) {
    if (topic !== "rate") return;
    const rates = this.view.tracks.map((track) => event.units.find(({ unit }) => unit === track.unit)?.rate_hz ?? 0);
    this.#practice.add(event.time_s, rates);
    trial?.add(event.time_s, rates);
  }

  draw(trial, running, live) {
    const { tracks } = this.view;
    const { fullHz, radius } = this.#plan;
    const { times, values } = this.#practice;
    const open = running ? trial.open : null;
    const target = tracks.map((_, i) => (open?.shares[i] ?? 0) * fullHz);
    const band = (open ? radius / 2 : REST_SHARE) * fullHz; // with every unit this near, the cursor is inside
    const advice = running ? ["faster", "slower"] : null;
    showGauges(tracks, live ? values.at(-1) : null, { target, band, unit: "Hz", advice });
    const recent = live ? values.slice(bisect(times, times.at(-1) - TRAIL_S)) : [];
    const trail = recent.map((rates) => rates.map((rate) => rate / fullHz));
    drawField($("target-plot"), { tracks, radius, trail, running, open, dwelt: running ? trial.dwelt : 0 });
    if (!running) return "Practice";
    const place = `Target ${trial.done.length + 1} of ${trial.plan.count}`;
    if (open) return `${place}: ${open.shares.includes(0) ? "only" : "both"} ${trial.unitsOf(open).join(" and ")}`;
    const last = trial.done.at(-1);
    return `${last ? (last.hit ? "Hit. " : "Missed. ") : ""}Relax`;
  }
}

function drawField(canvas, { tracks, radius, trail, running, open, dwelt }) {
  const surface = begin(canvas);
  if (!surface || tracks.length < 2) return;
  const { pen, width, height } = surface;
  const { middle, reach } = FIELD[tracks.length];
  const unit = Math.min(width, height) / 2 / reach;
  const pixel = ([x, y]) => [width / 2 + (x - middle[0]) * unit, height / 2 - (y - middle[1]) * unit];
  const disc = (place, size, { fill, stroke, share = 1, thick = 2 }) => {
    pen.beginPath();
    pen.arc(...pixel(place), size, -Math.PI / 2, 2 * Math.PI * (share - 0.25));
    Object.assign(pen, { fillStyle: fill ?? "#0000", strokeStyle: stroke ?? "#0000", lineWidth: thick });
    pen.fill();
    pen.stroke();
  };
  const path = (places, colour, thick) =>
    curve(pen, places.length, (i) => pixel(places[i])[0], (i) => pixel(places[i])[1], colour, thick);

  for (const shares of TARGETS[tracks.length]) disc(placeOf(shares), radius * unit, { stroke: INK.axis });
  const home = running && !open;
  disc([0, 0], REST_SHARE * unit * 0.8, { stroke: home ? INK.target : INK.axis, fill: home ? `${INK.target}30` : null });
  if (open) {
    disc(placeOf(open.shares), radius * unit, { fill: `${dwelt ? GOOD : INK.target}55`, stroke: INK.target });
    if (dwelt) disc(placeOf(open.shares), radius * unit, { stroke: GOOD, share: dwelt, thick: 8 });
  }
  DIRECTIONS[tracks.length].forEach((direction, i) => {
    const { colour, unit: id } = tracks[i];
    path([[0, 0], direction], `${colour}90`, 3);
    label(pen, String(id), ...pixel(direction.map((part) => 1.12 * part)), { colour, align: "center", size: 22, bold: true });
  });
  if (!trail.length) return;
  path(trail.map(placeOf), "#ffffff55", 3);
  disc(placeOf(trail.at(-1)), 12, { fill: INK.text });
}
