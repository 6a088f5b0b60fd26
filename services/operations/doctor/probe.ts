/** Has the server plan a statement on each table, and reads in EXPLAIN what the daemon made of it. Nothing is run. */
import { randomInt } from 'node:crypto';
import type pg from 'pg';
import type { DeclineReason } from '../../query/query.js';
import { quantile } from '../../support/figures.js';
import { attempt } from '../../trainer/database/connection.js';
import type { Finding } from './finding.js';
import { fault, ok, warning } from './finding.js';

const MAX_TABLES = 1000;
const NAMED_TABLES = 5;

/** `c <= c` names a column without a constant, and the planner cannot fold it away. */
const PROBES = `
  SELECT c.oid::regclass::text AS name, string_agg(format('%1$I <= %1$I', attname), ' AND ') AS filters
  FROM pg_class c JOIN pg_attribute ON attrelid = c.oid JOIN pg_type t ON t.oid = atttypid
  WHERE relkind IN ('r', 'p', 'm') AND NOT relispartition AND relpersistence <> 't' AND c.oid >= 16384
    AND attnum BETWEEN 1 AND 1000 AND NOT attisdropped AND has_column_privilege(c.oid, attnum, 'SELECT')
    AND (typcategory IN ('N', 'S', 'D', 'B') OR typtype = 'e' OR typname = 'uuid')
  GROUP BY c.oid ORDER BY c.oid LIMIT ${MAX_TABLES}`;

const FIXES: Readonly<Record<string, string>> = {
  unreachable: 'Start "rowcast serve --model FILE", and give its --listen and rowcast.daemon the same address.',
  timeout: 'Check that the daemon is not stopped or starved, and that no firewall drops the connection.',
  unauthorized: "Set rowcast.token to the daemon's --token, and reload the server's configuration.",
  overloaded: "Read the daemon's log. Give it a --model if it has none, or more --workers.",
  bad_reply: 'Point rowcast.daemon at a Rowcast daemon: something else answers there.',
  refused: 'Install the extension and the daemon from the same version of Rowcast.',
};

const RETRAIN = 'Run "rowcast train" on this database again. The daemon loads the new file by itself.';

const MISFITS: Partial<Record<DeclineReason, string>> = {
  unknown_table: 'Not in the model',
  recreated_table: 'Recreated since training',
  changed_column: 'With a column dropped or retyped since training',
  empty_at_training: 'Empty at training',
};

interface Probe {
  readonly table: string;
  readonly Outcome: string;
  readonly Reason?: string;
  readonly Requests: number;
  readonly Time: number;
}

/** Stops at the daemon's first failure. */
async function probeTables(client: pg.Client): Promise<Probe[]> {
  // Sessions with one timeout share their backing off, so an odd one gets a real attempt.
  await client.query(`SET LOCAL rowcast.mode = on; SET LOCAL rowcast.explain = on; SET LOCAL rowcast.min_cost = 0;
    SET LOCAL rowcast.timeout = ${randomInt(2000, 3000)}; SET LOCAL lock_timeout = '1s'`);
  const probes: Probe[] = [];
  for (const { name, filters } of (await client.query(PROBES)).rows) {
    const result = await attempt(client, () =>
      client.query(`EXPLAIN (FORMAT JSON) SELECT FROM ${name} WHERE ${filters}`),
    );
    const report = result instanceof Error ? undefined : result.rows[0]['QUERY PLAN'][0].Rowcast;
    if (!report?.Requests) continue;
    probes.push({ table: name, ...report });
    if (report.Outcome in FIXES) break;
  }
  return probes;
}

function checkSpeed(probes: readonly Probe[], address: string, timeoutMs: number): Finding {
  const times = probes.map((probe) => probe.Time);
  const ms = quantile(times, 0.5);
  const message = `${address} answers the server in ${ms.toFixed(2)} ms`;
  if (ms < timeoutMs / 2) return ok('daemon', message);
  const fix = 'Raise rowcast.timeout, or run the daemon beside the server.';
  return warning('daemon', `${message}, and rowcast.timeout is ${timeoutMs} ms.`, fix);
}

function checkFit(probes: readonly Probe[]): Finding[] {
  const declined = (reason: string): string[] =>
    probes.filter((probe) => probe.Reason?.endsWith(reason)).map((probe) => probe.table);
  if (declined('other_database').length > 0) {
    const fix = 'Run "rowcast train" on this database, and add its file to "rowcast serve" with --model.';
    return [fault('model', 'The daemon has no model of this database on this cluster.', fix)];
  }
  const misfits = Object.entries(MISFITS)
    .map(([reason, title]) => ({ title, tables: declined(reason) }))
    .filter(({ tables }) => tables.length > 0);
  const fitting = probes.length - misfits.flatMap(({ tables }) => tables).length;
  const summary = `fits ${fitting} of ${probes.length} tables`;
  return [
    fitting > 0 ? ok('model', summary) : fault('model', `It ${summary}.`, RETRAIN),
    ...misfits.map(({ title, tables }) => {
      const more = tables.length > NAMED_TABLES ? ` and ${tables.length - NAMED_TABLES} more` : '';
      return warning('model', `${title}: ${tables.slice(0, NAMED_TABLES).join(', ')}${more}.`, RETRAIN);
    }),
  ];
}

/** The chain as the planner sees it, wherever this command runs. */
export async function checkDaemon(client: pg.Client): Promise<Finding[]> {
  const { rows } = await client.query(
    "SELECT current_setting('rowcast.daemon') AS address, setting::int AS ms FROM pg_settings WHERE name = 'rowcast.timeout'",
  );
  const probes = await probeTables(client);
  const last = probes.at(-1);
  if (!last) {
    const fix = 'Connect to the database that was trained on, as a role that may read a table without row security.';
    return [fault('daemon', 'There is no table here that Rowcast may ask about.', fix)];
  }
  if (last.Outcome in FIXES) return [fault('daemon', `At ${rows[0].address}, ${last.Reason}.`, FIXES[last.Outcome])];
  return [checkSpeed(probes, rows[0].address, rows[0].ms), ...checkFit(probes)];
}
