/** Has the server plan a statement on each table, and reads in EXPLAIN what the daemon made of it. Nothing is run. */
import { randomInt } from 'node:crypto';
import type pg from 'pg';
import type { TableChange } from '../../query/changes.js';
import { freshnessOf, parseChange } from '../../query/changes.js';
import { readCitusTables } from '../../trainer/database/citus.js';
import { attempt } from '../../trainer/database/connection.js';

const MAX_TABLES = 1000;

/** `c <= c` names a column without a constant, and the planner cannot fold it away. */
const TABLES = `
  SELECT n.nspname AS schema, c.relname AS name, pg_catalog.format('%I.%I', n.nspname, c.relname) AS qualified,
    pg_catalog.string_agg(pg_catalog.format('%1$I <= %1$I', attname), ' AND ') AS filters
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_catalog.pg_attribute ON attrelid = c.oid JOIN pg_catalog.pg_type t ON t.oid = atttypid
  WHERE relkind IN ('r', 'p', 'm') AND NOT relispartition AND relpersistence <> 't' AND c.oid >= 16384
    AND c.oid <> ALL ($1) AND n.nspname NOT IN ('rowcast', 'pg_catalog') AND attnum BETWEEN 1 AND 1000 AND NOT attisdropped
    AND pg_catalog.has_column_privilege(c.oid, attnum, 'SELECT')
    AND (typcategory IN ('N', 'S', 'D', 'B') OR typtype = 'e' OR typname = 'uuid')
  GROUP BY c.oid, n.nspname, c.relname ORDER BY c.oid LIMIT ${MAX_TABLES}`;

/** The outcomes with which the daemon says nothing of any table. */
const FAILURES = ['unreachable', 'timeout', 'unauthorized', 'overloaded', 'bad_reply', 'refused'] as const;
export type Failure = (typeof FAILURES)[number];

/** The group `Rowcast` of EXPLAIN's JSON. */
interface Report {
  readonly Outcome: string;
  readonly Reason?: string;
  readonly Requests: number;
  readonly Time: number;
  readonly 'Stale Tables'?: string;
  readonly 'Changed Tables'?: string;
}

export interface TableReport extends TableChange {
  readonly failure?: Failure;
  /** Why the table has no count, or lacks a part of one. */
  readonly reason?: string;
  readonly milliseconds: number;
}

/** An older extension or daemon names no changes, but does give its reason for declining. */
const DECLINES = ['unknown_table', 'recreated_table', 'changed_column'] as const;

function toTableReport(schema: string, name: string, report: Report): TableReport {
  const note = report['Stale Tables'] ?? report['Changed Tables'];
  const declined = DECLINES.find((reason) => report.Reason?.endsWith(reason));
  const freshness = note
    ? { ...parseChange(note.slice(note.lastIndexOf('(') + 1, -1)), stale: 'Stale Tables' in report }
    : freshnessOf(declined && declined !== 'changed_column' ? 1 : 0, declined ? [declined] : []);
  const failure = FAILURES.find((outcome) => outcome === report.Outcome);
  return { schema, name, ...freshness, failure, reason: report.Reason, milliseconds: report.Time };
}

/** Stops at the daemon's first failure. `client` must have the library loaded, and be inside a transaction. */
export async function explainTables(client: pg.Client): Promise<TableReport[]> {
  // Sessions with one timeout share their backing off, so an odd one gets a real attempt.
  await client.query(`SET LOCAL rowcast.mode = on; SET LOCAL rowcast.explain = on; SET LOCAL rowcast.min_cost = 0;
    SET LOCAL rowcast.timeout = ${randomInt(2000, 3000)}; SET LOCAL lock_timeout = '1s'`);
  // A probe would read the table. Older libraries have no such setting.
  await client.query(
    "SELECT pg_catalog.set_config(name, 'off', true) FROM pg_catalog.pg_settings WHERE name = 'rowcast.probes'",
  );
  const reports: TableReport[] = [];
  const tables = await client.query(TABLES, [await readCitusTables(client)]);
  for (const { schema, name, qualified, filters } of tables.rows) {
    const result = await attempt(client, () =>
      client.query(`EXPLAIN (FORMAT JSON) SELECT FROM ${qualified} WHERE ${filters}`),
    );
    const report: Report | undefined = result instanceof Error ? undefined : result.rows[0]['QUERY PLAN'][0].Rowcast;
    if (!report?.Requests) continue;
    reports.push(toTableReport(schema, name, report));
    if (reports.at(-1)?.failure) break;
  }
  return reports;
}

/**
 * Each table's freshness as the daemon judges it. Empty if the daemon fails at once, or has no model of this database.
 * An error if it fails part way, since a list with tables missing would pass for the whole.
 */
export async function readFreshness(client: pg.Client): Promise<TableChange[] | Error> {
  const reports = await explainTables(client);
  const last = reports.at(-1);
  if (last?.failure && reports.length > 1) return new Error(`at ${last.schema}.${last.name}, ${last.reason}.`);
  return reports
    .filter(({ failure, reason }) => !failure && !reason?.endsWith('other_database'))
    .map(({ schema, name, stale, share, reasons }) => ({ schema, name, stale, share, reasons }));
}
