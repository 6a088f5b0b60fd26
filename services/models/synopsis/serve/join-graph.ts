/** Chooses, for any set of a block's tables, the tree along which sums are passed. */
import type { Block } from '../../../query/block.js';
import type { ColumnRef, TableSet } from '../../../query/query.js';
import type { Link, Links } from './links.js';
import type { ColumnPair, Port } from './port.js';

export interface Edge extends Link {
  /** Positions in the block; `ports` are theirs, in this order. */
  readonly ends: readonly [number, number];
  readonly set: TableSet;
  /** The block's classes that both tables have. */
  readonly classes: readonly number[];
}

export interface JoinTree {
  readonly edges: readonly Edge[];
  /** Edges that a parent sample serves. The two tables of each act as one, with the child's rows. */
  readonly merged: readonly Edge[];
  /** The selectivity of all the equalities that the edges' buckets do not cover. */
  readonly factor: number;
}

/** Tracks which tables have been connected so far. */
class Reach {
  private readonly sets: TableSet[] = [];

  /** False if they already were connected. */
  connect(pair: TableSet): boolean {
    let merged = pair;
    for (const set of this.sets) {
      if ((set & pair) === pair) return false;
      if (set & pair) merged |= set;
    }
    this.sets.push(merged);
    return true;
  }
}

/** The positions of the child and of the parent, for an edge with a parent sample. */
export function familyOf({ ends, parent }: Edge): [child: number, parent: number] {
  return parent?.childEnd === 0 ? [ends[0], ends[1]] : [ends[1], ends[0]];
}

/** A parent's rows can follow only one child's sample, and then it has no sample of its own for a grandparent. */
function mergeable(edges: readonly Edge[]): Edge[] {
  let [children, parents] = [0, 0];
  return edges.filter((edge) => {
    if (!edge.parent) return false;
    const [child, parent] = familyOf(edge).map((position) => 1 << position);
    if (parents & (child | parent) || children & parent) return false;
    children |= child;
    parents |= parent;
    return true;
  });
}

/** Nothing here depends on filters or on the order of tables, which keeps estimates a measure. */
export class JoinGraph {
  /** Widest keys first, as a join tree needs, then those with a parent sample, then the best-sampled tables. */
  private readonly edges: Edge[] = [];
  private readonly selectivities = new Map<string, number>();

  /** `order` lists the block's positions, best-sampled first. */
  constructor(
    private readonly block: Block,
    readonly order: readonly number[],
    private readonly links: Links,
  ) {
    for (const [i, a] of order.entries()) {
      for (const b of order.slice(i + 1)) {
        const classes = [...block.classes.keys()].filter((c) => this.memberOf(c, a) && this.memberOf(c, b));
        if (classes.length === 0) continue;
        const pairs = classes.map((c) => this.pairOf(c, a, b));
        const link = links.link(block.tables[a].table, block.tables[b].table, pairs);
        this.edges.push({ ...link, ends: [a, b], set: (1 << a) | (1 << b), classes });
      }
    }
    this.edges.sort((x, y) => y.classes.length - x.classes.length || Number(!!y.parent) - Number(!!x.parent));
  }

  /** How many of the block's tables join the table through this port. */
  neighboursAt(table: number, port: Port): number {
    return this.edges.filter(({ ends, ports }) => ports[ends.indexOf(table)] === port).length;
  }

  /** Whether the table, with any parents that it may be merged with, joins the others on three single columns or more, as the facts of a star do. */
  isHub(table: number): boolean {
    const parents = this.edges
      .filter((edge) => edge.parent && familyOf(edge)[0] === table)
      .map((edge) => familyOf(edge)[1]);
    const portsOf = (position: number): Port[] =>
      this.edges.flatMap(({ ends, ports }) => ports[ends.indexOf(position)] ?? []);
    return new Set([table, ...parents].flatMap(portsOf).filter(({ columns }) => columns.length === 1)).size >= 3;
  }

  memberOf(joinClass: number, table: number): ColumnRef | undefined {
    return this.block.classes[joinClass].find((member) => member.table === table);
  }

  private pairOf(joinClass: number, a: number, b: number): ColumnPair {
    return [this.memberOf(joinClass, a)?.column as string, this.memberOf(joinClass, b)?.column as string];
  }

  private selectivityOf(joinClass: number, { ends: [a, b] }: Edge): number {
    const key = `${joinClass} ${a} ${b}`;
    const { tables } = this.block;
    const selectivity =
      this.selectivities.get(key) ??
      this.links.selectivity(tables[a].table, tables[b].table, this.pairOf(joinClass, a, b));
    this.selectivities.set(key, selectivity);
    return selectivity;
  }

  treeOf(set: TableSet): JoinTree {
    const within = this.edges.filter((edge) => (edge.set & set) === edge.set);
    const reach = new Reach();
    const edges = within.filter((edge) => reach.connect(edge.set));
    const merged = mergeable(edges);
    const unmerged = merged.length > 0 ? edges.filter((edge) => !merged.includes(edge)) : edges;
    let factor = unmerged.reduce((product, edge) => product * edge.factor, 1);

    // An equality that closes a cycle is taken to be independent of the others.
    for (
      let c = 0;
      c < this.block.classes.length && edges.length < within.length && this.block.classes.length > 1;
      c++
    ) {
      const equal = new Reach();
      for (const edge of edges) if (edge.classes.includes(c)) equal.connect(edge.set);
      for (const edge of within)
        if (edge.classes.includes(c) && equal.connect(edge.set)) factor *= this.selectivityOf(c, edge);
    }
    return { edges: unmerged, merged, factor };
  }

  /** The one edge that carries every equality between two sets, if there is one. */
  bridge(left: TableSet, right: TableSet): Edge | undefined {
    const crossing = this.edges.filter((edge) => edge.set & left && edge.set & right);
    const [widest] = crossing;
    return crossing.every((edge) => edge.classes.every((c) => widest.classes.includes(c))) ? widest : undefined;
  }
}
