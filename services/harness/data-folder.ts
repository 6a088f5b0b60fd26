/** A data folder is schema.sql and one TABLE.csv or TABLE.csv.gz, with a header, for each table that has rows. */
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { qualifiedName, quoteName } from '../query/schema.js';
import { RowcastError } from '../support/errors.js';
import { readTextFile } from '../support/text-file.js';
import { connect } from '../trainer/database/connection.js';
import type { TableColumn } from './csv-table.js';
import { readCsvTable } from './csv-table.js';

const CSV_ENDING = /\.csv(\.gz)?$/i;

interface FolderTable {
  readonly schema: string;
  readonly name: string;
  readonly columns: readonly TableColumn[];
}

const TABLES = `
  SELECT n.nspname AS schema, c.relname AS name,
    json_agg(json_build_object('name', a.attname, 'category', t.typcategory) ORDER BY a.attnum) AS columns
  FROM pg_class c
  JOIN pg_namespace n ON n.oid = c.relnamespace
  JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
  JOIN pg_type t ON t.oid = a.atttypid
  WHERE c.relkind IN ('r', 'p') AND n.nspname !~ '^(pg_|information_schema$)'
  GROUP BY 1, 2 ORDER BY n.nspname <> 'public', 1, 2`;

const FOREIGN_KEYS = `
  SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) AS drop,
    format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid)) AS add
  FROM pg_constraint WHERE contype = 'f' AND conparentid = 0`;

/** NAME or NAME.gz in the folder, where there is one. */
export function findDataFile(folder: string, name: string): string | undefined {
  return [join(folder, name), join(folder, `${name}.gz`)].find((path) => existsSync(path));
}

export function schemaFileOf(folder: string): string {
  const path = findDataFile(folder, 'schema.sql');
  if (path) return path;
  throw new RowcastError(`${folder} has no schema.sql. A data folder holds schema.sql and a TABLE.csv for each table.`);
}

async function blaming(path: string, fix: string, work: () => Promise<unknown>): Promise<void> {
  try {
    await work();
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    const place = error.where?.replace(/^COPY .*?, line/, 'row') ?? error.detail;
    throw new RowcastError(`Cannot load ${path}: ${error.message}${place ? ` (${place})` : ''}. ${fix}`);
  }
}

function tablesByFile(folder: string, tables: readonly FolderTable[]): Map<string, FolderTable> {
  const byFile = new Map<string, FolderTable>();
  for (const file of readdirSync(folder).sort()) {
    if (!CSV_ENDING.test(file) || file.startsWith('.')) continue;
    const [path, stem] = [join(folder, file), file.replace(CSV_ENDING, '')];
    const named = (name: string): FolderTable | undefined =>
      tables.find((table) => table.name === name || `${table.schema}.${table.name}` === name);
    const table = named(stem) ?? named(stem.toLowerCase());
    if (!table) throw new RowcastError(`schema.sql makes no table for ${path}. Rename the file, or add its table.`);
    if ([...byFile.values()].includes(table)) {
      throw new RowcastError(`${path} is the second file for table ${table.name}. Keep one of them.`);
    }
    byFile.set(path, table);
  }
  return byFile;
}

async function copyTable(client: pg.Client, path: string, table: FolderTable): Promise<void> {
  const { body, columns, delimiter } = readCsvTable(path, await readTextFile(path), table.columns);
  const list = (some: readonly TableColumn[]): string => some.map((column) => quoteName(column.name)).join(', ');
  // Some programs quote every cell, and "" is no number or date.
  const notText = columns.filter((column) => column.category !== 'S');
  const options = `FORMAT csv, DELIMITER '${delimiter}'${notText.length > 0 ? `, FORCE_NULL (${list(notText)})` : ''}`;
  const copy = client.query(copyFrom(`COPY ${qualifiedName(table)} (${list(columns)}) FROM STDIN (${options})`));
  const fix =
    'Give each row a cell for each column, numbers as 1234.5, dates as YYYY-MM-DD, and NULL as an empty cell.';
  await blaming(path, fix, () => pipeline(Readable.from([Buffer.from(body)]), copy));
}

/** Loads the folder into an empty database, whole or not at all, and gathers its statistics. */
export async function loadDataFolder(folder: string, url: string): Promise<void> {
  const schemaFile = schemaFileOf(folder);
  const schemaSql = await readTextFile(schemaFile);
  const client = await connect(url);
  try {
    await client.query('BEGIN');
    await blaming(schemaFile, 'It must be plain SQL for an empty database.', () => client.query(schemaSql));
    // Without its foreign keys, a table can be loaded before those that it refers to.
    const { rows: keys } = await client.query<{ drop: string; add: string }>(FOREIGN_KEYS);
    for (const key of keys) await client.query(key.drop);
    const { rows: tables } = await client.query<FolderTable>(TABLES);
    for (const [path, table] of tablesByFile(folder, tables)) await copyTable(client, path, table);
    for (const key of keys) await blaming(folder, 'Add the missing row or drop the key.', () => client.query(key.add));
    await client.query('COMMIT');
    await client.query('VACUUM ANALYZE');
  } finally {
    await client.end();
  }
}
