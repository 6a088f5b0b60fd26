import pg from 'pg';
import type { DataSource, TableRead } from '../../models/data-source.js';
import { encodeRaw, rawCell } from '../../models/data-source.js';
import type { Column, Schema, Table } from '../../query/schema.js';
import { findColumn, qualifiedName } from '../../query/schema.js';
import type { Value } from '../../query/values.js';
import { formatValue } from '../../query/values.js';
import { Random } from '../../support/random.js';
import { cannotRead, displayName, TableChanged } from './failures.js';
import type { CatalogIndex } from './keys.js';
import { readIndexes } from './keys.js';
import type { Layout } from './layout.js';
import { readLayout } from './layout.js';
import { lookUp } from './lookup.js';
import { CATALOG, inSafeTransaction } from './session.js';
import type { ReadLimits } from './table-reader.js';
import { readTable } from './table-reader.js';

/** Smaller tables, such as queues, halve and double all the time, and to little effect on plans. */
export const FEWEST_ROWS_THAT_MATTER = 1000;

export interface DataSourceOptions extends ReadLimits {
  /** Told of each table just before it is read. */
  readonly onRead?: (table: Table) => void;
}

function checkSize(table: Table, { tableRows }: TableRead): void {
  const [fewer, more] = [Math.min(table.rows, tableRows), Math.max(table.rows, tableRows)];
  if (more < FEWEST_ROWS_THAT_MATTER || more <= 2 * fewer) return;
  const [before, after] = [table.rows, tableRows].map((rows) => rows.toLocaleString('en'));
  throw new TableChanged(table, `went from ${before} rows to ${after}`);
}

/** `client` is a ReadSession's, or an ordinary one inside a snapshot. */
export function createDataSource(
  client: pg.Client,
  schema: Schema,
  seed: number,
  options: DataSourceOptions = {},
): DataSource {
  const layouts = new Map<Table, Layout>();
  let indexes: CatalogIndex[] | undefined;
  const columnsOf = (table: Table, names: readonly string[]): Column[] =>
    names.map((name) => findColumn(table, name) as Column);

  async function reading<T>(table: Table, work: (layout: Layout) => Promise<T>): Promise<T> {
    options.onRead?.(table);
    try {
      const layout = layouts.get(table) ?? (await readLayout(client, table));
      if (layout.obstacle) throw new TableChanged(table, 'was altered');
      layouts.set(table, layout);
      return await work(layout);
    } catch (error) {
      throw error instanceof pg.DatabaseError ? cannotRead(displayName(table), error) : error;
    }
  }

  const read: DataSource['read'] = async (index, names, mostRows = Infinity) => {
    const table = schema.tables[index];
    if (names.length === 0) return { rows: Math.min(table.rows, mostRows), tableRows: table.rows, columns: new Map() };
    const random = new Random(seed, `sample ${qualifiedName(table)}`);
    const request = { ...options, columns: columnsOf(table, names), mostRows, random };
    const result = await reading(table, (layout) => readTable(client, table, layout, request));
    checkSize(table, result);
    return result;
  };

  return {
    read,

    async lookup(key, values, names) {
      const table = schema.tables[key.table];
      const oids = schema.tables.map(({ oid }) => oid);
      indexes ??= await inSafeTransaction(client, CATALOG, (inside) => readIndexes(inside, oids));
      const request = {
        key: columnsOf(table, key.columns),
        values,
        columns: columnsOf(table, names),
        indexes: indexes.filter(({ relation }) => relation === table.oid),
      };
      return reading(table, (layout) => lookUp(client, table, layout, request));
    },

    async sample(index, wanted) {
      const names = schema.tables[index].columns.flatMap(({ name, type }) => (type === 'other' ? [] : name));
      const { rows, columns } = await read(index, names, wanted);
      return { rows, columns: new Map([...columns].map(([name, raw]) => [name, encodeRaw(raw)])) };
    },

    async degrees(key, onKey) {
      const { rows, tableRows, columns } = await read(key.table, key.columns);
      const raws = [...columns.values()];
      const compare = (a: number, b: number): number => {
        for (const { cells } of raws) if (cells[a] !== cells[b]) return cells[a] < cells[b] ? -1 : 1;
        return 0;
      };
      const order = Uint32Array.from({ length: rows }, (_, row) => row)
        .filter((row) => raws.every(({ cells }) => !Number.isNaN(cells[row])))
        .sort(compare);
      for (let first = 0, next = 1; first < order.length; next++) {
        if (next < order.length && compare(order[first], order[next]) === 0) continue;
        const texts = raws.map((raw) => formatValue(raw.column, rawCell(raw, order[first]) as Value));
        onKey(texts, ((next - first) * tableRows) / rows);
        first = next;
      }
    },
  };
}
