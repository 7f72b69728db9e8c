// The lanes of Trends, on one time axis. A view is as History.view gives it.

import { Colours, INK } from "./colours.js";
import { count, fixed, short, unitTitle, volts } from "./format.js";
import { begin, clipped, curve, label, rule, scale, ticks } from "./plot.js";

const MARGIN = { left: 48, right: 14, top: 2, bottom: 22 };
const TITLE_PX = 19;
const TICKS_S = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600];
const BRIDGE_S = 2; // a status comes every second, but not in every one
const COLOURS = { activity: "#56b4e9", hum: "#e69f00", bad: "#ff7a59", spontaneous: "#e08bbb" };

export const timeText = (timeS, seconds = true) =>
  new Date(1000 * timeS).toLocaleTimeString([], { timeStyle: seconds ? "medium" : "short", hourCycle: "h23" });

const finite = (...series) => series.flatMap((values) => [...values].filter(Number.isFinite));
const most = (values, least) => values.reduce((a, b) => Math.max(a, b), least);

// Returns how to read the canvas: {timeAt(x), channelAt(y)}; or null if nothing is drawn.
export function drawTrends(canvas, view, pointerX) {
  const surface = begin(canvas);
  if (!surface || !view.labels) return null;
  const { pen, width, height } = surface;
  const [left, right, foot] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const x = scale(view.from_s, view.to_s, left, right);
  const channels = view.labels.length;
  const lanes = [
    ...(channels > 1 ? [["All channels: the brighter, the more active", Math.min(2, 0.4 + channels / 8), drawChannels]] : []),
    ["Activity, µV: mean and peak", 2.2, drawActivity],
    [`Units' rates, Hz`, 2, drawUnits],
    ["Spontaneous discharges", 0.75, drawSpontaneous],
    ["Signal quality, µV: noise, hum in orange; red where flat or clipped", 1.1, drawQuality],
    ["Alarms and marks", 0.75, drawNotes],
  ];
  const perWeight = (foot - MARGIN.top - TITLE_PX * lanes.length) / lanes.reduce((sum, lane) => sum + lane[1], 0);
  const boxes = [];
  for (const [title, weight, draw] of lanes) {
    const top = (boxes.at(-1)?.bottom ?? MARGIN.top) + TITLE_PX;
    const box = { left, right, top, bottom: top + weight * perWeight };
    boxes.push(box);
    label(pen, title, left, top - 7);
    rule(pen, left, top, right, box.bottom, "#ffffff06");
    for (const time of timeTicks(view, width)) rule(pen, x(time), top, x(time), box.bottom);
    const inside = (paint) => clipped(pen, left, top - 1, right - left, box.bottom - top + 2, paint);
    draw({ pen, box, x, inside, at: (i) => x(view.first_s + i * view.step_s), view });
  }
  for (const time of timeTicks(view, width))
    label(pen, timeText(time, time % 60 !== 0 || view.to_s - view.from_s < 200), Math.min(x(time), width - 26), foot + 12, { align: "center" });
  if (pointerX >= left && pointerX <= right) rule(pen, pointerX, boxes[0].top, pointerX, foot, "#ffffff60");
  const [first] = boxes;
  return {
    timeAt: scale(left, right, view.from_s, view.to_s),
    channelAt: (y) =>
      channels > 1 && y >= first.top && y < first.bottom ? 1 + Math.floor(scale(first.top, first.bottom, 0, channels)(y)) : null,
  };
}

// At round local times.
function timeTicks({ from_s, to_s }, width) {
  const step = TICKS_S.find((s) => (to_s - from_s) / s <= width / 80) ?? TICKS_S.at(-1);
  const zone = 60 * new Date(1000 * to_s).getTimezoneOffset();
  const times = [];
  for (let time = Math.ceil((from_s - zone) / step) * step + zone; time <= to_s; time += step) times.push(time);
  return times;
}

// A line that breaks where nothing is known. A point on its own is a dot.
function line({ pen, at, view }, values, y, colour, width = 1.5) {
  const reach = 1 + Math.floor(BRIDGE_S / view.step_s);
  const points = [];
  values.forEach((value, i) => {
    if (Number.isNaN(value)) return;
    if (i - points.at(-1)?.[0] > reach) points.push([i, NaN]);
    points.push([i, y(value)]);
  });
  curve(pen, points.length, (i) => at(points[i][0] + 0.5), (i) => points[i][1], colour, width);
  points.forEach(([i, height], n) => {
    if ([n - 1, n + 1].every((other) => !Number.isFinite(points[other]?.[1])))
      rule(pen, at(i + 0.5) - 1, height - 1, at(i + 0.5) + 1, height + 1, colour);
  });
}

function grid({ pen, box }, values, y) {
  for (const value of values) {
    rule(pen, box.left, y(value), box.right, y(value));
    label(pen, short(value), box.left - 6, y(value), { align: "right", size: 10 });
  }
}

function linear(lane, highest) {
  const { top, bottom } = lane.box;
  const y = scale(0, 1.1 * highest, bottom, top);
  grid(lane, ticks(0, highest, Math.max(1.5, (bottom - top) / 22)).values, y);
  return y;
}

// Rest and contraction differ a hundredfold, so activity is drawn by its logarithm.
function logRange(values) {
  const low = Math.max(0.5, values.reduce((a, b) => Math.min(a, b), 1e9) / 1.5);
  return values.length ? [low, Math.max(1.5 * most(values, 0), 10 * low)] : [1, 1000];
}

function drawChannels({ pen, box, at, inside, view }) {
  const [low, high] = logRange(finite(...view.peaks_uv));
  const pitch = (box.bottom - box.top) / view.labels.length;
  const brightness = scale(Math.log(low), Math.log(high), 0.05, 1);
  const reach = view.step_s > BRIDGE_S ? 1 : 2;
  view.peaks_uv.forEach((peaks, row) => {
    const top = box.top + row * pitch;
    const chosen = row + 1 === view.channel;
    if (chosen || pitch >= 10)
      label(pen, `${chosen ? "▸ " : ""}${row + 1}`, box.left - 6, top + pitch / 2, { align: "right", size: 10, colour: chosen ? INK.text : INK.dim });
    inside(() => {
      pen.fillStyle = COLOURS.activity;
      peaks.forEach((uv, i) => {
        if (Number.isNaN(uv)) return;
        const [from, to] = [i, Number.isNaN(peaks[i + 1]) ? i + reach : i + 1].map((point) => Math.round(at(point)));
        pen.globalAlpha = brightness(Math.log(Math.max(uv, low)));
        pen.fillRect(from, top, to - from, pitch - (pitch > 4 ? 1 : 0));
      });
    });
  });
}

function drawActivity(lane) {
  const { pen, box, inside, view } = lane;
  const { activity_uv: level, factor, resting } = view.baseline ?? {};
  const limits = view.baseline ? [resting ? level : level / factor, level * factor] : [];
  const peaks = view.peaks_uv[view.channel - 1];
  const [low, high] = logRange(finite(view.activity_uv, peaks, limits));
  const place = scale(Math.log(low), Math.log(high), box.bottom, box.top);
  const y = (uv) => place(Math.log(Math.max(uv, low)));
  const steps = (box.bottom - box.top) / Math.log10(high / low) > 45 ? [1, 2, 5] : [1];
  const round = [1, 10, 100, 1e3, 1e4, 1e5].flatMap((power) => steps.map((step) => step * power));
  grid(lane, round.filter((uv) => uv >= low && uv <= high), y);
  inside(() => {
    if (view.baseline) {
      rule(pen, box.left, y(limits[1]), box.right, resting ? box.bottom : y(limits[0]), "#1fbf921f");
      rule(pen, box.left, y(level), box.right, y(level), "#1fbf92");
    }
    line(lane, peaks, y, `${COLOURS.activity}66`, 1);
    line(lane, view.activity_uv, y, COLOURS.activity);
  });
}

function drawUnits(lane) {
  const { pen, box, inside, view } = lane;
  const y = linear(lane, most(finite(...view.units.map(({ rates_hz }) => rates_hz)), 15));
  const colours = new Colours();
  const coloured = view.units.map((unit, i) => ({ ...unit, colour: colours.of(i, 0) }));
  inside(() => coloured.forEach(({ rates_hz, colour }) => line(lane, rates_hz, y, colour, 1.1)));
  // The key has the latest units, as many as fit.
  let at = box.right;
  for (const { unit, colour } of coloured.reverse()) {
    if (at < box.left + 130) break;
    label(pen, String(unit), at, box.top - 7, { colour, align: "right", bold: true });
    at -= pen.measureText(String(unit)).width + 8;
  }
}

function drawSpontaneous({ pen, box, at, inside, view }) {
  const kinds = Object.entries(view.spontaneous);
  const pitch = (box.bottom - box.top) / kinds.length;
  kinds.forEach(([kind, rates], row) => {
    const top = box.top + row * pitch;
    inside(() => rates.forEach((hz, i) => hz >= 0 && rule(pen, at(i), top + 1, at(i + 1) + 1, top + pitch - 1, COLOURS.spontaneous)));
    if (rates.some((hz) => hz >= 0)) label(pen, kind, box.left + 4, top + pitch / 2, { size: 10, colour: INK.text });
  });
}

function drawQuality(lane) {
  const { pen, box, at, inside, view } = lane;
  const y = linear(lane, most(finite(view.noise_uv, view.hum_uv), 10));
  inside(() => {
    view.spoilt.forEach((share, i) => share > 0 && rule(pen, at(i), box.top, at(i + 1), box.bottom, `${COLOURS.bad}70`));
    line(lane, view.hum_uv, y, COLOURS.hum, 1.1);
    line(lane, view.noise_uv, y, INK.trace, 1.1);
  });
}

function drawNotes({ pen, box, x, inside, view }) {
  const middle = box.top + 0.55 * (box.bottom - box.top);
  let writtenTo = box.left;
  inside(() => {
    for (const { from_s, to_s, kind, critical, text, channel, group } of view.notes) {
      if ((channel ?? view.channel) !== view.channel || (group ?? view.group) !== view.group) continue;
      if (kind === "mark" || kind === "restart") {
        rule(pen, x(from_s), box.top, x(from_s), box.bottom, COLOURS.activity);
        if (x(from_s) < writtenTo) continue;
        const words = text.length > 24 ? `${text.slice(0, 23)}…` : text;
        label(pen, words, x(from_s) + 4, (middle + box.bottom) / 2, { size: 10, colour: INK.text });
        writtenTo = x(from_s) + pen.measureText(words).width + 8;
      } else {
        // Critical ones have a row of their own, so that no warning covers them.
        const half = (box.top + middle) / 2;
        const [top, bottom] = critical ? [box.top, half] : [half, middle];
        rule(pen, x(from_s), top + 1, Math.max(x(to_s), x(from_s) + 2), bottom, critical ? COLOURS.bad : INK.warning);
      }
    }
  });
}

// The figures of a moment, or else of the latest one that has any.
export function describeMoment(view, timeS) {
  const { first_s, step_s, activity_uv: activity } = view;
  const pointed = timeS >= view.from_s && timeS <= view.to_s;
  const near = pointed ? Math.floor((timeS - first_s) / step_s) : activity.findLastIndex(Number.isFinite);
  const i = Number.isNaN(activity[near]) && step_s <= BRIDGE_S ? near - 1 : near;
  const from = first_s + i * step_s;
  if (!Number.isFinite(activity[i])) return pointed ? `${timeText(timeS)}  ·  no data` : "No data in this time.";
  const firing = view.units.filter(({ rates_hz }) => rates_hz[i] > 0);
  const rates = firing.slice(0, 8).map((unit) => `${unitTitle(unit)} ${fixed(unit.rates_hz[i], 1)} Hz`);
  return [
    timeText(from),
    `activity ${volts(activity[i])}, peak ${volts(view.peaks_uv[view.channel - 1][i])}`,
    `noise ${volts(view.noise_uv[i])}`,
    view.hum_uv[i] > 0 && `hum ${volts(view.hum_uv[i])}`,
    ...Object.entries(view.spontaneous).map(([kind, hz]) => hz[i] >= 0 && `${kind} at ${fixed(hz[i], 1)} Hz`),
    `${count(Math.round(view.firing[i] || 0), "unit")} firing${rates.length ? `: ${rates.join(", ")}` : ""}`,
  ]
    .filter(Boolean)
    .join("  ·  ");
}
