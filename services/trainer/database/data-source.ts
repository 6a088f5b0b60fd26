import type pg from 'pg';
import type { Cell, DataSource, RawColumn } from '../../models/data-source.js';
import { MOST_READ_CELLS } from '../../models/data-source.js';
import type { Column, Schema, Table } from '../../query/schema.js';
import { findColumn, qualifiedName, quoteName } from '../../query/schema.js';
import { encodeColumn } from '../../query/table-data.js';
import { detached, parseValue } from '../../query/values.js';
import { Random } from '../../support/random.js';
import { copyRows } from './copy.js';

/** A real prints its shortest form, but compares as the double that it widens to. */
function selectList(table: Table, names: readonly string[]): string {
  return names.map((name) => quoteName(name) + (findColumn(table, name)?.singlePrecision ? '::float8' : '')).join(', ');
}

/** Reads through `client`, which is inside a snapshot. */
export function createDataSource(client: pg.Client, schema: Schema, seed: number): DataSource {
  // Parallel workers would return rows in a different order on each run.
  const copyInOrder: typeof copyRows = async (...args) => {
    await client.query('SET LOCAL max_parallel_workers_per_gather = 0');
    await copyRows(...args);
  };

  return {
    async read(index, names, mostRows = Infinity) {
      const table = schema.tables[index];
      const share = Math.min(1, Math.min(mostRows, MOST_READ_CELLS / names.length) / table.rows);
      const thinning = share < 1 ? ` TABLESAMPLE BERNOULLI (${100 * share}) REPEATABLE (${seed})` : '';
      const columns = names.map((name) => findColumn(table, name) as Column);
      const cells = columns.map((): Cell[] => []);
      let rows = 0;
      await copyInOrder(client, `SELECT ${selectList(table, names)} FROM ${qualifiedName(table)}${thinning}`, (row) => {
        if (rows >= mostRows) return;
        rows++;
        for (let i = 0; i < columns.length; i++) cells[i].push(cellOf(columns[i], row[i]));
      });
      const raw = columns.map((column, i): RawColumn => {
        if (cells[i].every((cell) => typeof cell !== 'string' && !Number.isNaN(cell))) {
          return { column, cells: Float64Array.from(cells[i], (cell) => Number(cell ?? Number.NaN)) };
        }
        const { values, codes } = encodeColumn(column, cells[i]);
        return { column, values, cells: Float64Array.from(codes, (code) => (code ? code - 1 : Number.NaN)) };
      });
      const tableRows = share < 1 ? table.rows : rows;
      return { rows, tableRows, columns: new Map(raw.map((each) => [each.column.name, each])) };
    },

    lookup: async () => undefined,

    async sample(index, wanted) {
      const table = schema.tables[index];
      const columns = table.columns.filter((column) => column.type !== 'other');
      const cells = columns.map((): Cell[] => []);
      const names = columns.map((column) => column.name);
      // The server thins a large table to a little more than is wanted, and a reservoir cuts that to size.
      const percent = (100 * (wanted + 5 * Math.sqrt(wanted))) / table.rows;
      const thinning = percent < 100 ? ` TABLESAMPLE BERNOULLI (${percent}) REPEATABLE (${seed})` : '';
      const random = new Random(seed, `sample ${qualifiedName(table)}`);
      let seen = 0;
      await copyInOrder(client, `SELECT ${selectList(table, names)} FROM ${qualifiedName(table)}${thinning}`, (row) => {
        const slot = seen < wanted ? seen : random.below(seen + 1);
        seen++;
        if (slot < wanted) for (let i = 0; i < columns.length; i++) cells[i][slot] = cellOf(columns[i], row[i]);
      });
      return {
        rows: Math.min(seen, wanted),
        columns: new Map(columns.map((column, i) => [column.name, encodeColumn(column, cells[i])])),
      };
    },

    scan(index, columns, onRow) {
      const table = schema.tables[index];
      const select = `SELECT ${selectList(table, columns)} FROM ${qualifiedName(table)}`;
      // COPY prints a row of no columns just as it prints one empty string.
      return copyInOrder(client, select, columns.length > 0 ? onRow : () => onRow([]));
    },

    degrees(key, onKey) {
      const table = schema.tables[key.table];
      const list = selectList(table, key.columns);
      const present = key.columns.map((name) => `${quoteName(name)} IS NOT NULL`).join(' AND ');
      const from = `FROM ${qualifiedName(table)} WHERE ${present}`;
      const isUnique = table.uniqueKeys.some((unique) => unique.every((name) => key.columns.includes(name)));
      const select = isUnique ? `SELECT ${list}, 1 ${from}` : `SELECT ${list}, count(*) ${from} GROUP BY ${list}`;
      const cells: string[] = [];
      return copyInOrder(client, select, (row) => {
        for (let i = 0; i < key.columns.length; i++) cells[i] = row[i] as string;
        onKey(cells, Number(row[key.columns.length]));
      });
    },
  };
}

function cellOf(column: Column, text: string | null): Cell {
  return text === null ? null : detached(parseValue(column, text) ?? null);
}
