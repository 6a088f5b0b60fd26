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
/** Eight bytes that no date or time has, and no integer under EXACT_INTEGERS. */
const NULL_BYTES = `decode('4000000000000000', 'hex')`;
const NULL_HIGH = 0x40000000;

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

/** NULL becomes NaN. */
function unpack(bytes: Buffer): Float64Array {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const cells = new Float64Array(bytes.length / 8);
  for (let row = 0; row < cells.length; row++) {
    const high = view.getInt32(8 * row);
    const value = high * 2 ** 32 + view.getUint32(8 * row + 4);
    cells[row] = high === NULL_HIGH ? Number.NaN : Math.abs(value) === 2 ** 63 ? value * Infinity : value;
  }
  return cells;
}

/** `encodeColumn` for numbers, without its boxed values and hash tables. */
function encodeNumbers(column: Column, cells: Float64Array): ColumnData {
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

  const senders = columns.map((column, i) => (sizes[i] < EXACT_INTEGERS ? SENDERS[column.type] : undefined));
  const [count, ...packed] = await select(
    senders.map((send, i) =>
      send ? `string_agg(coalesce(${send(names[i])}, ${NULL_BYTES}), '')` : `json_agg(${asText(i)})`,
    ),
  );
  const encoded = columns.map((column, i): [string, ColumnData] => [
    column.name,
    senders[i]
      ? encodeNumbers(column, unpack((packed[i] as Buffer | null) ?? Buffer.alloc(0)))
      : encodeTexts(column, (packed[i] as (string | null)[] | null) ?? []),
  ]);
  return { rows: Number(count), columns: new Map(encoded) };
}
