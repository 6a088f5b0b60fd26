/** Logging in from a command that runs under sudo. */
import type pg from 'pg';
import { UsageError } from '../../support/errors.js';
import { parseConnectionString, withParameters } from '../../trainer/connection/connection-string.js';
import { connectSafely } from '../../trainer/database/connection.js';
import type { Account } from './accounts.js';
import { actingAs, findAccount, isRoot } from './accounts.js';

/** A way into the database. */
export interface Login {
  readonly db: string | undefined;
  readonly account?: Account;
}

export async function openSession({ db, account }: Login): Promise<pg.Client> {
  const client = await actingAs(account, () => connectSafely(db));
  // The database's or the role's own defaults must not get in the way, and no statement may queue for long.
  await client.query("SET default_transaction_read_only = off; SET statement_timeout = 0; SET lock_timeout = '10s'");
  // Each node of a Citus cluster is enabled by itself. A worker would refuse DDL that is meant for all.
  await client.query('SET citus.enable_ddl_propagation = off');
  return client;
}

/** A packaged server lets in only the account postgres without a password, so root does what sudo -u postgres would. */
export async function logIn(db: string | undefined): Promise<{ client: pg.Client; login: Login }> {
  try {
    return { client: await openSession({ db }), login: { db } };
  } catch (error) {
    if (error instanceof UsageError || !isRoot()) throw error;
    const account = findAccount('postgres');
    const user = parseConnectionString(db ?? '').user ?? process.env.PGUSER ?? 'postgres';
    if (!account || user !== 'postgres') throw error;
    const login = { db: withParameters(db, { user }), account };
    return { client: await openSession(login), login };
  }
}

/** Runs `work` with a `db` that root can log in to. Load every module first, since `work` may run as postgres. */
export async function withRootLogin<T>(
  db: string | undefined,
  work: (db: string | undefined) => Promise<T>,
): Promise<T> {
  if (!isRoot()) return work(db);
  const { client, login } = await logIn(db);
  await client.end();
  return actingAs(login.account, () => work(login.db));
}
