/** Reads the tables, columns and keys that the role may read. */
import type pg from 'pg';
import type { Column, KnownJoin, Schema, Table } from '../../query/schema.js';
import { findColumn, qualifiedName, quoteName } from '../../query/schema.js';
import type { Choice } from './choice.js';
import { Chooser } from './choice.js';
import type { CatalogColumn } from './column-types.js';
import { toColumn } from './column-types.js';
import { attempt } from './connection.js';
import { readForeignKeys, readIndexes } from './keys.js';
import { plannerRows } from './planner-rows.js';
import { readTableStates } from './table-state.js';

/** Text that averages more bytes than this is prose, which would crowd everything else out of a model. */
const LONGEST_MEAN_TEXT = 200;

const TABLES = `
  SELECT c.oid, n.nspname AS schema, c.relname AS name,
    has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT') AS "mayRead",
    c.relrowsecurity AS "hasPolicies",
    (SELECT count(*)::int FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS width
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p', 'm') AND c.relispopulated AND NOT c.relispartition AND c.relpersistence <> 't'
    AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'rowcast')
  ORDER BY n.nspname, c.relname`;

// Read through to_jsonb, since the names of the locale columns differ between major versions.
const COLUMNS = `
  WITH RECURSIVE typed AS (
    SELECT attrelid, attnum, atttypid AS base, atttypmod AS typmod FROM pg_attribute
    WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped AND has_column_privilege(attrelid, attnum, 'SELECT')
    UNION ALL
    SELECT attrelid, attnum, typbasetype, typtypmod FROM typed JOIN pg_type t ON t.oid = base AND typtype = 'd'
  ), own AS (
    SELECT coalesce(j->>'datlocale', j->>'daticulocale', j->>'datcollate') AS locale
    FROM pg_database d, to_jsonb(d) j WHERE datname = current_database()
  )
  SELECT a.attrelid AS relation, a.attname AS name, a.attnum AS number, a.atttypid AS "typeOid", base AS "baseOid", typmod,
    a.attnotnull AS "notNull",
    (SELECT array_agg(enumlabel::text ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = base) AS labels,
    CASE WHEN l.collprovider = 'd' THEN own.locale
      ELSE coalesce(to_jsonb(l)->>'colllocale', to_jsonb(l)->>'colliculocale', to_jsonb(l)->>'collcollate') END AS collation,
    coalesce(l.collisdeterministic, true) AS "isDeterministic",
    (SELECT n_distinct FROM pg_stats s WHERE (s.schemaname, s.tablename, s.attname) = (n.nspname, c.relname, a.attname)
      ORDER BY inherited DESC LIMIT 1) AS "distinct"
  FROM typed JOIN pg_type t ON t.oid = base AND typtype <> 'd' JOIN pg_attribute a USING (attrelid, attnum)
    JOIN pg_class c ON c.oid = a.attrelid JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN pg_collation l ON l.oid = a.attcollation CROSS JOIN own
  ORDER BY 1, 3`;

interface CatalogTable {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  readonly mayRead: boolean;
  readonly hasPolicies: boolean;
  readonly width: number;
}

export interface SchemaOptions extends Choice {
  /** Told of each table that is left out, and why. */
  readonly progress?: (message: string) => void;
}

async function readSize(client: pg.Client, table: CatalogTable): Promise<{ rows: number; plannedRows: number }> {
  const counted = await client.query(`SELECT count(*) FROM ${qualifiedName(table)}`);
  return {
    rows: Number(counted.rows[0].count),
    plannedRows: await plannerRows(client, `FROM ${qualifiedName(table)}`),
  };
}

async function withoutProse(client: pg.Client, table: CatalogTable, columns: Column[]): Promise<Column[]> {
  const texts = columns.filter((column) => column.type === 'text');
  if (texts.length === 0) return columns;
  const lengths = texts.map(({ name }, i) => `octet_length(${quoteName(name)}::text) AS c${i}`);
  const means = texts.map((_, i) => `avg(c${i})`);
  const text = `SELECT ${means} FROM (SELECT ${lengths} FROM ${qualifiedName(table)} LIMIT 10000) head`;
  const [found] = (await client.query({ text, rowMode: 'array' })).rows;
  return columns.map((column) =>
    Number(found[texts.indexOf(column)]) > LONGEST_MEAN_TEXT ? { ...column, type: 'other' } : column,
  );
}

async function readIdentity(client: pg.Client): Promise<Omit<Schema, 'tables' | 'joins'>> {
  const { rows } = await client.query(
    "SELECT current_database() AS name, current_schemas(false)::text[] AS path, current_setting('TimeZone') AS zone",
  );
  const control = await attempt(client, () => client.query('SELECT system_identifier FROM pg_control_system()'));
  // The column is signed, and the identifier is not.
  const system = control instanceof Error ? undefined : BigInt.asUintN(64, BigInt(control.rows[0].system_identifier));
  return {
    database: { name: rows[0].name, system: system?.toString() },
    searchPath: rows[0].path,
    timeZone: rows[0].zone,
  };
}

function reasonToSkip(table: CatalogTable): string | undefined {
  if (!table.mayRead) return 'this role may not read it';
  return table.hasPolicies ? 'it is under row-level security' : undefined;
}

/** `client` must be inside a snapshot. The joins are those of the foreign keys. */
export async function readSchema(client: pg.Client, options: SchemaOptions = {}): Promise<Schema> {
  const all = (await client.query<CatalogTable>(TABLES)).rows;
  const oids = all.map((table) => table.oid);
  const catalogColumns = (await client.query<CatalogColumn>(COLUMNS, [oids])).rows;
  const indexes = await readIndexes(client, oids);
  const columnsOf = (table: CatalogTable): CatalogColumn[] => catalogColumns.filter((c) => c.relation === table.oid);
  const chooser = new Chooser(
    options,
    all.map((table) => ({ ...table, columns: columnsOf(table) })),
  );

  const states = await readTableStates(client, oids);
  const tables: Table[] = [];
  for (const found of all.filter((table) => chooser.keepsTable(table))) {
    const size = reasonToSkip(found) ?? (await attempt(client, () => readSize(client, found)));
    if (typeof size === 'string' || size instanceof Error) {
      options.progress?.(`Leaving out ${found.schema}.${found.name}: ${size instanceof Error ? size.message : size}.`);
      continue;
    }
    const kept = columnsOf(found).filter((column) => chooser.keepsColumn(found, column.name));
    const described = kept.map((column) => toColumn(column, size.rows));
    const columns = await withoutProse(client, found, described);
    const uniqueKeys = indexes
      .filter((index) => index.relation === found.oid && index.isUnique)
      .map((index) => index.columns)
      .filter((key) => key.every((name) => kept.some((column) => column.name === name)));
    const hiddenColumns = found.width - columns.length || undefined;
    tables.push({
      schema: found.schema,
      name: found.name,
      oid: found.oid,
      ...size,
      columns,
      hiddenColumns,
      uniqueKeys,
      state: states.get(found.oid),
    });
  }

  const joins: KnownJoin[] = (await readForeignKeys(client, tables)).filter(({ left, right }) =>
    [left, right].every((key) => key.columns.every((name) => isUsable(findColumn(tables[key.table], name)))),
  );
  return { ...(await readIdentity(client)), tables, joins };
}

function isUsable(column: Column | undefined): boolean {
  return column !== undefined && column.type !== 'other';
}
