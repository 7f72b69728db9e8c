// What every canvas needs: sharp pixels, round scales, lines and labels.

import { INK } from "./colours.js";

const FAMILY = 'system-ui, "Segoe UI", Roboto, sans-serif';

// Clears the canvas and returns its pen, working in CSS pixels; null while the canvas is hidden.
export function begin(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  if (!width || !height) return null;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down)
    Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(across / width, 0, 0, down / height, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.lineJoin = "round";
  return { pen, width, height };
}

export const scale = (from, to, start, end) => (value) =>
  start + ((value - from) * (end - start)) / (to - from);

// The smallest of 1, 2, 5, 10, 20 ... that is at least `value`.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value * 0.999) ?? 10);
}

export function ticks(from, to, most) {
  const step = roundUp((to - from) / Math.max(1, most));
  const values = [];
  for (let i = Math.ceil(from / step - 1e-9); i * step <= to + 1e-9; i++) values.push(i * step);
  return { values, digits: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}

export function rule(pen, x0, y0, x1, y1, colour = INK.grid) {
  pen.fillStyle = colour;
  pen.fillRect(
    Math.round(x0),
    Math.round(y0),
    Math.max(1, Math.round(x1 - x0)),
    Math.max(1, Math.round(y1 - y0)),
  );
}

export function label(pen, text, x, y, { colour = INK.dim, align = "left", size = 11, bold = false } = {}) {
  pen.font = `${bold ? "600 " : ""}${size}px ${FAMILY}`;
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.textBaseline = "middle";
  pen.fillText(text, x, y);
}

// Joins the points (x(i), y(i)) for i below `length`, and lifts the pen where y is NaN.
export function curve(pen, length, x, y, colour, width = 1) {
  pen.beginPath();
  let down = false;
  for (let i = 0; i < length; i++) {
    const height = y(i);
    if (!Number.isNaN(height)) down ? pen.lineTo(x(i), height) : pen.moveTo(x(i), height);
    down = !Number.isNaN(height);
  }
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

export function clipped(pen, x, y, width, height, draw) {
  pen.save();
  pen.beginPath();
  pen.rect(x, y, width, height);
  pen.clip();
  draw();
  pen.restore();
}

// The index of the first value that is not below `value`.
export function bisect(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}
