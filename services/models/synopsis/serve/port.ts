/** A port is one table's side of a domain, ready for the kernels: where sums by bucket leave the table or reach it. */
import type { Key } from '../../../query/schema.js';
import type { Kernels } from '../../kernels/synopsis.js';
import type { SampledTable } from './sampled-table.js';

/** NULLs are spread over this many empty buckets, since additions to one sum cannot overlap. */
const NULL_BUCKETS = 16;
export const NO_ROWS = new Uint16Array();

/** A column of the first table and the column of the second that it equals. */
export type ColumnPair = readonly [string, string];

export interface BucketSizes {
  readonly keys: Float64Array;
  /** One over `keys`, or 0 where a bucket has none. */
  readonly perKey: Float64Array;
}

export interface PortKey extends Key, BucketSizes {
  readonly domain: number;
  readonly member: number;
  /** For each bucket, the share of its values that occur in the table. */
  readonly presence: Float32Array;
}

/** By bucket: its share of some weights' sum, and of the sum of their squares. */
export interface Distribution {
  readonly shares: Float64Array;
  readonly squaredShares: Float64Array;
}

export interface Port extends PortKey {
  readonly id: number;
  /** The bucket of each sampled row. */
  readonly buckets: Uint16Array;
  /** By bucket: the mean rows of one key value, without filters. */
  readonly unfiltered: Float64Array;
  /** Of the sampled rows' whole weights, and of the part that stands for unseen rows. */
  readonly all: Distribution;
  readonly unseen: Distribution;
  /** For a port of a parent sample, the same port on the parent's own sample. */
  readonly own?: Port;
}

let nextId = 0;

export function bucketSizes(stored: readonly number[]): BucketSizes {
  const keys = new Float64Array(stored.length + NULL_BUCKETS);
  keys.set(stored);
  return { keys, perKey: keys.map((count) => (count > 0 ? 1 / count : 0)) };
}

function distributionOf(weights: Float32Array, buckets: Uint16Array, size: number): Distribution {
  const [shares, squaredShares] = [new Float64Array(size), new Float64Array(size)];
  let [sum, squares] = [0, 0];
  for (let row = 0; row < buckets.length; row++) {
    const weight = weights[row];
    shares[buckets[row]] += weight;
    squaredShares[buckets[row]] += weight * weight;
    sum += weight;
    squares += weight * weight;
  }
  for (let bucket = 0; bucket < size; bucket++) {
    shares[bucket] /= sum || 1;
    squaredShares[bucket] /= squares || 1;
  }
  return { shares, squaredShares };
}

/** `stored` gives the bucket of each of `table`'s sampled rows, and 0 for NULL. */
export function makePort(key: PortKey, stored: Uint16Array, table: SampledTable, kernels: Kernels): Port {
  const size = key.keys.length;
  const buckets = new Uint16Array(table.size);
  const unfiltered = new Float64Array(size);
  for (let row = 0; row < buckets.length; row++) {
    // The native kernels index by bucket without a check.
    if (!(stored[row] < size)) throw new RangeError('A bucket is out of range');
    buckets[row] = stored[row] || size - 1 - (row % NULL_BUCKETS);
  }
  kernels.aggregate(unfiltered, key.perKey, NO_ROWS, table.weights, table.size, buckets);
  const [all, unseen] = [table.weights, table.synopsis.unseen].map((weights) => distributionOf(weights, buckets, size));
  return { ...key, id: nextId++, buckets, unfiltered, all, unseen };
}
