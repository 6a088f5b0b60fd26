/** A table's axes and sampled rows. Sets of rows are bitsets, so a filter costs a few hundred word operations. */
import type { Table } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import type { AxisShares } from './axis.js';
import { Axis } from './axis.js';
import type { Segment } from './bitsets.js';
import { RangeIndex } from './bitsets.js';

/** A table's columns that equal another's: `[own, partner's]` for each. */
export interface Link {
  readonly partner: number;
  readonly columns: readonly (readonly [string, string])[];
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
const MOST_BITSETS = 256;

export class SampledColumn extends Axis {
  /** Where the column's features begin, counted in columns; -1 if the network has none for it. */
  slot = -1;
  private index?: RangeIndex;

  constructor(
    private readonly data: ColumnData,
    shares: AxisShares,
  ) {
    super(data.column, data.values, shares);
  }

  /** Clears from `bits` the rows on the other side of the cut. */
  keepSide(bits: Int32Array, cut: number, side: 'below' | 'above'): void {
    const nullRank = this.values.length;
    this.index ??= new RangeIndex(
      Uint32Array.from(this.data.codes, (code) => (code === 0 ? nullRank : code - 1)),
      nullRank + 1,
      MOST_BITSETS,
    );
    this.index.keep(bits, cut >= this.top ? nullRank + 1 : cut >> 1, side);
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
