/** How an expression's values travel from PostgreSQL: each in four or eight bytes, all of a column in one string. */
import pg from 'pg';
import { NULL, PairNumbers, rangeOf } from './numbering.js';

const { BOOL, INT2, INT4, INT8, NUMERIC, FLOAT4, FLOAT8, TEXT, VARCHAR, BPCHAR, UUID, DATE, TIMESTAMP, TIMESTAMPTZ } =
  pg.types.builtins;

/** Integers that span no more than this serve as their own ranks. */
const MAX_RANK_SPAN = 2 ** 16;

export interface Packing {
  /** An expression of type `type`. */
  readonly sql: string;
  readonly type: 'int4' | 'int8' | 'float8';
  /** Only values of one family can be compared with each other. */
  readonly family: string;
}

export type Cells = Int32Array | Float64Array;

export function flagPacking(sql: string): Packing {
  return { sql: `(${sql})::int4`, type: 'int4', family: 'flag' };
}

/** Equal values, and only those, get the same integer. A 64-bit hash stands for a value that is no integer. */
export function equalityPacking(sql: string, typeOid: number, isTextExact: boolean): Packing | undefined {
  const hashed = (text: string, family: string): Packing => {
    return { sql: `hashtextextended(${text} COLLATE "C", 0)`, type: 'int8', family };
  };
  if (typeOid === INT2 || typeOid === INT4) return { sql: `(${sql})::int4`, type: 'int4', family: 'number' };
  if (typeOid === INT8) return { sql, type: 'int8', family: 'number' };
  if (typeOid === NUMERIC) return hashed(`trim_scale(${sql})::text`, 'numeric');
  if ([TEXT, VARCHAR, BPCHAR].includes(typeOid)) {
    return isTextExact ? hashed(`(${sql})::text`, typeOid === BPCHAR ? 'padded' : 'text') : undefined;
  }
  return [BOOL, UUID, DATE, TIMESTAMP, TIMESTAMPTZ].includes(typeOid)
    ? hashed(`(${sql})::text`, `${typeOid}`)
    : undefined;
}

/** Keeps the order of values, to the precision of a double. */
export function orderPacking(sql: string, typeOid: number): Packing | undefined {
  if (typeOid === INT2 || typeOid === INT4) return equalityPacking(sql, typeOid, false);
  if ([INT8, NUMERIC, FLOAT4, FLOAT8].includes(typeOid))
    return { sql: `(${sql})::float8`, type: 'float8', family: 'number' };
  if (![DATE, TIMESTAMP, TIMESTAMPTZ].includes(typeOid)) return undefined;
  return {
    sql: `date_part('epoch', ${sql})`,
    type: 'float8',
    family: typeOid === TIMESTAMPTZ ? 'instant' : 'local time',
  };
}

/** Aggregates a column of packed values. NULL is sent as the lowest integer, whose bits as a double are -0. */
export function aggregateSql({ type }: Packing, column: string): string {
  const cell = {
    int4: `int4send(coalesce(${column}, '${NULL}'))`,
    int8: `int8send(coalesce(${column}, '${-(2n ** 63n)}'))`,
    // Adding 0 turns a true -0 into 0.
    float8: `float8send(coalesce(${column} + 0, '-0'))`,
  }[type];
  return `encode(string_agg(${cell}, ''), 'base64')`;
}

/** Reads packed columns. Integers that do not fit in 31 bits get negative codes, the same ones in every column. */
export class Unpacker {
  private readonly codes = new PairNumbers();

  /** Undefined if the column has more than `nulls` cells that look like NULL. A double's NULL becomes NaN. */
  unpack({ type }: Packing, base64: string, nulls: number): Cells | undefined {
    const bytes = Buffer.from(base64, 'base64');
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const width = type === 'int4' ? 4 : 8;
    const cells = new (type === 'float8' ? Float64Array : Int32Array)(bytes.length / width);
    let found = 0;
    for (let row = 0; row < cells.length; row++) {
      const high = view.getInt32(width * row);
      const low = width === 4 ? 0 : view.getInt32(width * row + 4);
      if (high === NULL && low === 0) {
        found++;
        cells[row] = type === 'float8' ? Number.NaN : NULL;
      } else if (type === 'int4') cells[row] = high;
      else if (type === 'int8') cells[row] = high === 0 && low >= 0 ? low : -this.codes.add(high, low);
      else {
        const value = view.getFloat64(8 * row);
        // PostgreSQL puts NaN above Infinity.
        cells[row] = Number.isNaN(value) ? Infinity : Math.min(value, Number.MAX_VALUE);
      }
    }
    return found === nulls ? cells : undefined;
  }
}

/** Replaces the values of two columns by small integers from 0, in the same order. */
export function rankTogether(columns: readonly Cells[]): Int32Array[] {
  if (columns.every((cells) => cells instanceof Int32Array)) {
    const bounds = columns.flatMap(rangeOf);
    const least = Math.min(...bounds);
    if (Math.max(...bounds) - least <= MAX_RANK_SPAN) {
      return columns.map((cells) => (least === 0 ? cells : cells.map((cell) => (cell === NULL ? NULL : cell - least))));
    }
  }
  const isNull = (cells: Cells, cell: number): boolean =>
    cells instanceof Int32Array ? cell === NULL : Number.isNaN(cell);
  const all = new Float64Array(columns.reduce((total, cells) => total + cells.length, 0));
  let length = 0;
  for (const cells of columns) for (const cell of cells) if (!isNull(cells, cell)) all[length++] = cell;
  const sorted = all.subarray(0, length).sort();
  const distinct = sorted.filter((value, i) => i === 0 || value !== sorted[i - 1]);
  const rankOf = (value: number): number => {
    let low = 0;
    for (let size = distinct.length; size > 1; size -= size >> 1)
      if (distinct[low + (size >> 1)] <= value) low += size >> 1;
    return low;
  };
  return columns.map((cells) => Int32Array.from(cells, (cell) => (isNull(cells, cell) ? NULL : rankOf(cell))));
}
