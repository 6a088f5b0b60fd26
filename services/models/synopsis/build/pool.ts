/** A table's pool: the large uniform sample, or the whole table, from which its synopsis is made. */
import type { Table } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { codeArray } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { comparatorFor } from '../../../query/values.js';
import type { TableRead } from '../../data-source.js';
import { encodeRaw } from '../../data-source.js';

export interface Pool extends TableData {
  /** Equal to `rows` when the pool is the whole table. */
  readonly tableRows: number;
}

export function readableColumns({ columns }: Table): string[] {
  return columns.filter(({ type }) => type !== 'other').map(({ name }) => name);
}

export function encodeRead({ rows, tableRows, columns }: TableRead): Pool {
  return { rows, tableRows, columns: new Map([...columns].map(([name, raw]) => [name, encodeRaw(raw)])) };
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
