// The channels that are not EMG, such as force and triggers: their recent values and edges, and their plot.

import { INK } from "./colours.js";
import { short } from "./format.js";
import { bisect, curve, label, rule, scale } from "./plot.js";
import { frame } from "./trains.js";

const MAX_LANES = 6;
const GAP_S = 0.5; // values come many times in this

export const inputTitle = ({ channel, label: name }) => name || `Input ${channel}`;

export class Inputs {
  #heard = new Map(); // by channel: {times, values, edges, rising}

  #of(channel) {
    if (!this.#heard.has(channel)) this.#heard.set(channel, { times: [], values: [], edges: [], rising: [] });
    return this.#heard.get(channel);
  }

  addValue([channel, time, value]) {
    const { times, values } = this.#of(channel);
    if (time - times.at(-1) > GAP_S) {
      // Nothing is known of a gap, so no line is drawn across it.
      times.push(time);
      values.push(NaN);
    }
    times.push(time);
    values.push(value ?? NaN);
  }

  addEdge([channel, time, isRising]) {
    const { edges, rising } = this.#of(channel);
    edges.push(time);
    rising.push(isRising);
  }

  // The latest edge stays, since it gives the level.
  forget(before) {
    for (const { times, values, edges, rising } of this.#heard.values()) {
      const [old, oldEdges] = [bisect(times, before), Math.min(bisect(edges, before), edges.length - 1)];
      for (const list of [times, values]) list.splice(0, old);
      for (const list of [edges, rising]) list.splice(0, oldEdges);
    }
  }

  // Of `status.aux`, those worth a lane. An amplifier has many digital inputs, and most are never used.
  lanes(aux = []) {
    const all = aux.map((input) => ({ ...input, ...this.#of(input.channel) }));
    const rank = ({ edges }) => Number(!edges.length);
    const used = all.filter(({ digital, edges }) => !digital || edges.length);
    const kept = new Set(used.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_LANES));
    return used.filter((lane) => kept.has(lane));
  }
}

// The edges between two times, as {time, rising, title}.
export function edgesBetween(lanes, from, to) {
  return lanes.flatMap((lane) => {
    const [start, stop] = [bisect(lane.edges, from), bisect(lane.edges, to)];
    return lane.edges.slice(start, stop).map((time, i) => ({ time, rising: lane.rising[start + i], title: inputTitle(lane) }));
  });
}

export function drawInputs(canvas, span, lanes) {
  const axes = frame(canvas, span);
  if (!axes) return;
  const { pen, box, inside } = axes;
  const pitch = (box.bottom - box.top) / lanes.length;
  lanes.forEach((lane, row) => {
    const [top, bottom] = [box.top + row * pitch + 2, box.top + (row + 1) * pitch - 3];
    let reading;
    inside(() => (reading = (lane.edges.length ? drawLevels : drawValues)(axes, span, lane, top, bottom)));
    const text = `${inputTitle(lane)}: ${reading}`;
    rule(pen, box.left, top - 1, box.left + pen.measureText(text).width + 8, top + 13, `${INK.panel}d0`);
    label(pen, text, box.left + 4, top + 6, { colour: lane.edges.length ? INK.trigger : INK.text });
  });
}

// A pulse may be far shorter than the time between two values, so a trigger is drawn from its edges.
function drawLevels({ pen, x }, { from, to }, { edges, rising }, top, bottom) {
  const [start, stop] = [Math.max(0, bisect(edges, from) - 1), bisect(edges, to)];
  const y = (high) => (high ? top : bottom);
  let [at, high] = [x(from), !rising[start]];
  for (let i = start; i <= stop; i++) {
    const next = x(i < stop ? Math.max(from, edges[i]) : to);
    rule(pen, at, y(high), next, y(high), INK.trigger);
    if (i === stop) break;
    if (edges[i] >= from) rule(pen, next, top, next, bottom + 1, INK.trigger);
    [at, high] = [next, rising[i]];
  }
  return high ? "high" : "low";
}

// The scale is that of all that is kept, so that it does not blow up the noise of a rest.
function drawValues({ pen, x }, { from, to }, { times, values, unit }, top, bottom) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return "–";
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const y = scale(low, high > low ? high : low + 1, bottom, top);
  const [start, stop] = [Math.max(0, bisect(times, from) - 1), Math.min(times.length, bisect(times, to) + 1)];
  curve(pen, stop - start, (i) => x(times[start + i]), (i) => y(values[start + i]), INK.text, 1.5);
  const last = values[stop - 1];
  return `${Number.isFinite(last) ? short(last) : "–"} ${unit}  (${short(low)} to ${short(high)})`;
}
