/** A sparse matrix in compressed rows, which grows a row at a time and keeps its memory when cleared. */
export class Sparse {
  rows = 0;
  entries = 0;
  starts = new Int32Array(64);
  indexes = new Int32Array(256);
  values = new Float32Array(256);

  clear(): void {
    this.rows = 0;
    this.entries = 0;
  }

  add(index: number, value: number): void {
    if (this.entries === this.indexes.length) {
      this.indexes = copiedInto(new Int32Array(2 * this.entries), this.indexes);
      this.values = copiedInto(new Float32Array(2 * this.entries), this.values);
    }
    this.indexes[this.entries] = index;
    this.values[this.entries++] = value;
  }

  /** Closes the row that `add` was filling and returns its number. */
  endRow(): number {
    if (this.rows + 1 === this.starts.length) {
      this.starts = copiedInto(new Int32Array(2 * this.starts.length), this.starts);
    }
    this.starts[this.rows + 1] = this.entries;
    return this.rows++;
  }

  /** Adds this matrix times `dense`, which is `width` wide, to `out`. */
  multiply(dense: Float32Array, width: number, out: Float32Array = new Float32Array(this.rows * width)): Float32Array {
    for (let row = 0; row < this.rows; row++) {
      for (let entry = this.starts[row]; entry < this.starts[row + 1]; entry++) {
        addScaled(out, row * width, dense, this.indexes[entry] * width, this.values[entry], width);
      }
    }
    return out;
  }

  /** The transpose of this matrix, which has `columns` columns, times `dense`. */
  multiplyTransposed(dense: Float32Array, width: number, columns: number): Float32Array {
    const out = new Float32Array(columns * width);
    for (let row = 0; row < this.rows; row++) {
      for (let entry = this.starts[row]; entry < this.starts[row + 1]; entry++) {
        addScaled(out, this.indexes[entry] * width, dense, row * width, this.values[entry], width);
      }
    }
    return out;
  }
}

export function addScaled(
  out: Float32Array,
  outAt: number,
  source: Float32Array,
  sourceAt: number,
  factor: number,
  count: number,
): void {
  for (let i = 0; i < count; i++) out[outAt + i] += factor * source[sourceAt + i];
}

function copiedInto<T extends Int32Array | Float32Array>(larger: T, old: T): T {
  larger.set(old);
  return larger;
}
