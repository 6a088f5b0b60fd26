/** Finds the stored key on which two tables' join can be estimated. */
import type { Key } from '../../../query/schema.js';
import type { Kernels } from '../../kernels/synopsis.js';
import type { Correction, Synopsis } from '../synopsis.js';
import { ParentSample } from './parent-sample.js';
import type { ColumnPair, Port } from './port.js';
import { bucketSizes, makePort } from './port.js';
import { joinSamples } from './sample-join.js';
import type { SampledTable } from './sampled-table.js';

const MOST_CACHED_LINKS = 10_000;

export interface Link {
  readonly ports: readonly [Port, Port];
  /** The selectivity of the equalities that the ports do not cover, times any correction of their buckets. */
  readonly factor: number;
  /** Set where one table's sample comes with the other's rows. `pairs` are all the equalities, the child's side first. */
  readonly parent?: { readonly sample: ParentSample; readonly childEnd: number; readonly pairs: readonly ColumnPair[] };
}

function covers(a: Key, b: Key, pairs: readonly ColumnPair[]): boolean {
  return a.columns.every((column, i) => pairs.some(([left, right]) => left === column && right === b.columns[i]));
}

export class Links {
  private readonly ports: readonly (readonly Port[])[];
  private readonly parents: readonly ParentSample[];
  private readonly known = new Map<string, Link>();

  constructor(
    private readonly synopsis: Synopsis,
    private readonly tables: readonly SampledTable[],
    private readonly kernels: Kernels,
  ) {
    const sizes = synopsis.domains.map(({ keys }) => bucketSizes(keys));
    this.ports = synopsis.tables.map(({ memberships }, table) =>
      memberships.map(({ domain, member, buckets, presence }) => {
        const key = synopsis.domains[domain].members[member];
        return makePort({ ...key, ...sizes[domain], domain, member, presence }, buckets, tables[table], kernels);
      }),
    );
    this.parents = (synopsis.parentJoins ?? []).map(
      (join, i) => new ParentSample(join, synopsis.parents[i], tables[join.child.table], kernels),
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

  private correctionFor([left, right]: readonly [Port, Port]): number {
    const { corrections = [] } = this.synopsis.domains[left.domain];
    const isOfPorts = ({ members }: Correction): boolean =>
      left.member !== right.member && members.includes(left.member) && members.includes(right.member);
    return corrections.find(isOfPorts)?.factor ?? 1;
  }

  /** The selectivity of the pairs that `ports` do not cover, among the rows that agree on those that they do. */
  private factorFor(a: number, b: number, pairs: readonly ColumnPair[], ports: readonly [Port, Port]): number {
    const measured = this.correlationFor(a, b, pairs, ports[0].columns.length);
    const correction = this.correctionFor(ports);
    const others = pairs.filter(([column]) => !(measured ?? ports[0]).columns.includes(column));
    let factor = measured ? Math.min(1, measured.selectivity / this.selectivityOf(ports)) : correction;
    for (const pair of others) factor *= this.selectivity(a, b, pair);
    if (others.length === 0 || this.synopsis.revision < 2) return factor;
    const rowsOnPorts = this.selectivityOf(ports) * this.tables[a].rows * this.tables[b].rows;
    const rows = joinSamples(this.tables[a], this.tables[b], pairs, factor * rowsOnPorts);
    return Math.min(correction, rows / (rowsOnPorts || 1));
  }

  private parentFor(a: number, b: number, pairs: readonly ColumnPair[]): Link['parent'] {
    for (const [childEnd, [from, to]] of [
      [a, b],
      [b, a],
    ].entries()) {
      const ordered = childEnd === 0 ? pairs : pairs.map(([left, right]): ColumnPair => [right, left]);
      const sample = this.parents.find(
        ({ join: { child, parent } }) => child.table === from && parent.table === to && covers(child, parent, ordered),
      );
      if (sample) return { sample, childEnd, pairs: ordered };
    }
    return undefined;
  }

  /** Every pair must be of one domain. */
  link(a: number, b: number, pairs: readonly ColumnPair[]): Link {
    const name = `${a} ${b} ${pairs
      .map((pair) => pair.join('\0'))
      .sort()
      .join('\0')}`;
    let link = this.known.get(name);
    if (!link) {
      const ports = this.portsFor(a, b, pairs);
      link = { ports, factor: this.factorFor(a, b, pairs, ports), parent: this.parentFor(a, b, pairs) };
      if (this.known.size >= MOST_CACHED_LINKS) this.known.clear();
      this.known.set(name, link);
    }
    return link;
  }
}

interface Measured {
  readonly columns: readonly string[];
  readonly selectivity: number;
}
