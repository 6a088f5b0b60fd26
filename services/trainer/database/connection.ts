import pg from 'pg';
import { openConnection } from '../connection/hosts.js';
import { resolveParameters } from '../connection/parameters.js';

/** With pg_temp named last, no other role's function, operator, type or table can stand in for a built-in one. */
export const SAFE_SEARCH_PATH = 'pg_catalog, pg_temp';

/** Citus hides a worker's shards from pg_class, and they are the tables that its planner sees. */
const SHOW_SHARDS = 'citus.override_table_visibility = off';

/** Settings under which values print in the forms that values.ts reads, and rows come in a repeatable order. */
export const READING_SETTINGS = `
  SET LOCAL DateStyle = 'ISO';
  SET LOCAL extra_float_digits = 3;
  SET LOCAL standard_conforming_strings = on;
  SET LOCAL synchronize_seqscans = off;
  SET LOCAL statement_timeout = 0;
  SET LOCAL jit = off;
  SET LOCAL rowcast.mode = off;
  SET LOCAL ${SHOW_SHARDS};
  SELECT pg_catalog.set_config('transaction_timeout', '0', true)
    WHERE pg_catalog.current_setting('transaction_timeout', true) IS NOT NULL`;

/** Connects to what psql would, given `db` and this environment. The session has the role's own search path. */
export async function connect(db?: string): Promise<pg.Client> {
  return (await openConnection(resolveParameters(db))).client;
}

/** A session for Rowcast's own SQL, in which names that lack a schema can only be PostgreSQL's. */
export async function connectSafely(db?: string): Promise<pg.Client> {
  const client = await connect(db);
  try {
    await client.query(`SET search_path = ${SAFE_SEARCH_PATH}; SET ${SHOW_SHARDS}`);
  } catch (error) {
    await client.end();
    throw error;
  }
  return client;
}

/** Runs `work` in one read-only snapshot, for measurements that must agree. Its locks last until `work` ends. */
export async function inSnapshot<T>(db: string | undefined, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = await connect(db);
  try {
    await client.query(`
      BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
      SET LOCAL idle_in_transaction_session_timeout = 0;
      ${READING_SETTINGS}`);
    return await work(client);
  } finally {
    await client.end();
  }
}

/** Runs a statement that may fail, without ending the transaction if there is one. */
export async function attempt<T>(client: pg.Client, work: () => Promise<T>): Promise<T | Error> {
  const inTransaction = client.getTransactionStatus() !== 'I';
  if (inTransaction) await client.query('SAVEPOINT attempt');
  try {
    const result = await work();
    if (inTransaction) await client.query('RELEASE attempt');
    return result;
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    if (inTransaction) await client.query('ROLLBACK TO attempt; RELEASE attempt');
    return error;
  }
}
