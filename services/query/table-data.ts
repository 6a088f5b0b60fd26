import type { Column } from './schema.js';
import type { Value } from './values.js';
import { comparatorFor } from './values.js';

/** A column held as ranks, so that a comparison is a range of codes. */
export interface ColumnData {
  readonly column: Column;
  /** The distinct values, in the column's order. */
  readonly values: readonly Value[];
  /** One for each row: 0 for NULL, else 1 + the value's index. */
  readonly codes: Uint8Array | Uint16Array | Uint32Array;
}

/** Some rows of one table: all of them, or a sample. */
export interface TableData {
  readonly rows: number;
  readonly columns: ReadonlyMap<string, ColumnData>;
}

/** The narrowest array that holds codes up to `largest`. */
export function codeArray(length: number, largest: number): ColumnData['codes'] {
  return largest < 2 ** 8
    ? new Uint8Array(length)
    : largest < 2 ** 16
      ? new Uint16Array(length)
      : new Uint32Array(length);
}

/** Several times faster than a Set and a Map. Undefined when a cell is text or NaN. */
function encodeNumbers(column: Column, cells: readonly (Value | null)[]): ColumnData | undefined {
  const sorted = new Float64Array(cells.length);
  let count = 0;
  for (let row = 0; row < cells.length; row++) {
    const cell = cells[row];
    if (typeof cell === 'string' || Number.isNaN(cell)) return undefined;
    if (cell !== null) sorted[count++] = cell;
  }
  sorted.subarray(0, count).sort();
  const values: number[] = [];
  for (let i = 0; i < count; i++) if (i === 0 || sorted[i] !== sorted[i - 1]) values.push(sorted[i]);
  sorted.set(values);
  const codes = codeArray(cells.length, values.length);
  for (let row = 0; row < cells.length; row++) {
    const cell = cells[row] as number | null;
    if (cell === null) continue;
    let low = 0;
    for (let size = values.length; size > 1; size -= size >> 1)
      low += (size >> 1) * Number(sorted[low + (size >> 1)] <= cell);
    codes[row] = low + 1;
  }
  return { column, values, codes };
}

export function encodeColumn(column: Column, cells: readonly (Value | null)[]): ColumnData {
  const numbers = encodeNumbers(column, cells);
  if (numbers) return numbers;
  const distinct = new Set(cells);
  distinct.delete(null);
  const values = ([...distinct] as Value[]).sort(comparatorFor(column));
  const codeOf = new Map<Value | null, number>();
  for (let i = 0; i < values.length; i++) codeOf.set(values[i], i + 1);
  const codes = codeArray(cells.length, values.length);
  for (let row = 0; row < cells.length; row++) codes[row] = codeOf.get(cells[row]) ?? 0;
  return { column, values, codes };
}

/** How many of the sorted values are below `value`, or with `inclusive`, at or below it. */
export function rankOf(sorted: Pick<ColumnData, 'column' | 'values'>, value: Value, inclusive: boolean): number {
  const compare = comparatorFor(sorted.column);
  let low = 0;
  let high = sorted.values.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    const order = compare(sorted.values[middle], value);
    if (order < 0 || (inclusive && order === 0)) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function cellAt({ values, codes }: ColumnData, row: number): Value | null {
  return codes[row] === 0 ? null : values[codes[row] - 1];
}

/** The rows of each code, NULL's first. */
export function countCodes({ values, codes }: ColumnData): Float64Array {
  const counts = new Float64Array(values.length + 1);
  for (let row = 0; row < codes.length; row++) counts[codes[row]]++;
  return counts;
}
