// The canvases' colours. style.css has the same greys.

export const INK = {
  text: "#dfe7ef",
  dim: "#93a2b3",
  grid: "#1c2632",
  axis: "#33414f",
  trace: "#b4c2d0",
  residual: "#8494a6",
  unassigned: "#76869a",
  panel: "#0f151c",
  target: "#56b4e9",
  warning: "#f0b429",
  trigger: "#f0e442",
};

// Okabe and Ito's and Paul Tol's palettes for colour-blind readers, adapted to a dark ground.
// A unit's number stands beside its colour wherever there is room.
const PALETTE = [
  "#56b4e9",
  "#e69f00",
  "#1fbf92",
  "#e08bbb",
  "#f0e442",
  "#f2703a",
  "#8c8cf5",
  "#99ddff",
  "#bbcc33",
  "#ffaabb",
  "#3c8fd9",
  "#eedd88",
];

// Gives each unit the colour least used in its group, and lets it keep that.
export class Colours {
  #given = new Map();

  of(unit, group) {
    if (!this.#given.has(unit)) {
      const uses = PALETTE.map(() => 0);
      for (const given of this.#given.values()) if (given.group === group) uses[given.index] += 1;
      this.#given.set(unit, { group, index: uses.indexOf(Math.min(...uses)) });
    }
    return PALETTE[this.#given.get(unit).index];
  }

  release(unit) {
    this.#given.delete(unit);
  }
}
