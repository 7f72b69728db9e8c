// What the clinician types. Only changed fields are sent, so two tabs do not undo each other's.

import { act, app, send } from "./app-link.js";
import { $, ask, element, setOptions, setText, toast } from "./dom.js";

const FIELDS = ["muscle", "subject", "age", "examiner", "filters", "recorded", "conclusion"];
const UNSAVED_MS = 300; // after a keystroke
const MUSCLES = [
  ...["deltoid", "biceps brachii", "triceps brachii", "extensor digitorum", "first dorsal interosseous"],
  ...["abductor pollicis brevis", "vastus lateralis", "vastus medialis", "tibialis anterior", "gastrocnemius"],
];

const unsaved = new Map(); // by field: {seen, timer, sent}, until the server has taken it
let shownFor = null;

export const hasUnsaved = () => unsaved.size > 0;

function valueOf(id) {
  const text = $(id).value;
  if (id !== "age") return text;
  const age = Number(text.replace(",", "."));
  if (!Number.isFinite(age)) throw new Error(`An age of “${text}” is not saved. Give it in years.`);
  return text.trim() ? age : null;
}

function refuse(id, message) {
  $(id).ariaInvalid = String(Boolean(message));
  if (id === "age") setText($("refusal"), message);
  else if (message) toast(message, true);
}

async function save(id) {
  const edit = unsaved.get(id);
  if (!edit || edit.sent) return;
  clearTimeout(edit.timer);
  edit.sent = true;
  try {
    await send("describe", { [id]: valueOf(id) }, edit.seen);
    if (unsaved.get(id) === edit) (unsaved.delete(id), refuse(id, ""));
  } catch ({ message }) {
    // What was refused stays in its field, to be corrected, or sent again once the app answers.
    edit.sent = false;
    if (unsaved.get(id) === edit) refuse(id, message);
    else if (edit.seen !== app.seen) toast(message, true);
  }
}

export const saveFields = () => FIELDS.forEach(save);

// Empties the fields at once, so that nothing is typed onto the last examination's.
export function clearFields(ids) {
  for (const id of ids) $(id).value = "";
}

export function showFields() {
  const { state, seen } = app;
  const opened = shownFor !== seen.exam;
  for (const [id, edit] of unsaved)
    if (edit.seen !== seen) (save(id), unsaved.delete(id), refuse(id, ""));
  if (seen.exam !== state.exam) return void ($("subject").readOnly = false);
  shownFor = seen.exam;
  for (const id of FIELDS)
    if (!unsaved.has(id) && (opened || $(id) !== document.activeElement)) $(id).value = state[id] ?? "";
  // Typing over the name of someone with other examinations would rename those too.
  const isShared = state.own_exams.length > 1 && state.subject !== "";
  if (opened || $("subject") !== document.activeElement) $("subject").readOnly = isShared && !unsaved.has("subject");
  $("subject").title = $("subject").readOnly ? "Click, or press F2, to rename" : "";
  if (!$("grades").children.length) $("grades").append(...Object.entries(state.scales).map(gradeField));
  if (!app.busy) for (const select of $("grades").querySelectorAll("select")) select.value = state.grades[select.name] ?? "";
}

function gradeField([name, scale]) {
  const title = name[0].toUpperCase() + name.slice(1);
  const select = element("select", { name, ariaLabel: title });
  setOptions(select, [["", "–"], ...scale.map((grade) => [grade, grade])]);
  select.onchange = () => act("describe", { grades: { [name]: select.value } });
  return element("label", {}, title, select);
}

async function rename() {
  const { seen, state } = app;
  const input = element("input", { value: state.subject, maxLength: 120, required: true });
  const explanation = `The name changes in all ${state.own_exams.length} of this person's examinations. For someone else, press Next person.`;
  const agreed = await ask(`Rename ${state.subject}?`, explanation, "Rename", input);
  $("subject").blur();
  if (agreed) act("describe", { subject: input.value }, seen);
}

for (const id of FIELDS) {
  $(id).oninput = () => {
    clearTimeout(unsaved.get(id)?.timer);
    unsaved.set(id, { seen: app.seen, timer: setTimeout(() => save(id), UNSAVED_MS) });
  };
  $(id).onchange = () => save(id);
}
$("subject").onclick = () => $("subject").readOnly && !document.querySelector("dialog") && rename();
$("subject").addEventListener("keyup", ({ key }) => key === "F2" && $("subject").click());
$("muscles").append(...MUSCLES.flatMap((muscle) => ["Left", "Right"].map((side) => new Option(`${side} ${muscle}`))));
