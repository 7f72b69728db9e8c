// An array has too many units to read at once, so a page shows those near the channel in view.

import { $, isPressed, setText } from "./dom.js";

const FEW_UNITS = 16;

// The units that show on a channel, or all if they are few.
export function unitsNear(units, channel) {
  if (units.length <= FEW_UNITS) return units;
  return units.filter(({ channels }) => !channels?.length || channels.includes(channel));
}

// The units to show, as the button "all-units" has it, and the `focused` one in any case.
export function shownUnits(units, channel, focused) {
  const near = new Set(unitsNear(units, channel));
  return isPressed($("all-units")) ? units : units.filter((unit) => near.has(unit) || unit.unit === focused);
}

// The same, and writes their count, or `whyNone` if the group has none.
export function chooseUnits(units, channel, focused, whyNone) {
  const shown = shownUnits(units, channel, focused);
  $("all-units").hidden = unitsNear(units, channel).length === units.length;
  const count = shown.length < units.length ? `${shown.length} of ${units.length}` : String(units.length);
  setText($("unit-count"), units.length ? count : "");
  const elsewhere = "No unit is large on this channel. Choose another, or All units.";
  setText($("no-units"), shown.length ? "" : units.length ? elsewhere : whyNone);
  return shown;
}
