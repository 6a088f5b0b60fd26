/** What the guard and the daemon know of one database, asked through its server. So no token or model file is needed. */
import pg from 'pg';
import type { Overview } from '../../daemon/page/overview.js';
import { byImportance, overviewOf, stalestFirst } from '../../daemon/page/overview.js';
import type { Choice, StatementStatus } from '../../guard/status.js';
import type { TableChange } from '../../query/changes.js';
import { RowcastError } from '../../support/errors.js';
import { attempt, connectSafely } from '../../trainer/database/connection.js';
import { readFreshness } from '../doctor/freshness.js';
import { checkLibrary, settingOf } from '../doctor/server-checks.js';

const INSUFFICIENT_PRIVILEGE = '42501';

/** A row of the view rowcast_statements. Another role's statement may have no id, text or plans. */
export interface StatementRow extends Omit<StatementStatus, 'queryid' | 'postgres_plan'> {
  readonly queryid: string | null;
  readonly postgres_plan: string | null;
  /** Null if the role was dropped. */
  readonly role: string | null;
}

export interface Status {
  readonly format: 'rowcast-status';
  readonly version: 1;
  readonly database: string;
  /** For new sessions of this role. */
  readonly mode: string;
  readonly totals: Overview;
  /** The greatest gains and losses first. */
  readonly statements: readonly StatementRow[];
  /** The stalest first. */
  readonly tables: readonly TableChange[];
  /** Why a part is missing, each with its fix. */
  readonly problems: { readonly statements?: string; readonly tables?: string };
}

export type Overruling =
  | { readonly action: 'pin'; readonly queryid: string; readonly choice: Choice }
  | { readonly action: 'unpin'; readonly queryid: string }
  | { readonly action: 'reset'; readonly queryid: string | null };

/** Any role could make a view of this name to have its code run by ours, so only the extension's or a superuser's counts. */
const EXTENSION = `
  SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'rowcast') AS "isCreated",
    (SELECT relnamespace::regnamespace::text FROM pg_class c JOIN pg_roles r ON r.oid = relowner
      WHERE relname = 'rowcast_statements' AND relkind = 'v'
        AND (rolsuper OR relowner = (SELECT extowner FROM pg_extension WHERE extname = 'rowcast'))
      ORDER BY c.oid LIMIT 1) AS schema`;

const statementsIn = (schema: string): string => `
  SELECT s.*, (SELECT rolname FROM pg_roles WHERE oid = userid) AS role FROM ${schema}.rowcast_statements s
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** The quoted name of the schema that holds the extension's view and functions. */
async function extensionSchema(client: pg.Client): Promise<string> {
  const [found] = (await client.query(EXTENSION)).rows;
  if (found.schema) return found.schema;
  const fix = found.isCreated ? 'ALTER EXTENSION rowcast UPDATE' : 'CREATE EXTENSION rowcast';
  throw new RowcastError(`Database "${client.database}" has no view rowcast_statements. As a superuser, run: ${fix}`);
}

function explained({ message, detail, hint }: pg.DatabaseError): string {
  return [`${message.replace(/^rowcast: /, '')}.`, detail, hint].filter(Boolean).join(' ');
}

async function readStatements(client: pg.Client): Promise<StatementRow[] | string> {
  try {
    const sql = statementsIn(await extensionSchema(client));
    const result = await attempt(client, () => client.query(sql));
    if (result instanceof Error) return `Cannot read the statements: ${explained(result as pg.DatabaseError)}`;
    return result.rows.map((row) => ({ ...row, calls: Number(row.calls) }));
  } catch (error) {
    if (error instanceof RowcastError) return error.message;
    throw error;
  }
}

async function readTables(client: pg.Client): Promise<TableChange[] | string> {
  const [library] = await checkLibrary(client);
  const tables =
    library.status === 'fault' ? new Error(library.message) : await attempt(client, () => readFreshness(client));
  if (tables instanceof Error) return `Cannot judge the tables' freshness: ${tables.message}`;
  return tables.length > 0
    ? tables
    : 'The daemon gave no word on any table that this role may read. "rowcast doctor" says why.';
}

async function withClient<T>(db: string | undefined, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = await connectSafely(db);
  return work(client).finally(() => client.end());
}

/** Changes nothing, and runs nothing on the tables. */
export function readStatus(db?: string): Promise<Status> {
  return withClient(db, async (client) => {
    await client.query('BEGIN READ ONLY');
    const mode = (await settingOf(client, 'rowcast.mode')) || 'off';
    // Or the guard would watch these statements too. Not every role may set it.
    await attempt(client, () => client.query('SET LOCAL rowcast.mode = off'));
    const [statements, tables] = [await readStatements(client), await readTables(client)];
    const rows = typeof statements === 'string' ? [] : byImportance(statements);
    return {
      format: 'rowcast-status',
      version: 1,
      database: client.database ?? '',
      mode,
      totals: overviewOf(rows),
      statements: rows,
      tables: typeof tables === 'string' ? [] : stalestFirst(tables),
      problems: {
        statements: typeof statements === 'string' ? statements : undefined,
        tables: typeof tables === 'string' ? tables : undefined,
      },
    };
  });
}

/** Returns how many statements it applied to: one query id has one for each role that ran it. */
export function overrule(db: string | undefined, overruling: Overruling): Promise<number> {
  return withClient(db, async (client) => {
    const { action, queryid } = overruling;
    const [parameters, values] =
      action === 'pin' ? ['$1::bigint, $2::text', [queryid, overruling.choice]] : ['$1::bigint', [queryid]];
    const sql = `SELECT ${await extensionSchema(client)}.rowcast_${action}(${parameters}) AS statements`;
    try {
      return Number((await client.query(sql, values)).rows[0].statements);
    } catch (error) {
      if (!(error instanceof pg.DatabaseError)) throw error;
      const grant =
        error.code === INSUFFICIENT_PRIVILEGE ? ' Connect as a superuser, or be granted EXECUTE on it.' : '';
      throw new RowcastError(`Cannot ${action}: ${explained(error)}${grant}`);
    }
  });
}
