// The recent past of one series of values, by the source's counter.

export class Tape {
  end = 0; // one past the newest value
  start = Infinity; // the oldest that was ever written

  constructor(capacity) {
    this.values = new Float32Array(capacity).fill(NaN);
  }

  write(first, values) {
    const capacity = this.values.length;
    this.start = Math.min(this.start, first);
    for (let i = Math.max(this.end, first - capacity, this.start); i < first; i++)
      this.values[i % capacity] = NaN;
    for (let i = 0; i < values.length; i++) this.values[(first + i) % capacity] = values[i];
    this.end = first + values.length;
  }

  // NaN where nothing is held.
  read(from, to) {
    const capacity = this.values.length;
    const values = new Float32Array(to - from).fill(NaN);
    const stop = Math.min(to, this.end);
    for (let i = Math.max(from, this.start, this.end - capacity); i < stop;) {
      const piece = this.values.subarray(i % capacity, Math.min(capacity, (i % capacity) + stop - i));
      values.set(piece, i - from);
      i += piece.length;
    }
    return values;
  }

  copy() {
    return Object.assign(new Tape(0), this, { values: this.values.slice() });
  }
}
