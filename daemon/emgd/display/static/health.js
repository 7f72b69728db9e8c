// Whether what the page shows is live, and the alarms in force.

import { $, element, prose, setProse, setText } from "./dom.js";
import { count, fixed, short } from "./format.js";

const SILENT_MS = 1500; // the status comes every second
const STALLED_MS = 1000; // while it decomposes, rates come many times a second
const MAX_LAG_S = 0.5;
const MAX_SHOWN = 3; // kinds of alarm; the rest are a click away

// Returns [state, headline, what to do].
export function judge(link, store, now) {
  const { status } = store;
  if (now - link.heardAt > SILENT_MS) {
    if (now < SILENT_MS) return ["connecting", "Connecting", ""];
    const remedy = link.refused
      ? "It was started again with a new token. Open the address that it printed."
      : "Check that emgd is still running in its terminal. This page reconnects by itself.";
    return ["offline", "No connection to the display", remedy];
  }
  if (status?.detail === "stopped") {
    return [
      "ended",
      "The signal has ended",
      "The recording has played to its end, or the daemon was stopped. This page follows the next one.",
    ];
  }
  if (store.waitedMs > STALLED_MS && now - store.heardAt < store.waitedMs + SILENT_MS) {
    return [
      "waiting",
      "The display cannot keep up",
      "Close other programs, or open this page on another machine.",
    ];
  }
  if (now - store.heardAt > SILENT_MS || !status) {
    if (!status && store.ownDaemon)
      return ["connecting", "Starting", "This takes a few seconds, or some minutes the very first time."];
    if (now < 2 * SILENT_MS && !status) return ["connecting", "Connecting", ""];
    const remedy = `Nothing comes from ${store.endpoint}. Start \`emgd run\`; this page reconnects by itself.`;
    return ["offline", "The daemon does not answer", store.ownDaemon ? "This page reconnects by itself." : remedy];
  }
  if (status.state !== "running") return ["waiting", "Waiting for data", status.detail];
  if (now - store.advancedAt > (status.decomposing ? STALLED_MS : SILENT_MS))
    return ["waiting", "No data", "No new samples arrive. Check the board and its cable."];
  return ["live", "Live", ""];
}

let closed = null; // the notice that the user has closed, until the state changes

// Returns whether data are arriving. A view that is `frozen` or lags is not called live even so.
export function showHealth(link, store, frozen) {
  const [state, headline, remedy] = judge(link, store, performance.now());
  document.body.dataset.state = state;
  const lagS = store.status?.lag_s;
  const live = frozen ? "Frozen" : lagS > MAX_LAG_S ? `${fixed(lagS, 1)} s behind` : "Live";
  const replay = store.status?.source?.startsWith("replay of");
  $("state").classList.toggle("behind", live !== "Live" || replay);
  const names = { live: replay && !frozen ? "Replay" : live, waiting: "No data", ended: "Ended", offline: "Offline", connecting: "Connecting" };
  setText($("state"), names[state]);
  document.body.classList.toggle("frozen", frozen);
  if (headline !== closed) closed = null;
  $("veil").hidden = state === "live" || headline === closed;
  $("veil-close").onclick = () => (closed = headline);
  setText($("veil-headline"), headline);
  setProse($("veil-remedy"), remedy);
  const heard = state === "live" || state === "waiting";
  setText($("source"), heard ? describe(store.status) : "");
  $("recording").hidden = !(heard && store.status.recording);
  showVerdict(state === "live" ? (store.status.verdicts ?? []) : []);
  showAlarms(heard ? store.shownAlarms : []);
  return state === "live";
}

function describe({ source, rate_hz, labels, latency_ms, lost_samples }) {
  return [
    source,
    rate_hz && `${count(labels.length, "channel")} at ${short(rate_hz / 1000, 6)} kHz`,
    latency_ms != null && `latency ${fixed(latency_ms, 1)} ms`,
    lost_samples && `${count(lost_samples, "sample")} lost`,
  ]
    .filter(Boolean)
    .join("  ·  ");
}

const WORST_FIRST = ["failed", "partial", "learning", "complete", "empty"];

// One line: the worst group's verdict. The others' are in its tooltip.
function showVerdict(verdicts) {
  const line = $("verdict");
  const rank = ({ verdict }) => WORST_FIRST.indexOf(verdict);
  const [worst] = [...verdicts].sort((a, b) => rank(a) - rank(b));
  line.hidden = !worst;
  if (!worst) return;
  const alike = verdicts.filter(({ verdict }) => verdict === worst.verdict).length;
  const who = verdicts.length === 1 ? "Decomposition" : `Group ${worst.group}`;
  line.dataset.verdict = worst.verdict;
  setText(line.firstElementChild, `${who}${alike > 1 ? ` and ${alike - 1} more` : ""}: ${worst.verdict}.`);
  setProse(line.lastElementChild, `${worst.message} ${worst.remedy}`);
  line.title = verdicts.map((v) => `Group ${v.group}: ${v.verdict}. ${v.message} ${v.remedy}`.replaceAll("`", "")).join("\n");
}

let shown = "";
let unfolded = false;

// One line a kind, so that hum on 32 channels does not push the trace off the screen.
function showAlarms(alarms) {
  alarms.sort((a, b) => (b.severity === "critical") - (a.severity === "critical"));
  const signature = JSON.stringify([unfolded, alarms.map(({ message, remedy }) => [message, remedy])]);
  if (signature === shown) return;
  shown = signature;
  const firsts = alarms.filter((alarm, i) => alarms.findIndex(({ kind }) => kind === alarm.kind) === i);
  const listed = unfolded ? alarms : firsts.slice(0, MAX_SHOWN);
  const lines = listed.map(({ kind, severity, message, remedy }) => {
    const line = element(
      "div",
      { className: severity === "critical" ? "alarm critical" : "alarm" },
      element("strong", {}, ...prose(message)),
      " ",
      ...prose(remedy),
    );
    line.dataset.kind = kind;
    return line;
  });
  const more = alarms.length - listed.length;
  if (more || (unfolded && alarms.length > 1)) {
    lines[0].prepend(
      element("button", { onclick: () => (unfolded = !unfolded) }, more ? `${more} more` : "Fewer"),
    );
  }
  $("alarms").replaceChildren(...lines);
}
