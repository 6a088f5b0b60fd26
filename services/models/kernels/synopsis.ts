/** The synopsis's inner loops: their plain form here, and a native one in synopsis.c. */
import { loadAddon } from './addon.js';

/**
 * A range is: its column; the codes [first, last) whose rows pass; the codes a <= b <= c <= d; and two
 * shares. Unseen rows pass with the first share in [a, b), wholly in [b, c), and with the second in [c, d).
 */
export const RANGE_FIELDS = 9;

export interface Kernels {
  readonly name: string;
  /**
   * weights = own × (passes the ranges) + unseen × (share in them). An empty `own` stands for ones, and saves reading
   * them. `codes` is column after column. Returns the sum.
   */
  select(
    weights: Float32Array,
    own: Float32Array,
    unseen: Float32Array,
    codes: Uint16Array,
    ranges: Float32Array,
    rangeCount: number,
  ): number;
  /** Sums weights by bucket, times perKey. Each pair of `inputs`, a message and its buckets, scales the weights first. */
  aggregate(
    sums: Float64Array,
    perKey: Float64Array,
    weights: Float32Array,
    buckets: Uint16Array,
    ...inputs: (Float64Array | Uint16Array)[]
  ): void;
  multiply(product: Float64Array, a: Float64Array, b: Float64Array): void;
  /** The sum of a × b × c. */
  dot(a: Float64Array, b: Float64Array, c: Float64Array): number;
}

export const portableKernels: Kernels = {
  name: 'portable',

  select(weights, own, unseen, codes, ranges, rangeCount) {
    let sum = 0;
    for (let row = 0; row < weights.length; row++) {
      let itself = own.length < weights.length ? 1 : own[row];
      let others = unseen[row];
      for (let at = 0; at < rangeCount * RANGE_FIELDS; at += RANGE_FIELDS) {
        const code = codes[ranges[at] * weights.length + row];
        if (code < ranges[at + 1] || code >= ranges[at + 2]) itself = 0;
        if (code < ranges[at + 3] || code >= ranges[at + 6]) others = 0;
        else if (code < ranges[at + 4]) others *= ranges[at + 7];
        else if (code >= ranges[at + 5]) others *= ranges[at + 8];
      }
      weights[row] = itself + others;
      sum += weights[row];
    }
    return sum;
  },

  aggregate(sums, perKey, weights, buckets, ...inputs) {
    sums.fill(0);
    for (let row = 0; row < weights.length; row++) {
      let weight = weights[row];
      for (let i = 0; i < inputs.length; i += 2) weight *= inputs[i][inputs[i + 1][row]];
      sums[buckets[row]] += weight;
    }
    for (let bucket = 0; bucket < sums.length; bucket++) sums[bucket] *= perKey[bucket];
  },

  multiply(product, a, b) {
    for (let i = 0; i < product.length; i++) product[i] = a[i] * b[i];
  },

  dot(a, b, c) {
    let sum = 0;
    for (let i = 0; i < a.length; i++) sum += a[i] * b[i] * c[i];
    return sum;
  },
};

export function loadKernels(): Kernels {
  return loadAddon<Kernels>('synopsis') ?? portableKernels;
}
