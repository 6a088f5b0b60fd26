/** How a model reads the database. Each call sees the table as it is then, so two calls can disagree. */
import type { Column, Key } from '../query/schema.js';
import type { ColumnData, TableData } from '../query/table-data.js';
import { codeArray } from '../query/table-data.js';
import type { Value } from '../query/values.js';
import { comparatorFor } from '../query/values.js';

export type Cell = Value | null;

/** A read returns at most this many cells, of 8 bytes each. */
export const MOST_READ_CELLS = 32e6;

/** One column of a read. NULL is NaN. */
export interface RawColumn {
  readonly column: Column;
  /** Each row's value, or where there are `values`, its index among them. */
  readonly cells: Float64Array;
  /** The distinct values, unsorted, of a column that holds text, NaN or numbers too long for a double. */
  readonly values?: readonly Value[];
}

export interface TableRead {
  /** Equal to `tableRows` when the whole table was read. Otherwise the rows are a uniform sample. */
  readonly rows: number;
  /** The table's size as this read found it: an estimate, if the read was a sample. */
  readonly tableRows: number;
  readonly columns: ReadonlyMap<string, RawColumn>;
}

/** For one seed and unchanged data, rows come in the same order on every run. */
export interface DataSource {
  /** Reads a sample if the table has over `mostRows` rows, over MOST_READ_CELLS cells, or very many pages. */
  read(table: number, columns: readonly string[], mostRows?: number): Promise<TableRead>;
  /** The rows that have one of the key's `values`. Undefined where no index can find them. */
  lookup(key: Key, values: readonly (readonly Value[])[], columns: readonly string[]): Promise<TableRead | undefined>;
  /** At most `rows` uniformly drawn rows, with all the table's columns. */
  sample(table: number, rows: number): Promise<TableData>;
  /** Streams each value of the key, without NULLs, with its number of rows. For a table that `read` samples, an estimate. */
  degrees(key: Key, onKey: (cells: readonly string[], rows: number) => void): Promise<void>;
}

export function rawCell({ cells, values }: RawColumn, row: number): Cell {
  const cell = cells[row];
  return Number.isNaN(cell) ? null : values ? values[cell] : cell;
}

function encodeListed({ column, cells }: RawColumn, listed: readonly Value[]): ColumnData {
  const compare = comparatorFor(column);
  const isUsed = new Uint8Array(listed.length);
  for (let row = 0; row < cells.length; row++) if (!Number.isNaN(cells[row])) isUsed[cells[row]] = 1;
  const order = [...listed.keys()].filter((i) => isUsed[i]).sort((a, b) => compare(listed[a], listed[b]));
  const codeOf = new Uint32Array(listed.length);
  for (let rank = 0; rank < order.length; rank++) codeOf[order[rank]] = rank + 1;
  const codes = codeArray(cells.length, order.length);
  for (let row = 0; row < cells.length; row++) if (!Number.isNaN(cells[row])) codes[row] = codeOf[cells[row]];
  return { column, values: order.map((i) => listed[i]), codes };
}

/** Several times faster than `Array.from`, which goes through an iterator. */
export function toArray(numbers: Float64Array): number[] {
  const array = new Array<number>(numbers.length);
  for (let i = 0; i < numbers.length; i++) array[i] = numbers[i];
  return array;
}

/** Turns a column's cells into ranks. */
export function encodeRaw(raw: RawColumn): ColumnData {
  if (raw.values) return encodeListed(raw, raw.values);
  const { column, cells } = raw;
  const sorted = cells.slice().sort();
  let distinct = 0;
  for (let i = 0; i < sorted.length && !Number.isNaN(sorted[i]); i++) {
    if (distinct === 0 || sorted[i] !== sorted[distinct - 1]) sorted[distinct++] = sorted[i];
  }
  const codes = codeArray(cells.length, distinct);
  for (let row = 0; row < cells.length; row++) {
    const cell = cells[row];
    if (Number.isNaN(cell)) continue;
    let low = 0;
    for (let size = distinct; size > 1; size -= size >> 1) {
      low += (size >> 1) & -Number(sorted[low + (size >> 1)] <= cell);
    }
    codes[row] = low + 1;
  }
  return { column, values: toArray(sorted.subarray(0, distinct)), codes };
}
