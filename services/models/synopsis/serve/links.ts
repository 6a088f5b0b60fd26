/** Finds the stored key on which two tables' join can be estimated. */
import type { Key } from '../../../query/schema.js';
import type { Kernels } from '../../kernels/synopsis.js';
import type { Membership, Synopsis } from '../synopsis.js';
import type { SampledTable } from './sampled-table.js';

/** NULLs are spread over this many empty buckets, since additions to one sum cannot overlap. */
const NULL_BUCKETS = 16;

/** A domain, ready for the kernels. */
export interface BucketSizes {
  readonly keys: Float64Array;
  /** One over `keys`, or 0 where a bucket has none. */
  readonly perKey: Float64Array;
}

/** One table's side of a domain. */
export interface Port extends Membership, Key, BucketSizes {
  readonly id: number;
  /** By bucket: the mean rows of one key value, without filters. */
  readonly unfiltered: Float64Array;
}

/** A column of the first table and the column of the second that it equals. */
export type ColumnPair = readonly [string, string];

export interface Link {
  readonly ports: readonly [Port, Port];
  /** The selectivity of the equalities that the ports do not cover. */
  readonly factor: number;
}

function covers(a: Key, b: Key, pairs: readonly ColumnPair[]): boolean {
  return a.columns.every((column, i) => pairs.some(([left, right]) => left === column && right === b.columns[i]));
}

function withNullsSpread(stored: Uint16Array, size: number): Uint16Array {
  const buckets = stored.slice();
  for (let row = 0; row < buckets.length; row++) {
    // The native kernels index by bucket without a check.
    if (buckets[row] >= size) throw new RangeError('A bucket is out of range');
    buckets[row] ||= size - 1 - (row % NULL_BUCKETS);
  }
  return buckets;
}

export class Links {
  private readonly ports: readonly (readonly Port[])[];

  constructor(
    private readonly synopsis: Synopsis,
    private readonly tables: readonly SampledTable[],
    private readonly kernels: Kernels,
  ) {
    const sizes = synopsis.domains.map((domain) => {
      const keys = Float64Array.from([...domain.keys, ...new Array(NULL_BUCKETS).fill(0)]);
      return { keys, perKey: keys.map((count) => (count > 0 ? 1 / count : 0)) };
    });
    let id = 0;
    this.ports = synopsis.tables.map(({ memberships }, table) =>
      memberships.map((membership) => {
        const { domain, member } = membership;
        const unfiltered = new Float64Array(sizes[domain].keys.length);
        const buckets = withNullsSpread(membership.buckets, unfiltered.length);
        kernels.aggregate(unfiltered, sizes[domain].perKey, tables[table].weights, buckets);
        return {
          ...membership,
          ...synopsis.domains[domain].members[member],
          ...sizes[domain],
          id: id++,
          buckets,
          unfiltered,
        };
      }),
    );
  }

  /** The domain of one column by itself, or -1 for a column that no known join uses. */
  domainOf(table: number, column: string): number {
    return this.ports[table].find(({ columns }) => columns.length === 1 && columns[0] === column)?.domain ?? -1;
  }

  /** The widest stored key within the pairs; among equals, the one that makes the smaller join. */
  private portsFor(a: number, b: number, pairs: readonly ColumnPair[]): [Port, Port] {
    const found = this.ports[a].flatMap((left) =>
      this.ports[b]
        .filter((right) => right.domain === left.domain && covers(left, right, pairs))
        .map((right): [Port, Port] => [left, right]),
    );
    return found.sort(
      (x, y) => y[0].columns.length - x[0].columns.length || this.selectivityOf(x) - this.selectivityOf(y),
    )[0];
  }

  private selectivityOf([a, b]: readonly [Port, Port]): number {
    const pairs = this.tables[a.table].rows * this.tables[b.table].rows;
    return this.kernels.dot(a.keys, a.unfiltered, b.unfiltered) / (pairs || 1);
  }

  /** Of one equality between the whole tables. */
  selectivity(a: number, b: number, pair: ColumnPair): number {
    return this.selectivityOf(this.portsFor(a, b, [pair]));
  }

  /** The widest key within the pairs, and wider than `width`, whose join was measured. */
  private correlationFor(a: number, b: number, pairs: readonly ColumnPair[], width: number): Measured | undefined {
    let best: Measured | undefined;
    for (const { members, selectivities } of this.synopsis.correlations) {
      for (const [i, left] of members.entries()) {
        if (left.table !== a || left.columns.length <= (best?.columns.length ?? width)) continue;
        const j = members.findIndex((right) => right.table === b && covers(left, right, pairs));
        if (j >= 0) best = { columns: left.columns, selectivity: selectivities[i][j] };
      }
    }
    return best;
  }

  /** Every pair must be of one domain. */
  link(a: number, b: number, pairs: readonly ColumnPair[]): Link {
    const ports = this.portsFor(a, b, pairs);
    const measured = this.correlationFor(a, b, pairs, ports[0].columns.length);
    let factor = measured ? Math.min(1, measured.selectivity / this.selectivityOf(ports)) : 1;
    for (const pair of pairs) {
      if (!(measured ?? ports[0]).columns.includes(pair[0])) factor *= this.selectivity(a, b, pair);
    }
    return { ports, factor };
  }
}

interface Measured {
  readonly columns: readonly string[];
  readonly selectivity: number;
}
