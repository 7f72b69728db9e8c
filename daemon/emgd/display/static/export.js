// Write results: what to write, how far it has got, and the link to the report.

import { $, ask, complain, element, setText, toast } from "./dom.js";
import { request } from "./wire.js";

const POLL_MS = 300;
const FORMATS = { eaf: "EMGlab", openhdemg: "openhdemg", spikeinterface: "SpikeInterface" };

export class Exporter {
  #record = null; // the name of the one in view
  #awaited = new Set(); // the records whose export this page has seen running
  #timer;

  constructor() {
    $("stop-export").onclick = () => request(`stop-export?${this.#query}`, {}).catch(complain);
  }

  get #query() {
    return new URLSearchParams({ record: this.#record });
  }

  // Resolves to the formats that the user wants, or to null.
  async choose() {
    const boxes = Object.keys(FORMATS).map((value) => element("input", { type: "checkbox", value }));
    const labels = boxes.map((box) => element("label", {}, box, FORMATS[box.value]));
    const explanation =
      "The tables and the report go into the folder “edited”, beside the original results, " +
      "which stay as they are. Also write for:";
    const field = element("div", { className: "options" }, ...labels);
    if (!(await ask("Write the results with the edits", explanation, "Write", field))) return null;
    return boxes.filter(({ checked }) => checked).map(({ value }) => value);
  }

  async start(query, exports) {
    await request(`export?${query}`, { exports });
    this.#awaited.add(query.get("record"));
  }

  // Shows this record's export, which may have been started before a reload or in another tab.
  async watch(record) {
    if (record !== this.#record) $("report").hidden = $("exporting").hidden = true;
    this.#record = record;
    if (record === null) return;
    const { report, share, stopping, folder, error } = (await request(`export?${this.#query}`).catch(() => null)) ?? {};
    if (record !== this.#record) return;
    const running = share !== undefined;
    $("exporting").hidden = !running;
    $("export").hidden = running;
    $("exported").value = Math.max(share ?? 0, 0.05);
    $("stop-export").disabled = Boolean(stopping);
    Object.assign($("report"), { href: `report?${this.#query}`, hidden: running || !report });
    setText($("report"), report === "older" ? "Report, without the last edits" : "Report");
    clearTimeout(this.#timer);
    if (running) {
      this.#awaited.add(record);
      this.#timer = setTimeout(() => this.watch(this.#record), POLL_MS);
    } else if (this.#awaited.delete(record)) {
      toast(folder ? `Written to ${folder}` : (error ?? "The display stopped before the results were written."), !folder);
    }
  }
}
