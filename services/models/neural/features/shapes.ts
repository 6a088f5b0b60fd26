/** Join shapes: a block without its filters. A shape's size is the scale of its selectivities. */
import type { Block } from '../../../query/block.js';
import type { TableSet } from '../../../query/query.js';
import { allTables, lowestTable, tablesIn } from '../../../query/query.js';
import { firstComponent, neighboursOf, tablesOfClass } from '../../../query/subplans.js';

function mix(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x7feb352d);
  const second = Math.imul(first ^ (first >>> 15), 0x846ca68b);
  return second ^ (second >>> 16);
}

function hashName(table: number, column: string): number {
  let hash = mix(table + 1);
  for (let i = 0; i < column.length; i++) hash = mix(hash + column.charCodeAt(i));
  return hash;
}

/** The shapes of one block's sub-plans. */
export class BlockShapes {
  private readonly classes: readonly { readonly tables: TableSet; readonly members: readonly [number, number][] }[];
  private readonly neighbours: readonly TableSet[];
  private readonly colours: Int32Array;
  private readonly sizes = new Map<TableSet, number>();

  constructor(
    private readonly block: Block,
    private readonly known: ReadonlyMap<number, number> = new Map(),
  ) {
    this.classes = block.classes.map((members) => ({
      tables: tablesOfClass(members),
      members: members.map(({ table, column }) => [table, hashName(block.tables[table].table, column)]),
    }));
    this.neighbours = neighboursOf(block.tables.length, block.classes.map(tablesOfClass));
    this.colours = new Int32Array(block.tables.length);
  }

  /** Equal for equal shapes, in whatever order they are written. Hashes are never stored. */
  hash(set: TableSet = allTables(this.block)): number {
    const { colours } = this;
    for (let rest = set; rest; rest &= rest - 1)
      colours[lowestTable(rest)] = this.block.tables[lowestTable(rest)].table;
    for (const { members } of this.classes) {
      let [sum, present] = [0, 0];
      for (const [table, name] of members) {
        if (!(set & (1 << table))) continue;
        sum = (sum + name) | 0;
        present++;
      }
      if (present < 2) continue;
      for (const [table, name] of members) colours[table] += mix(mix(sum) ^ name);
    }
    let [low, high] = [0, 0];
    for (let rest = set; rest; rest &= rest - 1) {
      low += mix(colours[lowestTable(rest)] + 1);
      high += mix(~colours[lowestTable(rest)]);
    }
    return (high & 0xfffff) * 2 ** 32 + (low >>> 0);
  }

  /** The unfiltered rows of a connected set: counted in training, else chained from smaller shapes, else NaN. */
  size(set: TableSet): number {
    let size = this.sizes.get(set);
    if (size === undefined) {
      size = this.known.get(this.hash(set)) ?? this.chained(set);
      this.sizes.set(set, size);
    }
    return size;
  }

  /** Takes two outer tables to be independent given the rest: |a b rest| = |a rest| |b rest| / |rest|. */
  private chained(set: TableSet): number {
    const isConnected = (part: TableSet): boolean => part !== 0 && firstComponent(part, this.neighbours) === part;
    // Ordered by what is left, so that the choice does not depend on how the query is written.
    const outer = tablesIn(set)
      .map((table) => 1 << table)
      .filter((table) => isConnected(set & ~table))
      .map((table) => ({ table, order: this.hash(set & ~table) }))
      .sort((a, b) => +this.known.has(b.order) - +this.known.has(a.order) || a.order - b.order);
    for (const [i, { table: a }] of outer.entries()) {
      for (const { table: b } of outer.slice(i + 1)) {
        const rest = set & ~a & ~b;
        if (!isConnected(rest) || this.classes.some(({ tables }) => (tables & set) === (a | b))) continue;
        const shared = this.size(rest);
        return shared === 0 ? 0 : (this.size(rest | a) * this.size(rest | b)) / shared;
      }
    }
    return Number.NaN;
  }
}
