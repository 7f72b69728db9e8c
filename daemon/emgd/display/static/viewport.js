// The stretch of a record that the review shows: moving it, zooming it, and fetching its samples.

import { $, setOptions, stepSelect } from "./dom.js";
import { duration } from "./format.js";
import { DIVISIONS, sampleAt } from "./trace.js";

const SWEEPS_MS = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]; // a division
const SPARE = 0.2; // of the stretch is fetched to each side, so that a drag does not run out at once
const DRAG_PX = 4;
const WHEEL_NOTCH = 60; // a touchpad sends many small steps

export class Viewport {
  from = 0;
  stretch = null; // {signal, residual}
  #fetching = false;
  #wanted = false;

  // `fetch(start, stop)` resolves to a stretch, or to null after it has told the user why not.
  constructor(fetch, changed) {
    Object.assign(this, { fetch, changed });
    setOptions(
      $("sweep"),
      SWEEPS_MS.map((ms) => [ms, `${duration(ms)}/div`]),
    );
    $("sweep").value = 20;
    $("sweep").onchange = () => this.#zoomAbout(this.pivot ?? 0.5);
    $("position").oninput = () => this.moveTo(Number($("position").value));
    let turned = 0;
    $("trace").addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        if (Math.abs(event.deltaX) > Math.abs(event.deltaY))
          return this.pan(event.deltaX / $("trace").clientWidth);
        turned += event.deltaMode ? Math.sign(event.deltaY) * WHEEL_NOTCH : event.deltaY;
        if (Math.abs(turned) < WHEEL_NOTCH) return;
        this.zoom(Math.sign(turned), sampleAt($("trace"), this, event.offsetX));
        turned = 0;
      },
      { passive: false },
    );
  }

  get to() {
    return this.from + this.length;
  }

  open(rateHz, total, keepPlace) {
    Object.assign(this, { rateHz, total, stretch: null, length: this.#sweepLength(rateHz) });
    this.moveTo(keepPlace ? this.from : 0);
  }

  #sweepLength(rateHz) {
    return ($("sweep").value * DIVISIONS * rateHz) / 1000;
  }

  // `about` is a sample that stays where it is on the screen.
  zoom(by, about) {
    const share = (about - this.from) / this.length;
    this.pivot = share >= 0 && share <= 1 ? share : 0.5;
    stepSelect($("sweep"), by);
    this.pivot = null;
  }

  #zoomAbout(share) {
    const fixed = this.from + share * this.length;
    this.length = this.#sweepLength(this.rateHz);
    this.moveTo(fixed - share * this.length);
  }

  pan(screens) {
    this.moveTo(this.from + screens * this.length);
  }

  centre(sample) {
    this.moveTo(sample - this.length / 2);
  }

  moveTo(from) {
    const last = Math.max(0, this.total - this.length);
    this.from = Math.max(0, Math.min(last, from));
    Object.assign($("position"), { max: Math.ceil(last), value: this.from });
    this.changed();
    this.refresh();
  }

  // One request at a time: those that a drag outruns are never made.
  async refresh() {
    this.#wanted = true;
    if (this.#fetching) return;
    this.#fetching = true;
    while (this.#wanted) {
      this.#wanted = false;
      this.stretch = await this.fetch(
        Math.floor(this.from - SPARE * this.length),
        Math.ceil(this.to + SPARE * this.length),
      );
      this.changed();
    }
    this.#fetching = false;
  }

  // A drag moves the view, unless `grab(sample)` returns a {move, drop} that takes it. A click is a `pick`.
  listen(grab, pick) {
    const canvas = $("trace");
    canvas.onpointerdown = (down) => {
      const start = { from: this.from, to: this.to };
      const at = (event) => sampleAt(canvas, start, event.offsetX);
      const held = grab(at(down));
      let dragged = false;
      canvas.setPointerCapture(down.pointerId);
      canvas.onpointermove = (event) => {
        dragged ||= Math.abs(event.offsetX - down.offsetX) > DRAG_PX;
        if (!dragged) return;
        held ? held.move(at(event) - at(down)) : this.moveTo(start.from - (at(event) - at(down)));
      };
      canvas.onpointerup = canvas.onpointercancel = (event) => {
        canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
        if (event.type === "pointercancel") held?.move(0);
        else dragged ? held?.drop() : pick(at(event));
      };
    };
  }
}
