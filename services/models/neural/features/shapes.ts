/** Join shapes: a block without its filters. A shape's size is the scale of its selectivities. */
import type { Block } from '../../../query/block.js';
import type { TableSet } from '../../../query/query.js';
import { allTables, lowestTable } from '../../../query/query.js';
import { firstComponent, neighboursOf, tablesOfClass } from '../../../query/subplans.js';

/** Bounds the sub-shapes visited to estimate an unseen shape: a join of twenty different tables has too many. */
const MOST_CHAINED = 20_000;

export function mix(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x7feb352d);
  const second = Math.imul(first ^ (first >>> 15), 0x846ca68b);
  return second ^ (second >>> 16);
}

function hashName(table: number, column: string): number {
  let hash = mix(table + 1);
  for (let i = 0; i < column.length; i++) hash = mix(hash + column.charCodeAt(i));
  return hash;
}

interface HashedClass {
  readonly tables: TableSet;
  /** For each member, its table's position and the hash of its name. */
  readonly positions: readonly number[];
  readonly names: readonly number[];
}

/** The shapes of one block's sub-plans. */
export class BlockShapes {
  private readonly classes: readonly HashedClass[];
  private readonly neighbours: readonly TableSet[];
  private readonly colours: Int32Array;
  private readonly found = new Map<TableSet, { readonly hash: number; size: number | undefined }>();

  constructor(
    private readonly block: Block,
    private readonly known: ReadonlyMap<number, number> = new Map(),
  ) {
    this.classes = block.classes.map((members) => ({
      tables: tablesOfClass(members),
      positions: members.map(({ table }) => table),
      names: members.map(({ table, column }) => hashName(block.tables[table].table, column)),
    }));
    this.neighbours = neighboursOf(block.tables.length, block.classes.map(tablesOfClass));
    this.colours = new Int32Array(block.tables.length);
  }

  /** Equal for equal shapes, in whatever order they are written. Hashes are never stored. */
  hash(set: TableSet = allTables(this.block)): number {
    const { colours, block } = this;
    for (let rest = set; rest; rest &= rest - 1) colours[lowestTable(rest)] = block.tables[lowestTable(rest)].table;
    for (const { positions, names } of this.classes) {
      let sum = 0;
      let present = 0;
      for (let i = 0; i < names.length; i++) {
        if (!(set & (1 << positions[i]))) continue;
        sum = (sum + names[i]) | 0;
        present++;
      }
      for (let i = 0; present > 1 && i < names.length; i++) colours[positions[i]] += mix(mix(sum) ^ names[i]);
    }
    let low = 0;
    let high = 0;
    for (let rest = set; rest; rest &= rest - 1) {
      low = (low + mix(colours[lowestTable(rest)] + 1)) | 0;
      high = (high + mix(~colours[lowestTable(rest)])) | 0;
    }
    return (high & 0xfffff) * 2 ** 32 + (low >>> 0);
  }

  /** The unfiltered rows of a connected set: counted in training, else chained from smaller shapes, else NaN. */
  size(set: TableSet): number {
    const shape = this.shapeOf(set);
    shape.size ??= this.known.get(shape.hash) ?? this.chained(set);
    return shape.size;
  }

  private shapeOf(set: TableSet): { readonly hash: number; size: number | undefined } {
    let shape = this.found.get(set);
    if (!shape) {
      shape = { hash: this.hash(set), size: undefined };
      this.found.set(set, shape);
    }
    return shape;
  }

  private isConnected(set: TableSet): boolean {
    return set !== 0 && firstComponent(set, this.neighbours) === set;
  }

  /** The table to remove: one that leaves a counted shape if possible, with ties broken by hash and not by order. */
  private bestToRemove(set: TableSet, candidates: TableSet): TableSet {
    let best = 0;
    let least = Infinity;
    for (let rest = candidates; rest; rest &= rest - 1) {
      const left = set & ~(rest & -rest);
      if (!this.isConnected(left)) continue;
      const { hash } = this.shapeOf(left);
      const order = this.known.has(hash) ? hash - 2 ** 52 : hash;
      if (order >= least) continue;
      best = rest & -rest;
      least = order;
    }
    return best;
  }

  /** Takes two outer tables to be independent given the rest: |a b rest| = |a rest| |b rest| / |rest|. */
  private chained(set: TableSet): number {
    if (this.found.size > MOST_CHAINED) return Number.NaN;
    const a = this.bestToRemove(set, set);
    for (let candidates = set & ~a; candidates; ) {
      const b = this.bestToRemove(set, candidates);
      if (b === 0) break;
      candidates &= ~b;
      const rest = set & ~a & ~b;
      if (!this.isConnected(rest) || this.classes.some(({ tables }) => (tables & set) === (a | b))) continue;
      const shared = this.size(rest);
      return shared === 0 ? 0 : (this.size(rest | a) * this.size(rest | b)) / shared;
    }
    return Number.NaN;
  }
}
