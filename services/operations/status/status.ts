/** What the guard and the daemon know of one database, asked through its server. So no token or model file is needed. */
import pg from 'pg';
import type { Accuracy } from '../../daemon/learning/accuracy.js';
import type { Order, Overview } from '../../daemon/page/overview.js';
import { flipsFirst, inOrder, overviewOf, stalestFirst } from '../../daemon/page/overview.js';
import type { Advice, Choice, IncidentStatus, StatementStatus, Summary } from '../../guard/status.js';
import type { TableChange } from '../../query/changes.js';
import { RowcastError } from '../../support/errors.js';
import { attempt, connectSafely } from '../../trainer/database/connection.js';
import { readFreshness } from '../doctor/freshness.js';
import { checkLibrary, checkLoaded, settingOf } from '../doctor/server-checks.js';

const INSUFFICIENT_PRIVILEGE = '42501';

/** Another role's statement may have no id, text, cause or plans. */
type Visible<Row> = Omit<Row, 'queryid' | 'queryids' | 'cause' | 'postgres_plan'> & {
  readonly queryid: string | null;
  readonly cause: string | null;
  readonly postgres_plan: string | null;
  /** Null if the role was dropped. */
  readonly role: string | null;
};

/** The rows of the views rowcast_statements and rowcast_incidents. */
export type StatementRow = Visible<StatementStatus> & { readonly queryids: readonly string[] | null };
export type IncidentRow = Visible<IncidentStatus>;

export interface StatusOptions {
  /** Count only the last so many milliseconds. */
  readonly windowMs?: number;
  readonly order?: Order;
}

export interface Status {
  readonly format: 'rowcast-status';
  readonly version: 1;
  readonly database: string;
  /** For new sessions of this role. */
  readonly mode: string;
  /** Null for all time. */
  readonly window_ms: number | null;
  readonly totals: Overview;
  readonly advice: readonly Advice[];
  /** In the order that was asked for. */
  readonly statements: readonly StatementRow[];
  /** Flips first, and then the latest. */
  readonly incidents: readonly IncidentRow[];
  /** Null until rows have been seen in execution. */
  readonly accuracy: Accuracy | null;
  /** The stalest first. */
  readonly tables: readonly TableChange[];
  /** Why a part is missing, each with its fix. */
  readonly problems: Readonly<Partial<Record<'library' | 'statements' | 'incidents' | 'tables', string>>>;
}

export type Overruling =
  | { readonly action: 'pin'; readonly queryid: string; readonly choice: Choice }
  | { readonly action: 'unpin'; readonly queryid: string }
  | { readonly action: 'reset'; readonly queryid: string | null };

/** Any role could make a view of this name to have its code run by ours, so only the extension's or a superuser's counts. */
const EXTENSION = `
  SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'rowcast') AS "isCreated",
    (SELECT relnamespace::regnamespace::text FROM pg_class c JOIN pg_roles r ON r.oid = relowner
      WHERE relname = $1 AND relkind = 'v'
        AND (rolsuper OR relowner = (SELECT extowner FROM pg_extension WHERE extname = 'rowcast'))
      ORDER BY c.oid LIMIT 1) AS schema`;

/** What extension SQL 1.1, or an older daemon, leaves out of a statement. */
const NEWER_COLUMNS = {
  ...{ shape: null, queryids: null, cause: null, postgres_floor_ms: null, saved_is_floor: false, wasted_ms: 0 },
  ...{ slow_ms: 0, p95_ms: null, max_ms: 0, rescued_calls: 0, cancelled_calls: 0, last_call: null },
};
const COUNTS = ['calls', 'rescued_calls', 'cancelled_calls', 'occurrences', 'suffered_calls'];

const rowsOf = (source: string): string => `
  SELECT s.*, (SELECT rolname FROM pg_roles WHERE oid = userid) AS role FROM ${source} s
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** As the view's own query, with a window of $1 seconds. */
const statementsInWindow = (schema: string): string => `(
  WITH RECURSIVE pages (page) AS (
    SELECT ${schema}.rowcast_statements_page(0, $1::float8)
    UNION ALL
    SELECT ${schema}.rowcast_statements_page((page ->> 'next')::integer, $1::float8) FROM pages
    WHERE page ->> 'next' IS NOT NULL
  )
  SELECT one.* FROM pages, json_populate_recordset(NULL::${schema}.rowcast_statements, page -> 'statements') one)`;

/** The quoted name of the schema that holds the extension's views and functions. */
async function extensionSchema(client: pg.Client, view = 'rowcast_statements'): Promise<string> {
  const [found] = (await client.query(EXTENSION, [view])).rows;
  if (found.schema) return found.schema;
  const fix = found.isCreated ? 'ALTER EXTENSION rowcast UPDATE' : 'CREATE EXTENSION rowcast';
  throw new RowcastError(`Database "${client.database}" has no view ${view}. As a superuser, run: ${fix}`);
}

function explained({ message, detail, hint }: pg.DatabaseError): string {
  return [`${message.replace(/^rowcast: /, '')}.`, detail, hint].filter(Boolean).join(' ');
}

function plainValue(name: string, value: unknown): unknown {
  if (value === null) return NEWER_COLUMNS[name as keyof typeof NEWER_COLUMNS] ?? null;
  return value instanceof Date ? value.toISOString() : COUNTS.includes(name) ? Number(value) : value;
}

/** The rows of a query that needs `view`, or why they cannot be read. */
async function readRows<Row>(
  client: pg.Client,
  view: string,
  sqlIn: (schema: string) => string,
  values: unknown[] = [],
): Promise<Row[] | string> {
  try {
    const sql = sqlIn(await extensionSchema(client, view));
    const result = await attempt(client, () => client.query(sql, values));
    if (result instanceof Error) return `Cannot read ${view}: ${explained(result as pg.DatabaseError)}`;
    return result.rows.map(
      (row) => Object.fromEntries(Object.entries(row).map(([name, value]) => [name, plainValue(name, value)])) as Row,
    );
  } catch (error) {
    if (error instanceof RowcastError) return error.message;
    throw error;
  }
}

/** A window came with the view rowcast_incidents, which vouches for the functions beside it. */
async function readStatements(client: pg.Client, windowMs?: number): Promise<StatementRow[] | string> {
  const rows = await (windowMs === undefined
    ? readRows<StatementRow>(client, 'rowcast_statements', (schema) => rowsOf(`${schema}.rowcast_statements`))
    : readRows<StatementRow>(client, 'rowcast_incidents', (schema) => rowsOf(statementsInWindow(schema)), [
        windowMs / 1000,
      ]));
  return typeof rows === 'string' ? rows : rows.map((row) => ({ ...row, ...NEWER_COLUMNS, ...row }));
}

async function readIncidents(client: pg.Client, windowMs?: number): Promise<IncidentRow[] | string> {
  const sqlIn = (schema: string): string => `${rowsOf(`${schema}.rowcast_incidents`)}
    AND ($1::float8 IS NULL OR last_at >= now() - $1::float8 * interval '1 ms')`;
  return readRows<IncidentRow>(client, 'rowcast_incidents', sqlIn, [windowMs]);
}

type SummaryReply = Summary & Partial<Pick<Status, 'accuracy'>>;

async function readSummary(client: pg.Client, windowMs?: number): Promise<SummaryReply | undefined> {
  const sqlIn = (schema: string): string => `SELECT ${schema}.rowcast_summary($1::float8 / 1000) AS summary`;
  const rows = await readRows<{ summary: SummaryReply }>(client, 'rowcast_incidents', sqlIn, [windowMs]);
  return typeof rows === 'string' ? undefined : rows[0].summary;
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
export function readStatus(db?: string, { windowMs, order }: StatusOptions = {}): Promise<Status> {
  return withClient(db, async (client) => {
    await client.query('BEGIN READ ONLY');
    const mode = (await settingOf(client, 'rowcast.mode')) || 'off';
    // Reading a view loads the library.
    const unloaded = await checkLoaded(client);
    // Or the guard would watch these statements too. Not every role may set it.
    await attempt(client, () => client.query('SET LOCAL rowcast.mode = off'));
    const statements = await readStatements(client, windowMs);
    const rows = typeof statements === 'string' ? [] : inOrder(statements, order);
    // They would fail for the same reason, after another wait.
    const incidents = typeof statements === 'string' ? [] : await readIncidents(client, windowMs);
    const summary = typeof statements === 'string' ? undefined : await readSummary(client, windowMs);
    const tables = await readTables(client);
    return {
      format: 'rowcast-status',
      version: 1,
      database: client.database ?? '',
      mode,
      window_ms: windowMs ?? null,
      totals: overviewOf(rows, summary),
      advice: summary?.advice ?? [],
      statements: rows,
      incidents: typeof incidents === 'string' ? [] : flipsFirst(incidents),
      accuracy: summary?.accuracy ?? null,
      tables: typeof tables === 'string' ? [] : stalestFirst(tables),
      problems: {
        library: unloaded && `${unloaded.message} ${unloaded.fix}`,
        statements: typeof statements === 'string' ? statements : undefined,
        incidents: typeof incidents === 'string' ? incidents : undefined,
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
