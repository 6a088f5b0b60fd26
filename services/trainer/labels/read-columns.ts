/** Reads whole columns into memory. One statement packs each column into one value, so that rows line up. */
import type pg from 'pg';
import type { Column, Table } from '../../query/schema.js';
import type { ColumnData, TableData } from '../../query/table-data.js';
import { encodeColumn } from '../../query/table-data.js';
import { columnToSql, tableToSql } from '../../query/to-sql.js';
import type { Value } from '../../query/values.js';
import { parseValue } from '../../query/values.js';

/** Past this, a column's text would strain both the server's buffer and JavaScript's strings. */
const MAX_TEXT_BYTES = 64 * 2 ** 20;
/** From here on, values.ts keeps an integer as text. */
const EXACT_INTEGERS = 1e15;
/** Integers under this are sent in four bytes. */
const NARROW_INTEGERS = 2 ** 30;
/** The first four bytes of a NULL, which no value has in either width. */
const NULL_WORD = 2 ** 30;

/** Types whose binary form is a 64-bit integer that is also their Value. */
const SENDERS: Partial<Record<Column['type'], (column: string) => string>> = {
  integer: (column) => `int8send(${column}::int8)`,
  boolean: (column) => `int8send(${column}::boolean::int::int8)`,
  date: (column) => `timestamp_send(${column}::timestamp)`,
  timestamp: (column) => `timestamp_send(${column})`,
  timestamptz: (column) => `timestamptz_send(${column})`,
  time: (column) => `time_send(${column})`,
};

export function isFixedWidth(column: Column): boolean {
  return column.type in SENDERS;
}

/** `size` is an integer column's largest magnitude. Undefined for a column that must come as text. */
function packedSql(column: Column, name: string, size: number): string | undefined {
  const send = size < EXACT_INTEGERS ? SENDERS[column.type] : undefined;
  if (!send) return undefined;
  const cell =
    column.type === 'integer' && size < NARROW_INTEGERS
      ? `int4send(coalesce(${name}::int4, ${NULL_WORD}))`
      : `coalesce(${send(name)}, int8send(${NULL_WORD}::int8 << 32))`;
  return `encode(string_agg(${cell}, ''), 'base64')`;
}

/** NULL becomes NaN. */
function unpack(bytes: Buffer, rows: number): Float64Array {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const width = bytes.length / rows;
  const cells = new Float64Array(rows);
  for (let row = 0; row < rows; row++) {
    const first = view.getInt32(width * row);
    const value = width === 4 ? first : first * 2 ** 32 + view.getUint32(width * row + 4);
    cells[row] = first === NULL_WORD ? Number.NaN : Math.abs(value) === 2 ** 63 ? value * Infinity : value;
  }
  return cells;
}

/** For whole numbers from `least` on, which fill no more than `span` places: no sorting is needed. */
function encodeDense(column: Column, cells: Float64Array, least: number, span: number): ColumnData {
  const codeAt = new Uint32Array(span);
  for (let row = 0; row < cells.length; row++) if (!Number.isNaN(cells[row])) codeAt[cells[row] - least] = 1;
  const values: number[] = [];
  for (let place = 0; place < span; place++) if (codeAt[place]) codeAt[place] = values.push(least + place);
  const codes = new Uint32Array(cells.length);
  for (let row = 0; row < cells.length; row++) if (!Number.isNaN(cells[row])) codes[row] = codeAt[cells[row] - least];
  return { column, values, codes };
}

/** `encodeColumn` for numbers, without its boxed values and hash tables. */
function encodeNumbers(column: Column, cells: Float64Array): ColumnData {
  let [least, most] = [Infinity, -Infinity];
  for (let row = 0; row < cells.length; row++) {
    if (cells[row] < least) least = cells[row];
    if (cells[row] > most) most = cells[row];
  }
  if (least <= most && most - least < 4 * cells.length && Math.abs(most) < EXACT_INTEGERS)
    return encodeDense(column, cells, least, most - least + 1);
  const sorted = cells.slice().sort();
  const values: number[] = [];
  for (let i = 0; i < sorted.length && !Number.isNaN(sorted[i]); i++) {
    if (i === 0 || sorted[i] !== sorted[i - 1]) values.push(sorted[i]);
  }
  const codes = new Uint32Array(cells.length);
  for (let row = 0; row < cells.length; row++) {
    if (Number.isNaN(cells[row])) continue;
    let low = 0;
    for (let size = values.length; size > 1; size -= size >> 1) {
      low += (size >> 1) & -Number(values[low + (size >> 1)] <= cells[row]);
    }
    codes[row] = low + 1;
  }
  return { column, values, codes };
}

function encodeTexts(column: Column, texts: readonly (string | null)[]): ColumnData {
  const cells = texts.map((text): Value | null => (text === null ? null : (parseValue(column, text) ?? null)));
  return encodeColumn(column, cells);
}

/** The columns with all their rows; undefined when there are more than `maxRows` or their text is too long. */
export async function readColumns(
  client: pg.Client,
  table: Table,
  columns: readonly Column[],
  maxRows: number,
): Promise<TableData | undefined> {
  const select = async (items: readonly string[]): Promise<unknown[]> => {
    const text = `SELECT ${['count(*)', ...items].join(', ')} FROM ${tableToSql(table, 't')}`;
    return (await client.query({ text, rowMode: 'array' })).rows[0];
  };
  const names = columns.map((column) => columnToSql('t', column.name));
  const asText = (i: number): string => `${names[i]}${columns[i].type === 'float' ? '::float8' : ''}::text`;
  const [rows, ...sizes] = await select(
    columns.map((column, i) => {
      if (column.type === 'integer') return `greatest(max(${names[i]})::float8, -min(${names[i]})::float8)`;
      return isFixedWidth(column) ? '0' : `sum(octet_length(${asText(i)}))`;
    }),
  ).then((cells) => cells.map(Number));
  if (rows > maxRows || columns.some((column, i) => !isFixedWidth(column) && sizes[i] > MAX_TEXT_BYTES)) return;

  const packings = columns.map((column, i) => packedSql(column, names[i], sizes[i]));
  const [count, ...packed] = await select(packings.map((sql, i) => sql ?? `json_agg(${asText(i)})`));
  const encoded = columns.map((column, i): [string, ColumnData] => [
    column.name,
    packings[i]
      ? encodeNumbers(column, unpack(Buffer.from((packed[i] as string | null) ?? '', 'base64'), Number(count)))
      : encodeTexts(column, (packed[i] as (string | null)[] | null) ?? []),
  ]);
  return { rows: Number(count), columns: new Map(encoded) };
}
