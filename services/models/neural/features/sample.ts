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
  private index?: { readonly order: Uint32Array; readonly before: Uint32Array; readonly prefixes: Int32Array };

  constructor(
    private readonly data: ColumnData,
    shares: AxisShares,
  ) {
    super(data.column, data.values, shares);
    this.stride = Math.max(32, Math.ceil(data.codes.length / CHECKPOINTS));
  }

  /** Writes the rows below the cut to `out`. */
  rowsBelow(cut: number, out: Int32Array): Int32Array {
    this.index ??= this.buildIndex(out.length);
    const { order, before, prefixes } = this.index;
    const count = before[cut >= this.top ? this.values.length + 1 : cut >> 1];
    const nearest = Math.round(count / this.stride);
    const reached = Math.min(nearest * this.stride, order.length);
    for (let word = 0, at = nearest * out.length; word < out.length; word++) out[word] = prefixes[at + word];
    for (let i = Math.min(count, reached); i < Math.max(count, reached); i++) out[order[i] >> 5] ^= 1 << order[i];
    return out;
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
    const prefixes = new Int32Array((Math.ceil(codes.length / this.stride) + 1) * words);
    for (let i = 0, at = 0; i < order.length; i++) {
      if (i % this.stride === 0) {
        prefixes.copyWithin(at + words, at, at + words);
        at += words;
      }
      prefixes[at + (order[i] >> 5)] |= 1 << order[i];
    }
    return { order, before, prefixes };
  }
}

export class TableSample {
  readonly columns = new Map<string, SampledColumn>();
  /** The rows that are not padding. */
  readonly everyRow: Int32Array;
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
    const include = ({ start, rows }: Segment, codes?: ArrayLike<number>): void => {
      for (let row = start; row < start + rows; row++) if (codes?.[row] !== 0) this.everyRow[row >> 5] |= 1 << row;
    };
    for (const segment of [uniform, ...fanouts]) include(segment);
    for (const segment of keyed) include(segment, data.columns.get(segment.column)?.codes);
  }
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
