// The review page: it binds the controls and the keys, and opens the record.

import { Cards } from "./cards.js";
import { $, complain, onToggle, remember, setOptions, setValue } from "./dom.js";
import { volts } from "./format.js";
import { bindKeys } from "./keys.js";
import { draw, rasterSpan } from "./review-draw.js";
import { assign, change, check, dialogs, editSelected, grab, moveBy } from "./review-edits.js";
import { reviewKeys } from "./review-keys.js";
import { goToTime, pick, visitDoubt, visitFiring } from "./review-selection.js";
import { drawIfDue, editor, exporter, open, update, view, viewport } from "./review-view.js";
import { GAINS_UV } from "./trace.js";
import { timeAt } from "./trains.js";
import { request } from "./wire.js";

document.body.classList.toggle("framed", window !== top);
const cards = new Cards(
  $("cards"),
  ["rename", "duration", "merge", "split", "drop"],
  (body, { basis }) => change("edit", () => body, basis),
  () => {
    if (cards.focused) $("unit").value = cards.focused;
    update();
  },
  dialogs,
);
Object.assign(view, { cards, draw });

setOptions(
  $("gain"),
  GAINS_UV.map((uv) => [uv, `${volts(uv)}/div`]),
);
$("record").onchange = () => open(1);
$("channel").onchange = () => {
  view.selection = null;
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
$("create").onclick = () => view.selection && change("create", ({ unit, sample }) => !unit && { sample });
$("export").onclick = async () => {
  const { basis } = view.record;
  const exports = await exporter.choose();
  if (!exports) return;
  await editor.inTurn(basis, (query) => exporter.start(query, exports));
  exporter.watch(view.record?.basis.record ?? null);
};
$("undo").onclick = () => change("undo", () => ({}));
$("redo").onclick = () => change("redo", () => ({}));
for (const canvas of [$("raster"), $("rates")]) {
  canvas.onclick = ({ offsetX }) => viewport.centre(timeAt(canvas, rasterSpan(), offsetX) * view.record.rate_hz);
}
viewport.listen(grab, pick);

// A key may come before the frame that enables its button.
const press = (id) => () => {
  drawIfDue();
  $(id).click();
};
const zoom = (by) => viewport.zoom(by, view.selection?.sample);
const KEYS = reviewKeys({ press, zoom, viewport, cards, check, visitFiring });
bindKeys(() => (view.record ? KEYS : []));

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
  if (!view.record || $("record").value !== kept.record) return;
  if (kept.channel > 1 && kept.channel <= view.record.labels.length) await open(Number(kept.channel));
  if (kept.gain) setValue($("gain"), kept.gain);
  viewport.moveTo(Number(kept.position) || 0);
}, complain);
