/** The synopsis's inner loops: their plain form here, and a native one in synopsis.c. */
import { loadAddon } from './addon.js';

/**
 * A range is: its column; the codes [first, last) whose rows pass; the codes a <= b <= c <= d; and two
 * shares. Unseen rows pass with the first share in [a, b), wholly in [b, c), and with the second in [c, d).
 */
export const RANGE_FIELDS = 9;
/** Smaller weights count as none, since denormal numbers would slow every later step. */
const LEAST_WEIGHT = 1e-30;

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
  /** Scales each row's two shares by those of its code. */
  filter(
    own: Float32Array,
    unseen: Float32Array,
    codes: Uint16Array,
    ownByCode: Float32Array,
    unseenByCode: Float32Array,
  ): void;
  /** Sums the weights of `count` listed rows by bucket, times perKey. Empty `rows` stand for 0, 1, 2 and so on. */
  aggregate(
    sums: Float64Array,
    perKey: Float64Array,
    rows: Uint16Array,
    weights: Float32Array,
    count: number,
    buckets: Uint16Array,
  ): void;
  /** Like `aggregate` for all the rows, each first scaled by the value of its bucket in another key. */
  forward(
    sums: Float64Array,
    perKey: Float64Array,
    weights: Float32Array,
    buckets: Uint16Array,
    inputBuckets: Uint16Array,
    values: Float64Array,
  ): void;
  /**
   * Scales the weight of each of `count` listed rows by its bucket's value, and keeps the rows that still weigh
   * something. Returns how many. `totals` gets the sum of their weights, and of their squares.
   */
  weigh(
    totals: Float64Array,
    keptRows: Uint16Array,
    keptWeights: Float32Array,
    rows: Uint16Array,
    weights: Float32Array,
    count: number,
    buckets: Uint16Array,
    values: Float64Array,
  ): number;
  /** `totals` gets the sums of mass × value, of squaredMass × value², and of the mass whose value is above 0. */
  moments(totals: Float64Array, mass: Float64Array, squaredMass: Float64Array, values: Float64Array): void;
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

  filter(own, unseen, codes, ownByCode, unseenByCode) {
    for (let row = 0; row < own.length; row++) {
      own[row] *= ownByCode[codes[row]];
      unseen[row] *= unseenByCode[codes[row]];
    }
  },

  aggregate(sums, perKey, rows, weights, count, buckets) {
    sums.fill(0);
    for (let i = 0; i < count; i++) sums[buckets[rows.length < count ? i : rows[i]]] += weights[i];
    for (let bucket = 0; bucket < sums.length; bucket++) sums[bucket] *= perKey[bucket];
  },

  forward(sums, perKey, weights, buckets, inputBuckets, values) {
    sums.fill(0);
    for (let row = 0; row < weights.length; row++) sums[buckets[row]] += weights[row] * values[inputBuckets[row]];
    for (let bucket = 0; bucket < sums.length; bucket++) sums[bucket] *= perKey[bucket];
  },

  weigh(totals, keptRows, keptWeights, rows, weights, count, buckets, values) {
    let [kept, sum, squares] = [0, 0, 0];
    for (let i = 0; i < count; i++) {
      const weight = Math.fround(weights[i] * values[buckets[rows[i]]]);
      if (!(weight > LEAST_WEIGHT)) continue;
      keptRows[kept] = rows[i];
      keptWeights[kept++] = weight;
      sum += weight;
      squares += weight * weight;
    }
    totals.set([sum, squares]);
    return kept;
  },

  moments(totals, mass, squaredMass, values) {
    totals.fill(0);
    for (let i = 0; i < mass.length; i++) {
      totals[0] += mass[i] * values[i];
      totals[1] += squaredMass[i] * values[i] * values[i];
      if (values[i] > 0) totals[2] += mass[i];
    }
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
