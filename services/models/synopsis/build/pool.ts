/** A table's pool: the large uniform sample, or the whole table, from which its synopsis is made. */
import type { Table } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { codeArray } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { comparatorFor } from '../../../query/values.js';
import type { RawColumn, TableRead } from '../../data-source.js';
import { encodeRaw, toArray } from '../../data-source.js';
import { KeyIndex } from '../key-index.js';

export interface Pool extends TableData {
  /** Equal to `rows` when the pool is the whole table. */
  readonly tableRows: number;
}

export function readableColumns({ columns }: Table): string[] {
  return columns.filter(({ type }) => type !== 'other').map(({ name }) => name);
}

/** Where values repeat, hashing the cells and sorting only the distinct ones is several times faster than `encodeRaw`. */
function encodeRepeated(raw: RawColumn): ColumnData {
  const { column, cells } = raw;
  if (raw.values || (column.distinct ?? Infinity) > cells.length / 2) return encodeRaw(raw);
  const index = new KeyIndex(column.distinct);
  const numbers = new Int32Array(cells.length);
  for (let row = 0; row < cells.length; row++) numbers[row] = Number.isNaN(cells[row]) ? 0 : 1 + index.add(cells[row]);
  const sorted = index.keys.slice().sort();
  const codeOf = new Int32Array(sorted.length + 1);
  for (let rank = 0; rank < sorted.length; rank++) codeOf[1 + index.find(sorted[rank])] = rank + 1;
  for (let row = 0; row < numbers.length; row++) numbers[row] = codeOf[numbers[row]];
  const codes = codeArray(cells.length, sorted.length);
  codes.set(numbers);
  return { column, values: toArray(sorted), codes };
}

export function encodeRead({ rows, tableRows, columns }: TableRead): Pool {
  return { rows, tableRows, columns: new Map([...columns].map(([name, raw]) => [name, encodeRepeated(raw)])) };
}

function mapColumns(data: TableData, rows: number, change: (column: ColumnData) => ColumnData): TableData {
  return { rows, columns: new Map([...data.columns].map(([name, column]) => [name, change(column)])) };
}

/** The rows at these positions, with only the values that they use. Position -1 gives a row of NULLs. */
export function pickRows(data: TableData, rows: ArrayLike<number>): TableData {
  return mapColumns(data, rows.length, (from) => {
    const newCodes = new Uint32Array(from.values.length + 1);
    for (let i = 0; i < rows.length; i++) if (rows[i] >= 0) newCodes[from.codes[rows[i]]] = 1;
    newCodes[0] = 0;
    const values: Value[] = [];
    for (let code = 1; code < newCodes.length; code++) {
      if (newCodes[code]) newCodes[code] = values.push(from.values[code - 1]);
    }
    const codes = codeArray(rows.length, values.length);
    for (let i = 0; i < rows.length; i++) if (rows[i] >= 0) codes[i] = newCodes[from.codes[rows[i]]];
    return { column: from.column, values, codes };
  });
}

/** The rows of `first`, and then those of `second`, which has the same columns. */
export function appendRows(first: TableData, second: TableData): TableData {
  return mapColumns(first, first.rows + second.rows, (a) => {
    const b = second.columns.get(a.column.name) as ColumnData;
    const compare = comparatorFor(a.column);
    const values: Value[] = [];
    const [codeOfA, codeOfB] = [a, b].map((side) => new Uint32Array(side.values.length + 1));
    for (let i = 0, j = 0; i < a.values.length || j < b.values.length; ) {
      const order = j === b.values.length ? -1 : i === a.values.length ? 1 : compare(a.values[i], b.values[j]);
      values.push(order <= 0 ? a.values[i] : b.values[j]);
      if (order <= 0) codeOfA[++i] = values.length;
      if (order >= 0) codeOfB[++j] = values.length;
    }
    const codes = codeArray(first.rows + second.rows, values.length);
    for (let row = 0; row < first.rows; row++) codes[row] = codeOfA[a.codes[row]];
    for (let row = 0; row < second.rows; row++) codes[first.rows + row] = codeOfB[b.codes[row]];
    return { column: a.column, values, codes };
  });
}
