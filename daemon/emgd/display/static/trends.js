// Trends: the last minutes to 24 hours of a channel. The server keeps them, so they outlast a reload.

import { $, ask, complain, element, prose, remember, setOptions, setText, stepSelect, toast } from "./dom.js";
import { channelTitle, short, volts } from "./format.js";
import { describeMoment, drawTrends, timeText } from "./trend-plot.js";
import { request } from "./wire.js";

const SPANS_S = [120, 300, 900, 3600, 3 * 3600, 8 * 3600, 24 * 3600];
const ASK_EVERY_MS = 1000;
const MAX_LISTED = 200;
const LONGEST_MARK = 1000;

const button = (text, title, onclick, id = "") => element("button", { title, onclick, id }, text);

export class Trends {
  wish = { topics: [] };
  keys = [
    ["Earlier or later", { ArrowLeft: () => this.#pan(-0.5), ArrowRight: () => this.#pan(0.5) }],
    ["Shorter or longer", { "+": () => stepSelect($("trend-span"), -1), "-": () => stepSelect($("trend-span"), 1) }],
    [
      "Previous or next channel",
      { "[": () => stepSelect($("trend-channel"), -1), "]": () => stepSelect($("trend-channel"), 1) },
    ],
  ];
  #view = {};
  #channel;
  #part = 0;
  #toS = null; // the end of the plot, where it does not follow the latest moment
  #pointerX = null;
  #layout = null;
  #asked = { query: null, at: -Infinity, waiting: false };
  #fitSpan = false;

  // A recorded session has no `store`. `heard(view)` is called with each of the server's answers.
  constructor(store, heard = () => {}) {
    Object.assign(this, { store, heard });
    const select = (id, ariaLabel) => element("select", { id, ariaLabel });
    const actions = [
      button("Set baseline…", "Raise an alarm when the activity leaves its present level", () => this.#setBaseline()),
      button("Clear", "Stop watching this channel's baseline", () => this.#clearBaseline(), "trend-clear"),
      button("Mark…", "Note something at this moment", () => this.#mark()),
    ];
    const bar = element(
      "div",
      { className: "bar" },
      select("trend-channel", "Channel"),
      select("trend-span", "Time shown"),
      button("◀", "Earlier", () => this.#pan(-0.5)),
      button("▶", "Later", () => this.#pan(0.5)),
      button(store ? "Now" : "End", "Go to the latest moment", () => this.#endAt(null), "trend-now"),
      element("span", { id: "trend-baseline", className: "aside", role: "status" }),
      ...(store ? actions : []),
    );
    const canvas = element("canvas", { id: "trend-plot", role: "img", ariaLabel: "The channel's trends over time" });
    const notes = [element("div", { className: "bar" }, element("h2", {}, "Alarms and marks")), element("ol", { id: "trend-notes" })];
    $("trends").append(
      element("div", { className: "panel" }, bar, canvas, element("p", { id: "trend-reading" })),
      element("div", { className: "panel" }, ...notes),
    );
    setOptions(
      $("trend-span"),
      SPANS_S.map((s) => [s, s < 3600 ? `${s / 60} min` : `${s / 3600} h`]),
    );
    $("trend-span").value = 300;
    const kept = remember("trends", ["trend-channel", "trend-span"]);
    this.#channel = Number(kept["trend-channel"]) || 1;
    this.#fitSpan = !store && !kept["trend-span"];
    if (store) this.keys.push(["Mark this moment", { M: () => this.#mark() }]);
    $("trend-channel").onchange = () => (this.#channel = Number($("trend-channel").value));
    $("trend-span").onchange = () => (this.#fitSpan = false);
    canvas.onpointermove = canvas.onpointerleave = ({ type, offsetX }) => {
      this.#pointerX = type === "pointerleave" ? null : offsetX;
      this.#plot();
    };
    canvas.onclick = ({ offsetY }) => (this.#channel = this.#layout?.channelAt(offsetY) ?? this.#channel);
    new ResizeObserver(() => this.#plot()).observe(canvas);
  }

  get #spanS() {
    return Number($("trend-span").value);
  }

  receive() {}

  openPart(part) {
    [this.#part, this.#toS, this.#fitSpan] = [part, null, true];
  }

  // Asks the server when the user wants something else, and once a second.
  async draw() {
    const wanted = { channel: this.#channel, span_s: this.#spanS, part: this.#part };
    const query = String(new URLSearchParams(this.#toS ? { ...wanted, to_s: this.#toS } : wanted));
    const asked = this.#asked;
    const still = !this.store && this.#view.reading === false;
    if (asked.waiting || (query === asked.query && (still || performance.now() - asked.at < ASK_EVERY_MS))) return;
    Object.assign(asked, { query, at: performance.now(), waiting: true });
    const view = await request(`trends?${query}`).catch(this.store ? () => null : complain);
    asked.waiting = false;
    if (!view) return;
    // Another source has begun, and the place in the last one means nothing in it.
    if (view.began_s !== this.#view.began_s) this.#toS = null;
    this.#view = view;
    this.heard(view);
    this.#show();
  }

  #show() {
    const { labels = [], channel, baseline, notes = [], began_s, now_s } = this.#view;
    if (this.#fitSpan && labels.length) $("trend-span").value = SPANS_S.find((s) => s >= now_s - began_s) ?? SPANS_S.at(-1);
    setOptions(
      $("trend-channel"),
      labels.map((_, i) => [i + 1, channelTitle(labels, i + 1)]),
    );
    if (labels.length) $("trend-channel").value = this.#channel = Math.min(this.#channel, labels.length);
    $("trend-now").disabled = !this.#toS;
    if (this.store) $("trend-clear").hidden = !baseline;
    setText($("trend-baseline"), baseline ? baselineText(baseline) : channel && this.store ? "No baseline" : "");
    this.#list(notes.slice(-MAX_LISTED).reverse());
    this.#plot();
  }

  // An entry that stays is not built anew, or a click on it could be lost.
  #list(notes) {
    const known = new Map([...$("trend-notes").children].map((entry) => [entry.dataset.key, entry]));
    const entries = notes.map(({ from_s, to_s, text, kind, critical, channel }) => {
      const key = JSON.stringify([from_s, text]);
      const marked = kind === "mark" || kind === "restart";
      const entry = known.get(key) ?? element("li");
      if (!known.has(key)) {
        const go = () => {
          this.#channel = channel ?? this.#channel;
          this.#endAt(from_s + this.#spanS / 2);
        };
        const className = marked ? "marked" : critical ? "critical" : "";
        entry.dataset.key = key;
        entry.append(element("button", { onclick: go, className }, element("time"), ...(marked ? [text] : prose(text))));
      }
      const until = marked ? "" : to_s === this.#view.now_s && this.store ? " until now" : ` to ${timeText(to_s)}`;
      setText(entry.querySelector("time"), timeText(from_s) + until);
      return entry;
    });
    const listed = $("trend-notes").children;
    if (entries.length !== listed.length || entries.some((entry, i) => entry !== listed[i]))
      $("trend-notes").replaceChildren(...entries);
  }

  #plot() {
    this.#layout = drawTrends($("trend-plot"), this.#view, this.#pointerX);
    const timeS = this.#pointerX === null ? null : this.#layout?.timeAt(this.#pointerX);
    setText($("trend-reading"), this.#view.labels ? describeMoment(this.#view, timeS) : "No signal has come yet.");
  }

  #pan(spans) {
    if (this.#view.labels) this.#endAt((this.#toS ?? this.#view.now_s) + spans * this.#spanS);
  }

  #endAt(timeS) {
    const { began_s, now_s } = this.#view;
    const earliest = Math.max(began_s, now_s - SPANS_S.at(-1)) + this.#spanS;
    this.#toS = timeS && Math.max(timeS, earliest) < now_s ? Math.max(timeS, earliest) : null;
  }

  #send(body, run, done) {
    request("control", { ...body, run }).then(() => toast(done), complain);
  }

  async #setBaseline() {
    const { run, channel, labels } = this.#view;
    if (!labels) return toast("A baseline needs some seconds of signal.", true);
    const options = (ariaLabel, ...texts) => element("select", { ariaLabel }, ...texts.map((text) => new Option(text)));
    const which = options("Channels", channelTitle(labels, channel), "All channels");
    const state = options(
      "The muscle",
      "At rest: alarm as soon as it discharges",
      "Active: alarm when it stays above or below",
    );
    const factor = element("input", { type: "number", min: 1.2, max: 100, step: 0.1, value: 2, required: true });
    const limit = element("label", {}, "By a factor of", factor);
    const body = element("div", { className: "baseline" }, labels.length > 1 ? which : null, state, limit);
    if (!(await ask("Set a baseline", "It is the usual activity of the last 10 s.", "Set", body))) return;
    const channels = which.selectedIndex ? labels.map((_, i) => i + 1) : [channel];
    const baseline = { op: "baseline", channels, resting: !state.selectedIndex, factor: Number(factor.value) };
    this.#send(baseline, run, "The baseline is set.");
  }

  #clearBaseline() {
    this.#send({ op: "baseline", channels: [this.#view.channel] }, this.#view.run, "The baseline is cleared.");
  }

  async #mark() {
    const { run } = this.store;
    const field = element("input", { maxLength: LONGEST_MARK, required: true });
    if (await ask("Mark", "It is placed when you press Mark, and kept in the recording if there is one.", "Mark", field))
      this.#send({ op: "mark", text: field.value }, run, "Marked.");
  }
}

function baselineText({ activity_uv: uv, resting, factor }) {
  if (resting) return `Resting at ${volts(uv)}: alarm on a discharge`;
  return `Baseline ${volts(uv)}: alarm outside ${short(uv / factor)} to ${short(uv * factor)} µV`;
}
