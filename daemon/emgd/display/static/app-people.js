// The app's dialogs about other examinations than the open one: finding people, and reference values.

import { act, app, change } from "./app-link.js";
import { browse, listOf } from "./choose.js";
import { ask, complain, element, toast } from "./dom.js";
import { count } from "./format.js";
import { request } from "./wire.js";

const nameOf = ({ subject }) => subject || "Unnamed";

function described(person) {
  const age = person.age === null ? "" : `, ${person.age}`;
  const facts = [person.days.join(", "), person.muscles.join(", ")].filter(Boolean).join(" · ");
  return element("span", {}, nameOf(person) + age, element("small", {}, facts));
}

// Returns a search field over a list, with a row for each person found.
function searchable(row) {
  const input = element("input", { type: "search", placeholder: "Name, muscle or date", ariaLabel: "Search" });
  const list = element("div", { className: "choices" });
  input.oninput = async () => {
    const find = input.value;
    const people = await listOf(`people?${new URLSearchParams({ find })}`);
    if (find === input.value) list.replaceChildren(...(people.length ? people.map(row) : ["Nobody is found."]));
  };
  input.onkeydown = (event) => void (event.key === "Enter" && event.preventDefault());
  input.oninput();
  return element("div", {}, input, list);
}

// A button that closes its dialog first.
function leaving(text, action) {
  const button = element("button", { type: "button" }, text);
  button.onclick = ({ detail }) => detail < 2 && (button.closest("dialog").close(), action());
  return button;
}

function choose(title, explanation, body) {
  const closed = ask(title, explanation, "", body);
  body.closest("form").querySelector(".primary").remove();
  return closed;
}

export async function confirmDeletion(what, names, seen) {
  const explanation = "The recordings, edits and reports are deleted for good. Files that you added stay where they came from.";
  if (await ask(`Delete ${what}?`, explanation, "Delete")) change("delete", { names }, seen);
}

export function findPeople(seen) {
  const row = (person) => {
    const [latest] = person.exams;
    const all = `${nameOf(person)}, with ${count(person.exams.length, "examination")}`;
    return element(
      "div",
      { className: "person" },
      described(person),
      leaving("Open", () => change("open", { name: latest }, seen)),
      leaving("New visit", () => change("new", { step: "visit", after: latest }, seen)),
      leaving("Delete", () => confirmDeletion(all, person.exams, seen)),
    );
  };
  choose("People", "Open someone's last examination, or begin a new visit.", searchable(row));
}

async function makeNorms(seen) {
  const chosen = new Set(app.state.controls);
  const row = (person) => {
    const box = element("input", { type: "checkbox", checked: person.exams.some((name) => chosen.has(name)) });
    box.onchange = () => person.exams.forEach((name) => (box.checked ? chosen.add(name) : chosen.delete(name)));
    return element("label", { className: "person" }, box, described(person));
  };
  const explanation = "Tick the healthy people. Each muscle needs at least five, and eight or more give narrower limits.";
  if (!(await ask("Make reference values", explanation, "Make", searchable(row)))) return;
  app.busy++;
  try {
    const remarks = await request("make-norms", { names: [...chosen], exam: seen.exam });
    toast(["The reference values are made, and in use.", ...remarks].join(" "), remarks.length > 0);
  } catch (error) {
    complain(error);
  }
  app.busy--;
}

export function chooseNorms(seen) {
  const { norms, norms_name } = app.state;
  const load = async () => {
    const name = await browse("Reference values", "A CSV table with the columns measure, low and high.", "Use");
    if (name) act("norms", { name }, seen);
  };
  const clear = async () => {
    const explanation = "This visit and new ones are then compared with nothing. Earlier visits keep theirs.";
    if (await ask(`Stop using ${norms_name}?`, explanation, "Use none")) act("norms", { name: "" }, seen);
  };
  const choices = [leaving("Make them from healthy people examined here", () => makeNorms(seen)), leaving("Load a table", load)];
  if (norms) choices.push(leaving("Use none", clear));
  const inUse = norms ? `In use: ${norms_name}, with ${count(norms, "row")}.` : "None are in use.";
  const explanation = `${inUse} A change holds for this visit and for new ones.`;
  choose("Reference values", explanation, element("div", { className: "choices" }, ...choices));
}
