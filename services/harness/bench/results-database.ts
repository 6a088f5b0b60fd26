/** Keeps runs in the `rowcast` schema of a database that the user names for that. */
import { readdirSync } from 'node:fs';
import { parse } from 'node:path';
import { runner } from 'node-pg-migrate';
import pg from 'pg';
import { RowcastError } from '../../support/errors.js';
import { packagePath } from '../../support/package-files.js';
import { connect } from '../../trainer/database/connection.js';
import type { Run } from './records.js';
import { currentLearning, groupBy, statementKey } from './records.js';

const MIGRATIONS = packagePath('migrations');
const BATCH = 200;

const INSERT_RUN = `
  INSERT INTO rowcast.runs (run, started_at, rowcast_version, seed, repeats, timeout_ms, arms, auto_executions)
  VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING`;

async function insertAll<T>(
  client: pg.Client,
  table: string,
  records: readonly T[],
  toRow: (record: T) => object,
): Promise<void> {
  const sql = `INSERT INTO ${table} SELECT * FROM jsonb_populate_recordset(NULL::${table}, $1) ON CONFLICT DO NOTHING`;
  for (let start = 0; start < records.length; start += BATCH) {
    await client.query(sql, [JSON.stringify(records.slice(start, start + BATCH).map(toRow))]);
  }
}

async function withResults(url: string, work: (client: pg.Client) => Promise<unknown>): Promise<void> {
  const client = await connect(url);
  try {
    await work(client);
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    throw new RowcastError(
      `Cannot keep results in database "${client.database}": ${error.message}. ` +
        'Give --results-db a role that may create and write the schema rowcast; the same command then resumes.',
    );
  } finally {
    await client.end();
  }
}

async function refuseNewerSchema(client: pg.Client): Promise<void> {
  const { rows: found } = await client.query("SELECT WHERE to_regclass('rowcast.migrations') IS NOT NULL");
  if (found.length === 0) return;
  const known = readdirSync(MIGRATIONS).map((file) => parse(file).name);
  const { rows } = await client.query('SELECT name FROM rowcast.migrations WHERE name <> ALL ($1)', [known]);
  if (rows.length === 0) return;
  throw new RowcastError(`The results schema has migration ${rows[0].name}, from a newer Rowcast. Upgrade Rowcast.`);
}

export function migrateResults(url: string): Promise<void> {
  return withResults(url, async (client) => {
    await refuseNewerSchema(client);
    const where = { schema: 'rowcast', createSchema: true, migrationsTable: 'migrations' };
    await runner({ ...where, dbClient: client, dir: MIGRATIONS, direction: 'up', log: () => {} });
  });
}

/** Storing a run twice changes nothing. */
export function storeResults(url: string, { header, executions, learning }: Run): Promise<void> {
  return withResults(url, async (client) => {
    const { run, startedAt, rowcast, seed, repeats, timeoutMs, arms, auto } = header;
    await client.query('BEGIN');
    await client.query(INSERT_RUN, [run, startedAt, rowcast, seed, repeats, timeoutMs, arms, auto?.executions]);
    await insertAll(client, 'rowcast.executions', executions, (one) => ({
      ...one,
      planning_ms: one.planningMs,
      execution_ms: one.executionMs,
      query_id: one.queryId,
      counts_applied: one.counts?.applied,
      result_rows: one.result?.rows,
      result_hash: one.result?.hash,
      model_kind: one.model?.kind,
      model_checksum: one.model?.checksum,
      server_version: one.server.version,
      settings: one.server.settings,
    }));
    const learned = groupBy(learning, statementKey).flatMap(currentLearning);
    await insertAll(client, 'rowcast.learning', learned, (one) => ({
      ...one,
      ...one.guard,
      trial_ms: one.trialMs,
      result_hash: one.result?.hash,
    }));
    await client.query('COMMIT');
  });
}
