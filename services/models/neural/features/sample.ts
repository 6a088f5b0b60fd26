/** A table's axes and sampled rows. Sets of rows are bitsets, so a filter costs a few hundred word operations. */
import type { Table } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import type { AxisShares } from './axis.js';
import { Axis } from './axis.js';

/** A table's columns that equal another's: `[own, partner's]` for each. */
export interface Link {
  readonly partner: number;
  readonly columns: readonly (readonly [string, string])[];
}

/** A run of sampled rows that begins at a multiple of 32. */
export interface Segment {
  readonly start: number;
  readonly rows: number;
}

export interface SampleParts {
  /** Each column's values are its axis's knots. */
  readonly data: TableData;
  readonly shares: ReadonlyMap<string, AxisShares>;
  readonly uniform: Segment;
  /** Rows drawn in proportion to the product of their numbers of partners over `links`. */
  readonly fanouts: readonly (Segment & { readonly links: readonly Link[] })[];
  /** For join bitmaps: row `start + slot * JOIN_KEYS + k`, unless NULL there, has the k-th sampled key in `column`. */
  readonly keyed: readonly (Segment & { readonly column: string })[];
}

export const JOIN_KEYS = 256;
const CHECKPOINTS = 128;

export class SampledColumn extends Axis {
  /** Where the column's features begin, counted in columns; -1 if the network has none for it. */
  slot = -1;
  private readonly stride: number;
  private index?: { readonly order: Uint32Array; readonly before: Uint32Array; readonly prefixes: Int32Array[] };

  constructor(
    private readonly data: ColumnData,
    shares: AxisShares,
  ) {
    super(data.column, data.values, shares);
    this.stride = Math.max(32, Math.ceil(data.codes.length / CHECKPOINTS));
  }

  /** Clears from `bits` the rows on the other side of the cut. */
  keepSide(bits: Int32Array, cut: number, side: 'below' | 'above'): void {
    this.index ??= this.buildIndex(bits.length);
    const { order, before, prefixes } = this.index;
    const count = before[cut >= this.top ? this.values.length + 1 : cut >> 1];
    const nearest = Math.round(count / this.stride);
    const reached = Math.min(nearest * this.stride, order.length);
    const prefix = prefixes[nearest];
    // The nearest prefix is corrected in place and put back, which saves copying it.
    toggle(prefix, order, Math.min(count, reached), Math.max(count, reached));
    intersect(bits, prefix, side === 'below' ? 0 : -1);
    toggle(prefix, order, Math.min(count, reached), Math.max(count, reached));
  }

  /** The rows in the axis's order, and the bitset of each prefix whose length is a multiple of the stride. */
  private buildIndex(words: number): NonNullable<SampledColumn['index']> {
    const { codes, values } = this.data;
    const placeOf = (row: number): number => (codes[row] === 0 ? values.length : codes[row] - 1);
    const before = new Uint32Array(values.length + 2);
    for (let row = 0; row < codes.length; row++) before[placeOf(row) + 1]++;
    for (let place = 0; place <= values.length; place++) before[place + 1] += before[place];
    const next = before.slice();
    const order = new Uint32Array(codes.length);
    for (let row = 0; row < codes.length; row++) order[next[placeOf(row)]++] = row;
    const prefixes = [new Int32Array(words)];
    for (let start = 0; start < order.length; start += this.stride) {
      const prefix = prefixes[prefixes.length - 1].slice();
      toggle(prefix, order, start, Math.min(start + this.stride, order.length));
      prefixes.push(prefix);
    }
    return { order, before, prefixes };
  }
}

export class TableSample {
  readonly columns = new Map<string, SampledColumn>();
  /** The rows that are not padding. */
  readonly everyRow: Int32Array;
  /** Room for one more bitset, shared by the table's boxes. */
  readonly scratch: Int32Array;
  /** Where the table's features begin; -1 if the network has none for it. */
  slot = -1;

  constructor(
    readonly table: Table,
    readonly parts: SampleParts,
  ) {
    const { data, shares, uniform, fanouts, keyed } = parts;
    for (const [name, column] of data.columns) {
      this.columns.set(name, new SampledColumn(column, shares.get(name) as AxisShares));
    }
    this.everyRow = new Int32Array(Math.ceil(data.rows / 32));
    this.scratch = this.everyRow.slice();
    const include = ({ start, rows }: Segment, codes?: ArrayLike<number>): void => {
      for (let row = start; row < start + rows; row++) if (codes?.[row] !== 0) this.everyRow[row >> 5] |= 1 << row;
    };
    for (const segment of [uniform, ...fanouts]) include(segment);
    for (const segment of keyed) include(segment, data.columns.get(segment.column)?.codes);
  }
}

function toggle(bits: Int32Array, rows: Uint32Array, start: number, end: number): void {
  for (let i = start; i < end; i++) bits[rows[i] >> 5] ^= 1 << rows[i];
}

/** A `flip` of -1 takes the complement of `rows`. */
export function intersect(bits: Int32Array, rows: Int32Array, flip = 0): void {
  for (let word = 0, words = bits.length; word < words; word++) bits[word] &= rows[word] ^ flip;
}

export function countRows(bits: Int32Array, { start, rows }: Segment): number {
  let count = 0;
  for (let word = start >> 5, end = (start + rows + 31) >> 5; word < end; word++) {
    const pairs = bits[word] - ((bits[word] >>> 1) & 0x55555555);
    const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
    count += Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
  }
  return count;
}
