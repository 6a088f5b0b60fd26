/** The tables, columns and keys that were chosen and that the role may read, from the catalog alone. */
import type pg from 'pg';
import type { KnownJoin, Schema } from '../../query/schema.js';
import type { Candidate, Choice, StoredChoice } from './choice.js';
import { Chooser } from './choice.js';
import { readCitusTables } from './citus.js';
import { readCollations } from './collations.js';
import type { CatalogColumn } from './column-types.js';
import { attempt } from './connection.js';
import { displayName } from './failures.js';
import { readForeignKeys, readIndexes } from './keys.js';
import type { TableName } from './layout.js';
import { CATALOG, inSafeTransaction } from './session.js';

/** What stands for bytes that are not UTF-8. A name that has it cannot be written back to the server. */
const REPLACEMENT_CHARACTER = '\ufffd';

export const UNDER_ROW_SECURITY = 'it is under row-level security';
export const DISTRIBUTED = 'Citus keeps its rows in shards';

const RELATIONS = `
  SELECT c.oid, n.nspname AS schema, c.relname AS name, c.relispartition OR c.relkind = 'f' AS "isPart",
    ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
    has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT') AS "mayRead",
    c.relrowsecurity AS "hasPolicies", c.relispopulated AS "isPopulated"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p', 'm', 'f') AND c.relpersistence <> 't'
    AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'rowcast')
  ORDER BY n.nspname, c.relname`;

const COLUMNS = `
  WITH RECURSIVE typed AS (
    SELECT attrelid, attnum, atttypid AS base, atttypmod AS typmod FROM pg_attribute
    WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attrelid, attnum, typbasetype, typtypmod FROM typed JOIN pg_type t ON t.oid = base AND typtype = 'd'
  )
  SELECT a.attrelid AS relation, a.attname AS name, a.attnum AS number, a.atttypid AS "typeOid", base AS "baseOid", typmod,
    a.attnotnull AS "notNull", a.attcollation AS "collationOid", has_column_privilege(attrelid, attnum, 'SELECT') AS "mayRead",
    a.attgenerated <> '' AS "isGenerated", a.attgenerated = 'v' AS "isVirtual",
    (SELECT array_agg(enumlabel::text ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = base) AS labels,
    (SELECT n_distinct FROM pg_stats s WHERE (s.schemaname, s.tablename, s.attname) = (n.nspname, c.relname, a.attname)
      ORDER BY inherited DESC LIMIT 1) AS "distinct"
  FROM typed JOIN pg_type t ON t.oid = base AND typtype <> 'd' JOIN pg_attribute a USING (attrelid, attnum)
    JOIN pg_class c ON c.oid = a.attrelid JOIN pg_namespace n ON n.oid = c.relnamespace
  ORDER BY 1, 3`;

interface Relation extends Candidate {
  readonly mayRead: boolean;
  readonly hasPolicies: boolean;
  readonly isPopulated: boolean;
  readonly isDistributed: boolean;
  readonly columns: readonly CatalogColumn[];
}

export interface ChosenTable extends TableName {
  readonly columns: readonly CatalogColumn[];
  readonly hiddenColumns: number;
  /** The chosen columns that the role may not read. */
  readonly forbidden: readonly string[];
  readonly uniqueKeys: readonly (readonly string[])[];
  /** An excluded child or partition. The table is then not read at all. */
  readonly excludedPart?: string;
}

/** A table that was chosen, and that the model will lack. */
export interface LeftOut extends TableName {
  readonly reason: string;
}

export interface ChosenTables extends Omit<Schema, 'tables' | 'joins'> {
  readonly tables: readonly ChosenTable[];
  /** Between `tables`. */
  readonly foreignKeys: readonly KnownJoin[];
  readonly leftOut: readonly LeftOut[];
  /** Every table, chosen or not. */
  readonly present: readonly TableName[];
  readonly choice: StoredChoice;
}

function groupByRelation<T extends { readonly relation: number }>(items: readonly T[]): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    if (groups.has(item.relation)) groups.get(item.relation)?.push(item);
    else groups.set(item.relation, [item]);
  }
  return groups;
}

async function readIdentity(client: pg.Client): Promise<Omit<Schema, 'tables' | 'joins'>> {
  const control = await attempt(client, () => client.query('SELECT system_identifier FROM pg_control_system()'));
  // The column is signed, and the identifier is not.
  const system = control instanceof Error ? undefined : BigInt.asUintN(64, BigInt(control.rows[0].system_identifier));
  // The role's own path is in force for this one statement, so every name in it has its schema.
  const { rows } = await inSafeTransaction(client, CATALOG, async (inside) => {
    await inside.query('SET LOCAL search_path TO DEFAULT');
    return inside.query(`SELECT pg_catalog.current_database() AS name, pg_catalog.current_setting('TimeZone') AS zone,
      pg_catalog.current_schemas(false)::pg_catalog.text[] AS path`);
  });
  return {
    database: { name: rows[0].name, system: system?.toString() },
    searchPath: rows[0].path,
    timeZone: rows[0].zone,
  };
}

async function readRelations(client: pg.Client): Promise<Relation[]> {
  const relations = (await client.query<Relation>(RELATIONS)).rows;
  const oids = relations.filter(({ isPart }) => !isPart).map(({ oid }) => oid);
  const columns = (await client.query<CatalogColumn>(COLUMNS, [oids])).rows;
  const collations = await readCollations(client, [...new Set(columns.map(({ collationOid }) => collationOid))]);
  const byTable = groupByRelation(columns.map((each) => ({ ...each, collation: collations.get(each.collationOid) })));
  const distributed = new Set(await readCitusTables(client));
  return relations.map((relation) => ({
    ...relation,
    isDistributed: distributed.has(relation.oid),
    columns: byTable.get(relation.oid) ?? [],
  }));
}

function reasonToLeaveOut(table: Relation): string | undefined {
  if (table.isDistributed) return DISTRIBUTED;
  if (table.hasPolicies) return UNDER_ROW_SECURITY;
  if (!table.mayRead) return 'this role may not read it';
  if (!table.isPopulated) return 'it has not been populated';
  return displayName(table).includes(REPLACEMENT_CHARACTER) ? 'its name is not valid UTF-8' : undefined;
}

export async function readChosenTables(client: pg.Client, choice: Choice | StoredChoice): Promise<ChosenTables> {
  const identity = await inSafeTransaction(client, CATALOG, readIdentity);
  const all = await inSafeTransaction(client, CATALOG, readRelations);
  const chooser = new Chooser(choice, all, identity.database.system);
  const chosen = all.filter((table) => chooser.keepsTable(table));
  const readable = chosen.filter((table) => !reasonToLeaveOut(table));
  const oids = readable.map(({ oid }) => oid);
  const [indexes, foreignKeys] = await inSafeTransaction(
    client,
    CATALOG,
    async (inside) =>
      [groupByRelation(await readIndexes(inside, oids)), await readForeignKeys(inside, readable)] as const,
  );

  const nameOf = ({ oid, schema, name }: TableName): TableName => ({ schema, name, oid });
  const tables = readable.map((table): ChosenTable => {
    const excludedPart = chooser.excludedWithin(table);
    const wanted = excludedPart ? [] : table.columns.filter((column) => chooser.keepsColumn(table, column));
    const columns = wanted.filter(({ name, mayRead }) => mayRead && !name.includes(REPLACEMENT_CHARACTER));
    const uniqueKeys = (indexes.get(table.oid) ?? [])
      .flatMap((index) => (index.isUnique ? [index.columns] : []))
      .filter((key) => key.every((name) => columns.some((column) => column.name === name)));
    return {
      ...nameOf(table),
      columns,
      hiddenColumns: table.columns.length - columns.length,
      forbidden: wanted.filter(({ mayRead }) => !mayRead).map(({ name }) => name),
      uniqueKeys,
      excludedPart: excludedPart && displayName(excludedPart),
    };
  });
  const leftOut = chosen.flatMap((table) => {
    const reason = reasonToLeaveOut(table);
    return reason ? { ...nameOf(table), reason } : [];
  });
  return { ...identity, tables, foreignKeys, leftOut, present: all.map(nameOf), choice: chooser.toStored() };
}
