/** Which relations hold a table's rows, and how each can be read without running code that another role wrote. */
import { randomUUID } from 'node:crypto';
import pg from 'pg';
import type { Column } from '../../query/schema.js';
import { qualifiedName, quoteName } from '../../query/schema.js';
import { attempt } from './connection.js';
import type { Named } from './failures.js';
import { displayName, sqlState, TableChanged } from './failures.js';
import { inSafeTransaction } from './session.js';

const UNDEFINED_TABLE = '42P01';
const UNDEFINED_SCHEMA = '3F000';
const SYNTAX_OR_ACCESS = '42';

function isTrusted(role: string): string {
  return `EXISTS (SELECT FROM pg_roles WHERE oid = ${role} AND (rolsuper OR rolname = current_user))`;
}

/** Only a superuser can make a function in C, whoever owns it afterwards. Languages 12 and 13 are internal and C. */
function isUntrustedFunction(condition: string): string {
  return `EXISTS (SELECT FROM pg_proc p WHERE ${condition} AND prolang NOT IN (12, 13) AND NOT ${isTrusted('proowner')})`;
}

/**
 * Whether planning a query on the relation `c` could run another role's function. The planner simplifies the
 * expressions of indexes, extended statistics and partition keys, and to do so calls immutable functions, be it
 * directly, as an operator or its negator, or in a domain's constraint.
 */
const PLANNING_RUNS_CODE = `EXISTS (
  SELECT FROM (
    SELECT 'pg_class'::regclass::oid, indexrelid FROM pg_index
      WHERE indrelid = c.oid AND (indexprs IS NOT NULL OR indpred IS NOT NULL)
    UNION ALL SELECT 'pg_statistic_ext'::regclass::oid, oid FROM pg_statistic_ext WHERE stxrelid = c.oid
    UNION ALL SELECT 'pg_class'::regclass::oid, c.oid WHERE c.relkind = 'p'
  ) holder (classid, objid) JOIN pg_depend d USING (classid, objid)
  WHERE objsubid = 0 AND CASE refclassid
    WHEN 'pg_proc'::regclass THEN ${isUntrustedFunction('p.oid = refobjid')}
    WHEN 'pg_operator'::regclass THEN ${isUntrustedFunction(
      'p.oid IN (SELECT oprcode FROM pg_operator o WHERE refobjid IN (o.oid, oprnegate))',
    )}
    WHEN 'pg_type'::regclass THEN EXISTS (
      SELECT FROM pg_type t WHERE t.oid = refobjid AND (typtype NOT IN ('b', 'e') OR typcategory = 'A'))
  END)`;

/** Most tables have none of these, which is much cheaper to find out. */
const HAS_EXPRESSIONS = `(c.relkind = 'p' OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = c.oid)
  OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND (indexprs IS NOT NULL OR indpred IS NOT NULL)))`;

/** The owner of a foreign table or of its server decides what runs at the other end, under this role's mapping. */
const UNTRUSTED_FOREIGN = `EXISTS (SELECT FROM pg_foreign_table JOIN pg_foreign_server s ON s.oid = ftserver
  WHERE ftrelid = c.oid AND NOT (${isTrusted('c.relowner')} AND ${isTrusted('srvowner')}))`;

const TREE = `
  WITH RECURSIVE tree (oid) AS (
    SELECT $1::oid UNION SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid)
  SELECT c.oid, n.nspname AS schema, c.relname AS name, c.relkind AS kind, c.relhassubclass AS "hasChildren",
    coalesce(pg_relation_size(c.oid), 0)::float8 AS bytes, current_setting('block_size')::int AS "pageBytes",
    greatest(c.reltuples, 0)::float8 AS tuples, c.relpages, c.relam = 2 AS "isHeap",
    c.relpersistence = 'u' AND pg_is_in_recovery() AS "isUnlogged", ${HAS_EXPRESSIONS} AS "hasExpressions",
    has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AND NOT c.relrowsecurity AS "mayRead"
  FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relpersistence <> 't' ORDER BY c.oid <> $1, n.nspname, c.relname`;

const RUNNING_CODE = `SELECT c.oid FROM pg_class c WHERE c.oid = ANY ($1) AND (${PLANNING_RUNS_CODE} OR ${UNTRUSTED_FOREIGN})`;

export interface TableName extends Named {
  readonly oid: number;
}

interface Relation extends TableName {
  readonly kind: string;
  readonly hasChildren: boolean;
  readonly bytes: number;
  readonly pageBytes: number;
  readonly tuples: number;
  readonly relpages: number;
  readonly isHeap: boolean;
  /** And this is a standby, which has none of its rows. */
  readonly isUnlogged: boolean;
  readonly hasExpressions: boolean;
  readonly mayRead: boolean;
}

/** What one transaction reads. */
export interface Part {
  /** The relation that the statement names, then those that are read through it. */
  readonly relations: readonly Relation[];
  /** As it stands after FROM. */
  readonly from: string;
  /** With `copy`, the planner is not involved: COPY reads the whole relation. Only `pages` allows TABLESAMPLE. */
  readonly method: 'pages' | 'select' | 'copy';
}

export interface Layout {
  /** A part for each partition where the role may read them directly, so that one is locked at a time. */
  readonly parts: readonly Part[];
  /** The table as one part, unless planning a query on it could run another role's code. */
  readonly whole?: Part;
  readonly bytes: number;
  readonly pageBytes: number;
  /** Why the table cannot be read, and the fix. It then has no parts. */
  readonly obstacle?: string;
}

async function runningCode(client: pg.Client, relations: readonly Relation[]): Promise<Set<number>> {
  const suspects = relations.filter(({ hasExpressions, kind }) => hasExpressions || kind === 'f').map(({ oid }) => oid);
  return new Set(suspects.length > 0 ? (await client.query(RUNNING_CODE, [suspects])).rows.map(({ oid }) => oid) : []);
}

/** A function in SQL is parsed during planning, and may name things that only the application's search path finds. */
async function failsToPlan(client: pg.Client, table: Named, part: Part): Promise<boolean> {
  await lockPart(client, table, part, []);
  const result = await attempt(client, () => client.query(`EXPLAIN SELECT FROM ${part.from}`));
  if (result instanceof Error && !sqlState(result).startsWith(SYNTAX_OR_ACCESS)) throw result;
  return result instanceof Error;
}

function partOf(relations: readonly Relation[], from: string): Part {
  const hasPages = relations.every(({ kind, isHeap }) => kind === 'p' || isHeap);
  return { relations, from, method: hasPages ? 'pages' : 'select' };
}

function findObstacle(tree: readonly Relation[], unsafe: readonly Relation[], isDirect: boolean): string | undefined {
  const unlogged = tree.find(({ isUnlogged, kind }) => isUnlogged && kind !== 'p');
  if (unlogged) return `${displayName(unlogged)} is unlogged, so a standby lacks its rows. Train on the primary`;
  const foreign = unsafe.find(({ kind }) => kind === 'f');
  if (foreign) {
    return `another role controls the foreign table ${displayName(foreign)}. Train as its owner and its server's`;
  }
  const blocked = unsafe.find(({ kind }) => kind === 'm' || !isDirect);
  if (!blocked) return undefined;
  const fix = blocked.kind === 'm' ? "Train as the function's owner" : 'Grant this role SELECT on each partition';
  return `planning a query on ${displayName(blocked)} could run another role's function. ${fix}`;
}

export function readLayout(client: pg.Client, table: TableName): Promise<Layout> {
  return inSafeTransaction(client, displayName(table), async (inside) => {
    const tree = (await inside.query<Relation>(TREE, [table.oid])).rows;
    if (tree.length === 0) throw new TableChanged(table, 'was dropped');
    const running = await runningCode(inside, tree);
    const leaves = tree.filter(({ kind }) => kind !== 'p');
    const isDirect = leaves.every((leaf) => leaf.mayRead || leaf === tree[0]);
    // Partitions have the same indexes as a rule, so one stands for them all.
    const indexed = leaves.filter(({ oid, hasExpressions }) => hasExpressions && !running.has(oid));
    const sample = indexed.slice(0, isDirect ? 1 : 0).map((leaf) => partOf([leaf], `ONLY ${qualifiedName(leaf)}`));
    if (sample.length > 0 && (await failsToPlan(inside, table, sample[0])))
      for (const { oid } of indexed) running.add(oid);
    const unsafe = tree.filter(({ oid }) => running.has(oid));
    const sizes = { bytes: tree.reduce((sum, { bytes }) => sum + bytes, 0), pageBytes: tree[0].pageBytes };
    const obstacle = findObstacle(tree, unsafe, isDirect);
    if (obstacle) return { ...sizes, parts: [], obstacle };

    const whole = unsafe.length === 0 ? partOf(tree, qualifiedName(table)) : undefined;
    if (whole && !isDirect) return { ...sizes, whole, parts: [whole] };
    const parts = leaves.map((leaf): Part => {
      const part = partOf([leaf], `${leaf.hasChildren ? 'ONLY ' : ''}${qualifiedName(leaf)}`);
      return running.has(leaf.oid) ? { ...part, method: 'copy' } : part;
    });
    return { ...sizes, whole, parts };
  });
}

/**
 * Locks a part, and makes sure that its name still means what readLayout saw: since then, its owner could have put a
 * view in its place or added an index. `client` is inside a transaction.
 */
export async function lockPart(
  client: pg.Client,
  table: Named,
  { relations, method }: Part,
  columns: readonly Pick<Column, 'name' | 'typeOid'>[],
): Promise<void> {
  const name = qualifiedName(relations[0]);
  // PREPARE takes the lock and plans nothing. LOCK TABLE refuses materialised views, and grants on single columns.
  const statement = quoteName(randomUUID());
  const results = await client
    .query(
      `PREPARE ${statement} AS SELECT FROM ONLY ${name}; DEALLOCATE ${statement};
       SELECT c.oid, c.relkind AS kind, ${HAS_EXPRESSIONS} AS "hasExpressions",
         (SELECT json_object_agg(attname, atttypid::int8) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) AS types
       FROM pg_class c WHERE c.oid = ${pg.escapeLiteral(name)}::regclass`,
    )
    .catch((error: unknown) => {
      if (![UNDEFINED_TABLE, UNDEFINED_SCHEMA].includes(sqlState(error))) throw error;
      throw new TableChanged(table, 'was renamed, dropped or lost a partition');
    });
  const [now] = (results as unknown as pg.QueryResult[])[2].rows;
  if (now.oid !== relations[0].oid || now.kind !== relations[0].kind) throw new TableChanged(table, 'was replaced');
  if (columns.some((column) => now.types?.[column.name] !== column.typeOid)) {
    throw new TableChanged(table, 'had its columns altered');
  }
  if (method === 'copy') return;
  if ((await runningCode(client, [now, ...relations.slice(1)])).size > 0) throw new TableChanged(table, 'was altered');
}
