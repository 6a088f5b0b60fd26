/** The inner loops of exact counting: their plain form here, and a native one in exact.c. */
import { loadAddon } from './addon.js';

/** The most columns that one call of `select` takes. */
export const MOST_RANGES = 62;

export interface ExactKernels {
  readonly name: string;
  /** Lists the rows whose code in each column is in its range, a first code and a length in `bounds`. Returns how many. */
  select(out: Uint32Array, bounds: Uint32Array, ...columns: Uint32Array[]): number;
  /** How many of the rows have each key. */
  count(counts: Uint32Array, rows: Uint32Array, ofRow: Uint32Array): void;
  /** For each of the rows, the sum of another table at the number that the row's key has there. */
  spread(out: Float64Array, rows: Uint32Array, ofRow: Uint32Array, numbers: Uint32Array, sums: Float64Array): void;
}

export const portableExactKernels: ExactKernels = {
  name: 'portable',

  select(out, bounds, ...columns) {
    let length = out.length;
    for (let row = 0; row < length; row++) out[row] = row;
    for (const [range, codes] of columns.entries()) {
      const start = bounds[2 * range];
      const end = start + bounds[2 * range + 1];
      let kept = 0;
      for (let i = 0; i < length; i++) {
        const row = out[i];
        out[kept] = row;
        // Both differences are negative only inside the range, and no branch can be mispredicted.
        kept += ((start - 1 - codes[row]) & (codes[row] - end)) >>> 31;
      }
      length = kept;
    }
    return length;
  },

  count(counts, rows, ofRow) {
    counts.fill(0);
    for (let i = 0; i < rows.length; i++) counts[ofRow[rows[i]]]++;
  },

  spread(out, rows, ofRow, numbers, sums) {
    for (let i = 0; i < rows.length; i++) out[i] = sums[numbers[ofRow[rows[i]]]];
  },
};

let loaded: ExactKernels | undefined;

export function exactKernels(): ExactKernels {
  loaded ??= loadAddon<ExactKernels>('exact') ?? portableExactKernels;
  return loaded;
}
