// The top of the review page: what is loaded and saved, the steps to undo, and the remarks on the record.

import { $, element, prose, setText } from "./dom.js";
import { editTitle } from "./editor.js";
import { count, fixed, short } from "./format.js";

let shownRemarks;

export function showHeader({ record, loading, waiting, remarks }) {
  if (remarks !== shownRemarks)
    $("alarms").replaceChildren(...remarks.map((text) => element("div", { className: "alarm" }, ...prose(text))));
  shownRemarks = remarks;
  $("working").hidden = !loading && !waiting;
  $("loading").hidden = !loading || Boolean(record);
  setText($("loading"), `Loading ${$("record").selectedOptions[0]?.text ?? ""}…`);
  const done = [record?.edits && count(record.edits, "edit"), record?.checks && `${record.checks} checked`];
  setText($("saved"), done.some(Boolean) ? `${done.filter(Boolean).join(", ")}, saved` : "");
  setText(
    $("source"),
    record ? `${fixed(record.length / record.rate_hz, 1)} s at ${short(record.rate_hz / 1000, 6)} kHz` : "",
  );
  $("export").disabled = !record;
  for (const step of ["undo", "redo"]) {
    // While changes wait, it is not yet known whether there will be a step to undo or redo.
    $(step).disabled = !record || (!waiting && !record[step]);
    setText($(step).lastElementChild, ($(step).title = record?.[step] ? editTitle(record[step]) : ""));
  }
}
