import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import pg from 'pg';
import { messageOf, RowcastError, UsageError } from '../../support/errors.js';

/** Where psql looks when nothing names a host. */
function defaultSocketFolder(): string | undefined {
  const socket = `.s.PGSQL.${process.env.PGPORT || 5432}`;
  return ['/var/run/postgresql', '/tmp'].find((folder) => existsSync(`${folder}/${socket}`));
}

/** Connects to `url`, or without one, to what the PG* variables name. */
export async function connect(url?: string): Promise<pg.Client> {
  if (url && !/^postgres(ql)?:\/\//.test(url)) {
    throw new UsageError(
      'The database must be a URL such as postgres://user@host:5432/name. Or set the PG* variables.',
    );
  }
  pg.defaults.user ??= userInfo().username;
  pg.defaults.host = defaultSocketFolder() ?? 'localhost';
  let client: pg.Client;
  try {
    client = new pg.Client({ connectionString: url, application_name: 'rowcast', connectionTimeoutMillis: 15_000 });
  } catch (error) {
    throw new UsageError(
      `The database URL cannot be read (${messageOf(error)}). Percent-encode its special characters.`,
    );
  }
  // A lost connection also fails the query in flight, which is where it is reported.
  client.on('error', () => {});
  try {
    await client.connect();
  } catch (error) {
    throw new RowcastError(
      `Cannot connect to database "${client.database}" at ${client.host}:${client.port} as ${client.user}: ` +
        `${messageOf(error)}. Check --db or the PG* variables, and that the server is running.`,
    );
  }
  return client;
}

/** Runs `work` in one read-only snapshot, with values printed in the forms that values.ts reads. */
export async function inSnapshot<T>(url: string | undefined, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = await connect(url);
  try {
    await client.query(`
      BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
      SET LOCAL DateStyle = 'ISO';
      SET LOCAL extra_float_digits = 3;
      SET LOCAL standard_conforming_strings = on;
      SET LOCAL synchronize_seqscans = off;
      SET LOCAL statement_timeout = 0;
      SET LOCAL idle_in_transaction_session_timeout = 0;
      SET LOCAL jit = off;
      SET LOCAL rowcast.mode = off`);
    return await work(client);
  } finally {
    await client.end();
  }
}

/** Runs a statement that may fail without ending the transaction. */
export async function attempt<T>(client: pg.Client, work: () => Promise<T>): Promise<T | Error> {
  await client.query('SAVEPOINT attempt');
  try {
    const result = await work();
    await client.query('RELEASE attempt');
    return result;
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    await client.query('ROLLBACK TO attempt; RELEASE attempt');
    return error;
  }
}
