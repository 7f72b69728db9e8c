// The app's page. It holds nothing that the server does not, so a reload loses nothing.

import { clearFields, hasUnsaved, saveFields, showFields } from "./app-fields.js";
import { act, app, change, onPress, poll } from "./app-link.js";
import { chooseNorms, confirmDeletion, findPeople } from "./app-people.js";
import { printInstead } from "./app-print.js";
import { browse, chooseDevice, chooseRecording } from "./choose.js";
import { $, ask, element, setOptions, setPressed, setText } from "./dom.js";
import { count, fixed } from "./format.js";

const TABS = ["signal", "review", "findings", "report", "patient"];
// Settings of the simulator. A null takes one away.
const STILL = { effort: null, profile: null, sites: null, site_s: null };
const EFFORTS = {
  "Slight effort": {},
  "Slight effort, the needle moving on": { sites: 12, site_s: 10 },
  "At rest": { effort: 0 },
  "Effort rising to strong": { effort: 1, profile: "ramp" },
};

const tab = () => TABS.find((name) => location.hash === `#/${name}`) ?? "signal";
let wasOffline = false;

// Loads a frame anew only when what it shows has changed.
function load(id, address, version) {
  if ($(id).dataset.version === version) return;
  $(id).dataset.version = version;
  $(id).contentWindow.location.replace(address);
}

// Rebuilds a list only when it has changed, or a click could land between two builds.
function fill(node, items, build) {
  if (node.dataset.signature === JSON.stringify(items)) return;
  node.dataset.signature = JSON.stringify(items);
  node.replaceChildren(...items.map(build));
}

function button(text, action, properties = {}) {
  const node = element("button", properties, text);
  onPress(node, action);
  return node;
}

function show() {
  showNotices();
  if (!app.state) return;
  const { state, seen, offline } = app;
  showFields();
  if (wasOffline !== (wasOffline = Boolean(offline)) && !offline) saveFields();
  showSource();
  showSites();
  showStage();
  setText($("norms"), `Reference values: ${state.norms ? `${state.norms_name}, ${count(state.norms, "row")}` : "none"}`);
  setOptions($("exams"), state.exams);
  if (seen.exam) $("exams").value = seen.exam;
  setText($("saved"), `Saved as it happens, in ${state.folder}`);
  for (const id of ["device", "move", "effort", "exams", "delete", "people", "next-muscle", "next-person"])
    $(id).disabled = Boolean(state.taking_s);
  $("other-side").disabled = Boolean(state.taking_s) || !state.other_side;
}

// Each is its text, then its button's text, its action and what that needs.
function showNotices() {
  const { problems = [], missing = [], norms, norms_name, norms_differ, report, working } = app.state ?? {};
  const notices = [...(app.offline ? [[app.offline]] : []), ...problems.map((text) => [text, "Close", "dismiss"])];
  for (const [name, title, place] of missing)
    notices.push([`The recording of ${title} has gone or changed (${place}). The report is kept as it was.`, "Point to it", "point", name]);
  if (tab() === "report" && report === "earlier" && !missing.length && !working)
    notices.push(["An earlier emgd made this report. It stays as it is until you change something.", "Make it anew", "remake"]);
  if (["report", "patient"].includes(tab()) && norms && norms_differ)
    notices.push([`This examination does not use the present reference values, ${norms_name}.`, "Use them", "apply-norms"]);
  fill($("alarms"), notices, ([text, verb, action, name]) => {
    const press = async (seen) => {
      const file = action === "point" && (await browse("Point to the recording", "It is checked, and copied in.", "Use"));
      if (file !== null) act(action, file ? { name, file } : {}, seen);
    };
    return element("div", { className: "alarm" }, verb && button(verb, press), text);
  });
}

function simulation() {
  const [scheme, ...settings] = (app.state.source?.device ?? "").split(/[:,]/);
  return scheme.toLowerCase() === "sim" ? Object.fromEntries(settings.filter(Boolean).map((each) => each.split("="))) : null;
}

function simulate(changes, seen) {
  const settings = Object.entries({ ...simulation(), ...changes }).filter(([, value]) => value !== null);
  connect({ ...app.state.source, device: `sim:${settings.map((each) => each.join("="))}` }, seen);
}

function showSource() {
  const { source, running, detail } = app.state;
  const scene = simulation();
  const name = scene ? `A simulated ${scene.muscle ?? "healthy"} muscle` : source && (source.device || `Playing ${source.file}`);
  setText($("source"), !source ? "None" : running ? name : `${name}: ${detail || "starting"}`);
  $("disconnect").hidden = !source;
  $("move").hidden = $("effort").hidden = !scene;
  const fits = (settings) => Object.keys(STILL).every((key) => String(settings[key]) === String(scene[key]));
  if (scene && !app.busy) $("effort").value = Object.keys(EFFORTS).find((key) => fits(EFFORTS[key])) ?? "";
}

function showSites() {
  const { sites, enough, taking_s, live_mups, live_sites, running, working } = app.state;
  const total = sites.reduce((sum, { mups }) => sum + (mups ?? 0), 0);
  $("take").disabled = Boolean(app.offline) || !app.seen.exam || !(running || taking_s);
  $("take").classList.toggle("taking", Boolean(taking_s));
  setText($("take"), taking_s ? `Stop  ·  ${fixed(taking_s)} s` : "Record");
  const where = live_sites > 1 ? `at ${live_sites} new sites` : "here";
  const more = taking_s ? `, and ${live_mups} ${where}` : total >= enough ? ": enough" : "";
  setText($("count"), `${total} of ${enough} MUPs${more}`);
  Object.assign($("progress"), { max: enough, value: total + (taking_s ? live_mups : 0) });
  const rows = sites.map((site) => [site, site.mups !== null ? count(site.mups, "MUP") : working ? "…" : "left out"]);
  fill($("sites"), rows, ([{ name, title, number, signal }, text]) => {
    const remove = async (seen) => {
      const own = app.state.sites.filter((site) => site.name === name);
      const what = own.length > 1 ? `Its ${own.length} sites leave` : "It leaves";
      if (await ask(`Remove ${title}?`, `${what} the examination. Its files are kept.`, "Remove")) act("remove", { name }, seen);
    };
    const label = [number, title, signal].filter(Boolean).join(" · ");
    const cross = button("×", remove, { ariaLabel: `Remove ${title}`, title: "Remove" });
    return element("li", {}, element("span", { title: label }, label), element("span", {}, text), cross);
  });
}

function hintFor(name) {
  const { source, sites, report, working, missing } = app.state;
  const done = sites.some(({ number, name }) => number && !missing.some(([lost]) => lost === name));
  const none = working && sites.length ? "Working on the sites." : "There is no site yet.";
  if (!app.seen.exam && name !== "signal" && name !== "findings") return "Opening.";
  if (name === "signal" && !source)
    return "Name the person and the muscle. Choose a device, press Record, and move the needle from site to site. Or add files.";
  return (name === "review" && !done) || (name === "report" && !report) ? none : "";
}

function showStage() {
  const { exam, sites, missing, working, reports, report } = app.state;
  const shown = tab();
  const hint = hintFor(shown);
  setText($("hint"), hint);
  for (const name of TABS) {
    setPressed($(`to-${name}`), name === shown);
    $(name).hidden = name !== shown || Boolean(hint);
  }
  setText($("working"), working && sites.length ? "Updating the count and the reports" : app.busy ? "Working" : "");
  $("print").hidden = $("report").hidden && $("patient").hidden;
  $("print").disabled = working;
  if (app.offline) return;
  const own = new URLSearchParams({ exam });
  // The report is loaded even while it is hidden, for the browser's own Print.
  load("report", report ? `report?${own}` : "about:blank", `${exam} ${report && reports}`);
  if (shown !== "review" && !$("review").dataset.version?.includes(exam)) load("review", "about:blank", exam);
  if (shown !== "patient") load("patient", "about:blank", "");
  if (hint) return;
  if (shown === "signal") load("signal", "live/", "once");
  if (shown === "review") load("review", "review/", JSON.stringify([exam, missing, sites.filter(({ number }) => number).map(({ number, name }) => [number, name])]));
  if (shown === "patient") load("patient", `patient?${own}`, `${exam} ${reports}`);
}

function connect(choice, seen) {
  location.hash = "#/signal";
  act("connect", choice, seen);
}

function begin(step, seen) {
  saveFields();
  clearFields(step === "person" ? ["muscle", "subject", "age", "recorded", "conclusion"] : ["muscle"]);
  change("new", { step }, seen);
  if (step !== "side") $(step === "person" ? "subject" : "muscle").focus();
}

const printedFrame = () => $(tab() === "patient" ? "patient" : "report");

onPress($("device"), async (seen) => {
  const choice = await chooseDevice();
  if (choice) connect(choice, seen);
});
onPress($("file"), async (seen) => {
  const [action, choice] = (await chooseRecording()) ?? [];
  if (action) action === "connect" ? connect(choice, seen) : act(action, choice, seen);
});
onPress($("move"), (seen) => simulate({ seed: Number(simulation().seed ?? 0) + 1 }, seen));
onPress($("disconnect"), () => act("disconnect"));
onPress($("take"), () => (app.state.taking_s ? act("stop", { take: app.state.take }) : act("start")));
onPress($("other-side"), (seen) => begin("side", seen));
onPress($("next-muscle"), (seen) => begin("muscle", seen));
onPress($("next-person"), (seen) => begin("person", seen));
onPress($("people"), (seen) => (saveFields(), findPeople(seen)));
onPress($("norms"), chooseNorms);
onPress($("delete"), (seen) => {
  const { muscle, subject, exam } = app.state;
  confirmDeletion(`the examination of ${[muscle || "this muscle", subject].filter(Boolean).join(", ")}`, [exam], seen);
});
onPress($("print"), () => printedFrame().contentWindow.print());
setOptions($("effort"), Object.keys(EFFORTS).map((name) => [name, name]));
$("effort").onchange = () => simulate({ ...STILL, ...EFFORTS[$("effort").value] });
$("exams").onchange = () => (saveFields(), change("open", { name: $("exams").value }));
for (const name of TABS) $(`to-${name}`).onclick = () => (location.hash = `#/${name}`);
printInstead(() => {
  if (app.state?.working) return "The report is being updated. Print it when that is done.";
  return printedFrame().contentDocument?.querySelector("main, h1") ? printedFrame() : "There is no report yet.";
});
addEventListener("hashchange", show);
addEventListener("beforeunload", (event) => hasUnsaved() && event.preventDefault());
app.onchange = show;
poll();
