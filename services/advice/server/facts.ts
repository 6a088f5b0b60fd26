/** What the server offers and what this role may do there. */
import { RowcastError } from '../../support/errors.js';
import type { Table } from './catalog.js';
import type { Sandbox } from './sandbox.js';

export interface Setting {
  /** In the setting's base unit, such as kB. */
  readonly value: string;
  readonly source: string;
}

export interface ServerFacts {
  readonly database: string;
  readonly role: string;
  readonly version: string;
  readonly major: number;
  readonly isStandby: boolean;
  readonly ownsDatabase: boolean;
  /** May turn `track_counts` off, which keeps a trial's ANALYZE out of pg_stat_user_tables. */
  readonly maySilenceCounts: boolean;
  /** Enabled event triggers that a trial's DDL would fire. */
  readonly eventTriggers: readonly string[];
  /** pg_hint_plan's table, where it is one that knows statements by their query identifier. Once it is
   * in use, a role that cannot read it can run no statement, so `writable` also means that every role can read it. */
  readonly hintTable: 'writable' | 'read-only' | null;
  readonly mayInstallTrigrams: boolean;
  /** The schema of each installed extension. */
  readonly extensions: Readonly<Record<string, string>>;
  readonly settings: Readonly<Record<string, Setting>>;
  /** What ALTER DATABASE has set here, and ALTER ROLE for the advised role in this database, as name=value. */
  readonly databaseSettings: readonly string[] | null;
  readonly roleSettings: readonly string[] | null;
  readonly roleExists: boolean;
  /** With the schemas that are searched implicitly. */
  readonly schemas: readonly string[];
  readonly searchPath: readonly string[];
}

const LEAST_MAJOR = 13;

const FACTS = `
  SELECT current_database()::text AS database, session_user::text AS role, current_setting('server_version') AS version,
    current_setting('server_version_num')::int / 10000 AS major, pg_is_in_recovery() AS "isStandby",
    pg_has_role(d.datdba, 'USAGE') AS "ownsDatabase",
    current_setting('is_superuser')::bool AS "maySilenceCounts",
    ARRAY(SELECT evtname::text FROM pg_event_trigger WHERE evtenabled <> 'D' AND evtevent LIKE 'ddl_command%' AND (evttags IS NULL
      OR evttags && '{ALTER TABLE,ALTER INDEX,ALTER FUNCTION,CREATE STATISTICS,CREATE INDEX}')) AS "eventTriggers",
    (SELECT CASE WHEN has_schema_privilege('public', n.oid, 'USAGE') AND has_table_privilege('public', c.oid, 'SELECT')
        AND has_table_privilege(c.oid, 'INSERT')
        THEN 'writable' ELSE 'read-only' END
      FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid
      WHERE n.nspname = 'hint_plan' AND c.relname = 'hints' AND a.attname = 'query_id') AS "hintTable",
    (SELECT setconfig FROM pg_db_role_setting WHERE setdatabase = d.oid AND setrole = 0) AS "databaseSettings",
    (SELECT setconfig FROM pg_db_role_setting WHERE setdatabase = d.oid AND setrole = r.oid) AS "roleSettings",
    r.oid IS NOT NULL AS "roleExists",
    has_database_privilege(d.oid, 'CREATE') AND EXISTS (SELECT FROM pg_available_extensions WHERE name = 'pg_trgm') AS "mayInstallTrigrams",
    (SELECT json_object_agg(extname, nspname) FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace) AS extensions
  FROM pg_database d LEFT JOIN pg_roles r ON r.rolname = coalesce($1::name, session_user) WHERE d.datname = current_database()`;

// Read apart from FACTS, since a catalog query runs under settings of its own.
const SESSION = `
  SELECT pg_catalog.json_object_agg(name, pg_catalog.json_build_object('value', setting, 'source', source)),
    pg_catalog.to_json(pg_catalog.current_schemas(true)), pg_catalog.to_json(pg_catalog.current_schemas(false))
  FROM pg_catalog.pg_settings`;

export function readFacts(sandbox: Sandbox, advisedRole?: string): Promise<ServerFacts> {
  return sandbox.transaction(async (trial) => {
    const [facts] = await trial.catalog<ServerFacts>(FACTS, [advisedRole]);
    if (!facts.roleExists)
      throw new RowcastError(
        `The server has no role "${advisedRole}". Give --role the one that the application logs in as.`,
      );
    if (facts.major < LEAST_MAJOR) {
      throw new RowcastError(`advise needs PostgreSQL ${LEAST_MAJOR} or later, and this server is ${facts.version}.`);
    }
    const [settings, schemas, searchPath] = (await trial.read(SESSION)).rows[0].map((cell) => JSON.parse(cell ?? ''));
    return { ...facts, settings, schemas, searchPath };
  });
}

/** Why no DDL can be tried on this server, if it cannot. */
export function ddlObstacle({ isStandby, eventTriggers }: ServerFacts): string | undefined {
  if (isStandby) return 'this server is a standby. Run advise on the primary to try it';
  if (eventTriggers.length === 0) return undefined;
  return `it would fire the event trigger ${eventTriggers[0]}, whose effects a rollback may not undo. Try it on a copy of the database`;
}

/** The right that the role lacks to alter or analyze a table, if it does. */
export function ownerObstacle({ role }: ServerFacts, { isOwned, name, owner }: Table): string | undefined {
  return isOwned ? undefined : `${role} does not own ${name}. Run advise as ${owner}, or as a member of that role`;
}
