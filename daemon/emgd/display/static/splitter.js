// The dialog in which a unit's MUPs are points, and a cluster is circled to become a unit of its own.

import { INK } from "./colours.js";
import { ask, element, setOptions, setText } from "./dom.js";
import { count, unitTitle } from "./format.js";
import { begin, curve, scale } from "./plot.js";

const AXES = {
  shape1: "Shape, 1st component",
  shape2: "Shape, 2nd component",
  shape3: "Shape, 3rd component",
  amplitude: "Amplitude",
  time: "Time",
};
const MAX_CORNERS = 100;
const MAX_TRACES = 80;
const MARGIN_PX = 14;

// The even-odd rule, as in splitting.py.
function isInside(x, y, corners) {
  let inside = false;
  corners.forEach(([x0, y0], i) => {
    const [x1, y1] = corners[(i + 1) % corners.length];
    if (y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
  });
  return inside;
}

const padded = ([low, high]) => [low - (0.02 * (high - low) || 1), high + (0.02 * (high - low) || 1)];

// Resolves to {axes, corners}, or to null if the user thinks better of it.
export async function circleCluster(unit, { axes, ranges, mups }, negativeUp) {
  const selects = ["Across", "Up"].map((ariaLabel) => element("select", { ariaLabel, onchange: restart }));
  selects.forEach((select, i) => {
    setOptions(select, Object.entries(AXES));
    select.selectedIndex = i;
  });
  const points = element("canvas", { id: "points", ariaLabel: "Each MUP as a point" });
  const traces = element("canvas", { ariaLabel: "The MUPs, with the circled ones in white" });
  const status = element("span", { role: "status" });
  const body = element(
    "div",
    { className: "tool" },
    element("div", { className: "bar" }, ...selects, status),
    element("div", { className: "pair" }, points, traces),
  );
  let corners = [];
  let toData;

  function restart() {
    corners = [];
    draw();
  }

  function draw() {
    const [xs, ys] = selects.map(({ value }) => axes[value]);
    const circled = Array.from(xs, (x, i) => isInside(x, ys[i], corners));
    const { pen, width, height } = begin(points);
    const sides = [
      [...padded(ranges[selects[0].value]), MARGIN_PX, width - MARGIN_PX],
      [...padded(ranges[selects[1].value]), height - MARGIN_PX, MARGIN_PX],
    ];
    const [x, y] = sides.map((side) => scale(...side));
    toData = sides.map(([from, to, start, end]) => scale(start, end, from, to));
    circled.forEach((inside, i) => {
      pen.fillStyle = inside ? INK.text : unit.colour;
      pen.fillRect(x(xs[i]) - 2, y(ys[i]) - 2, 4, 4);
    });
    const corner = (i) => corners[i % corners.length];
    if (corners.length) curve(pen, corners.length + 1, (i) => x(corner(i)[0]), (i) => y(corner(i)[1]), INK.dim);
    drawMups(circled);
    const share = circled.filter(Boolean).length / circled.length;
    const total = unit.samples.length;
    setText(status, `${Math.round(share * total)} of ${count(total, "MUP")} circled`);
    body.closest("form").querySelector(".primary").disabled = share === 0 || share === 1;
  }

  function drawMups(circled) {
    const { pen, width, height } = begin(traces);
    const step = Math.ceil(mups.length / MAX_TRACES);
    const peaks = Float32Array.from(mups, (mup) => Math.max(...mup.map(Math.abs))).sort();
    const reach = 1.15 * peaks[Math.floor(0.95 * peaks.length)]; // a superposition sets no scale
    const x = scale(0, mups[0].length - 1, 0, width);
    const y = negativeUp ? scale(-reach, reach, 0, height) : scale(-reach, reach, height, 0);
    pen.globalAlpha = 0.35;
    for (let i = 0; i < mups.length; i += step)
      curve(pen, mups[i].length, x, (j) => y(mups[i][j]), circled[i] ? INK.text : unit.colour);
  }

  points.onpointerdown = (down) => {
    points.setPointerCapture(down.pointerId);
    const path = [];
    points.onpointermove = ({ offsetX, offsetY }) => {
      path.push([toData[0](offsetX), toData[1](offsetY)]);
      corners = path.filter((_, i) => i % Math.ceil(path.length / MAX_CORNERS) === 0);
      draw();
    };
    points.onpointermove(down);
  };
  points.onpointerup = points.onpointercancel = () => (points.onpointermove = null);
  const explanation = "Each point is a MUP. Draw a line around those that are another unit's. Far ones are drawn at the edge.";
  const agreed = ask(`Split ${unitTitle(unit)}`, explanation, "Split", body);
  draw();
  return (await agreed) ? { axes: selects.map(({ value }) => value), corners } : null;
}
