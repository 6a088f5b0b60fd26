/** Checks of the daemon and its model, as the server's planner sees them. */
import type pg from 'pg';
import type { ChangeReason } from '../../query/changes.js';
import { describeChange } from '../../query/changes.js';
import { quantile } from '../../support/figures.js';
import type { Finding } from './finding.js';
import { fault, ok, warning } from './finding.js';
import type { Failure, TableReport } from './freshness.js';
import { explainTables } from './freshness.js';

/** How many tables a finding names, and how many stale tables get a finding of their own. */
const NAMED_TABLES = 10;

const FIXES: Readonly<Record<Failure, string>> = {
  unreachable:
    'Run "sudo rowcast enable --db URL". Or start "rowcast serve" yourself, and give its --listen and rowcast.daemon the same address.',
  timeout: 'Check that the daemon is not stopped or starved, and that no firewall drops the connection.',
  unauthorized: "Set rowcast.token to the daemon's --token, and reload the server's configuration.",
  overloaded: "Read the daemon's log. Give it a --model if it has none, or more --workers.",
  bad_reply: 'Point rowcast.daemon at a Rowcast daemon: something else answers there.',
  refused: 'Install the extension and the daemon from the same version of Rowcast.',
};

const RETRAIN = 'Run "rowcast train" on this database again. The daemon loads the new file by itself.';
const REFRESH = 'Run "rowcast train" again, or let "rowcast serve --db URL" keep the model fresh.';

const MISFITS: Partial<Record<ChangeReason, string>> = {
  unknown_table: 'Not in the model',
  recreated_table: 'Recreated since training',
  changed_column: 'With a column dropped or retyped since training',
  empty_at_training: 'Empty at training',
};

const nameOf = ({ schema, name }: TableReport): string => (schema === 'public' ? name : `${schema}.${name}`);

function listNames(tables: readonly TableReport[]): string {
  const more = tables.length > NAMED_TABLES ? ` and ${tables.length - NAMED_TABLES} more` : '';
  return `${tables.slice(0, NAMED_TABLES).map(nameOf).join(', ')}${more}`;
}

function checkSpeed(reports: readonly TableReport[], address: string, timeoutMs: number): Finding {
  const times = reports.map(({ milliseconds }) => milliseconds);
  const ms = quantile(times, 0.5);
  const message = `${address} answers the server in ${ms.toFixed(2)} ms`;
  if (ms < timeoutMs / 2) return ok('daemon', message);
  const fix = 'Raise rowcast.timeout, or run the daemon beside the server.';
  return warning('daemon', `${message}, and rowcast.timeout is ${timeoutMs} ms.`, fix);
}

/** The most changed tables come first. */
function describeStale(stale: readonly TableReport[]): Finding[] {
  const sorted = stale.toSorted((a, b) => b.share - a.share);
  const messages = sorted.slice(0, NAMED_TABLES).map((table) => `Stale: ${nameOf(table)} (${describeChange(table)}).`);
  if (sorted.length > NAMED_TABLES) messages.push(`Also stale: ${listNames(sorted.slice(NAMED_TABLES))}.`);
  return messages.map((message) => warning('model', message, REFRESH));
}

function checkFit(reports: readonly TableReport[]): Finding[] {
  if (reports.some(({ reason }) => reason?.endsWith('other_database'))) {
    const fix = 'Run "rowcast train" on this database, and add its file to "rowcast serve" with --model.';
    return [fault('model', 'The daemon has no model of this database on this cluster.', fix)];
  }
  const misfitOf = ({ reasons }: TableReport): string | undefined => reasons.find((reason) => reason in MISFITS);
  const misfits = Object.entries(MISFITS).flatMap(([reason, title]) => {
    const tables = reports.filter((report) => misfitOf(report) === reason);
    return tables.length > 0 ? [warning('model', `${title}: ${listNames(tables)}.`, RETRAIN)] : [];
  });
  const usable = reports.filter((report) => !misfitOf(report));
  const stale = usable.filter((report) => report.stale);
  const fitting = usable.length - stale.length;
  const summary = `fits ${fitting} of ${reports.length} tables`;
  if (usable.length === 0) return [fault('model', `It ${summary}.`, RETRAIN), ...misfits];
  const first = fitting > 0 ? ok('model', summary) : warning('model', `It ${summary}.`, REFRESH);
  return [first, ...misfits, ...describeStale(stale)];
}

/** The chain as the planner sees it, wherever this command runs. */
export async function checkDaemon(client: pg.Client): Promise<Finding[]> {
  const { rows } = await client.query(
    "SELECT current_setting('rowcast.daemon') AS address, setting::int AS ms FROM pg_settings WHERE name = 'rowcast.timeout'",
  );
  const reports = await explainTables(client);
  const last = reports.at(-1);
  if (!last) {
    const fix = 'Connect to the database that was trained on, as a role that may read a table without row security.';
    return [fault('daemon', 'There is no table here that Rowcast may ask about.', fix)];
  }
  if (last.failure) return [fault('daemon', `At ${rows[0].address}, ${last.reason}.`, FIXES[last.failure])];
  return [checkSpeed(reports, rows[0].address, rows[0].ms), ...checkFit(reports)];
}
