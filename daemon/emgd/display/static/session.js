// The page of a recorded session: its trends.

import { $, element, setOptions, setText } from "./dom.js";
import { bindKeys } from "./keys.js";
import { Trends } from "./trends.js";

const FRAME_MS = 100;

const trends = new Trends(null, ({ parts, reading, problems, labels, began_s, now_s }) => {
  setOptions($("part"), [...parts.entries()]);
  const [from, to] = [began_s, now_s].map((time) => new Date(1000 * time).toLocaleString());
  setText($("source"), labels ? `${from} to ${reading ? `${to}, still reading…` : to}` : reading ? "Reading…" : "");
  $("alarms").replaceChildren(...problems.map((text) => element("div", { className: "alarm" }, text)));
});
$("part").onchange = () => trends.openPart(Number($("part").value));
bindKeys(() => trends.keys);
setInterval(() => trends.draw(), FRAME_MS);
trends.draw();
