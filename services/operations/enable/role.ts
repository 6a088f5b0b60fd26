/** The role that the daemon trains as: it may log in and read, and nothing more. */
import { resolve } from 'node:path';
import pg from 'pg';
import { messageOf, RowcastError } from '../../support/errors.js';
import { connect } from '../../trainer/database/connection.js';
import type { EnabledDatabase, Journal } from './journal.js';
import { KEY_ROLE, makeKey, readPassword, scramVerifier } from './password.js';
import { isWrittenByPatroni } from './patroni.js';
import type { Server } from './server.js';
import { reloadConfiguration } from './server.js';
import { findLine, putLineFirst } from './server-files.js';
import type { Context, Recorder, Step } from './step.js';

export const ROLE = 'rowcast_daemon';
const ROLE_COMMENT = 'Made by "rowcast enable": reads tables to train models.';
const KEY_COMMENT = 'Made by "rowcast enable": cannot log in, and holds the key to the password of rowcast_daemon.';
/** Two trainings of two connections each, a check, and room for those that are still closing. */
const CONNECTION_LIMIT = 8;
/** In pg_hba.conf, even a quoted name is a regular expression if it begins with a slash, and may not hold a quote. */
const PLAIN_NAME = /^\w[\w .-]*$/;

/** PostgreSQL 13 has no pg_read_all_data. Default privileges cover what today's owners create later. */
const MISSING_GRANTS = `
  WITH schemas AS (SELECT oid, nspname, nspowner FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'),
  tables AS (SELECT c.oid, relowner FROM pg_class c JOIN schemas s ON s.oid = relnamespace WHERE relkind IN ('r', 'p', 'm', 'f')),
  owners AS (SELECT relowner AS oid FROM tables UNION SELECT nspowner FROM schemas
    UNION SELECT datdba FROM pg_database WHERE datname = current_database())
  SELECT format('GRANT USAGE ON SCHEMA %I TO ${ROLE}', nspname) AS sql FROM schemas
  WHERE NOT has_schema_privilege('${ROLE}', oid, 'USAGE')
  UNION ALL
  SELECT format('GRANT SELECT ON %s TO ${ROLE}', oid::regclass) FROM tables
  WHERE NOT has_table_privilege('${ROLE}', oid, 'SELECT')
  UNION ALL
  SELECT format('ALTER DEFAULT PRIVILEGES FOR ROLE %s GRANT %s TO ${ROLE}', oid::regrole, privilege)
  FROM owners, unnest('{SELECT ON TABLES, USAGE ON SCHEMAS}'::text[]) AS privilege
  WHERE NOT EXISTS (SELECT FROM pg_default_acl, aclexplode(defaclacl)
    WHERE defaclrole = owners.oid AND grantee = '${ROLE}'::regrole)`;

export async function findRole({ client }: Server, name = ROLE): Promise<'ours' | 'foreign' | 'absent'> {
  const { rows } = await client.query(
    "SELECT shobj_description(oid, 'pg_authid') AS comment FROM pg_roles WHERE rolname = $1",
    [name],
  );
  if (rows.length === 0) return 'absent';
  return rows[0].comment === (name === ROLE ? ROLE_COMMENT : KEY_COMMENT) ? 'ours' : 'foreign';
}

/** How the daemon reaches a database: on the journal's own server, or on a member that has become the primary. */
export function roleUrl(
  { password = '', port = '' }: Journal,
  { name, host = '', members = [] }: EnabledDatabase,
): string {
  const places = [{ host, port }, ...members];
  const [hosts, ports] = [places.map((each) => encodeURIComponent(each.host)), places.map((each) => each.port)];
  const choice = members.length > 0 ? '&target_session_attrs=prefer-primary' : '';
  return `postgres://${ROLE}:${password}@/${encodeURIComponent(name)}?host=${hosts}&port=${ports}${choice}`;
}

/** Where the server listens: its first socket folder, then its first address. */
function hostsOf({ settings }: Server): string[] {
  const listed = (text: string): string[] =>
    [...text.matchAll(/"((?:[^"]|"")+)"|[^,\s][^,]*/g)].map(
      ([all, inner]) => inner?.replaceAll('""', '"') ?? all.trim(),
    );
  const folders = listed(settings.unix_socket_directories).filter((folder) => !folder.startsWith('@'));
  const loopback: Record<string, string> = { '*': '127.0.0.1', '0.0.0.0': '127.0.0.1', '::': '::1' };
  return [
    ...folders.slice(0, 1).map((folder) => resolve(settings.data_directory, folder)),
    ...listed(settings.listen_addresses)
      .slice(0, 1)
      .map((address) => loopback[address] ?? address),
  ];
}

/** Undefined if the role can log in through `host`. */
async function loginFailure({ journal, database }: Context, host: string): Promise<string | undefined> {
  try {
    await (await connect(roleUrl(journal, { ...database, host, members: [] }))).end();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** The endings of a database's lines in pg_hba.conf: today's, and that of release 0.2. */
export const ruleComments = ({ oid, name }: Server['database']): string[] =>
  [`database ${oid}`, encodeURIComponent(name)].map((words) => `# added by "rowcast enable" for ${words}`);

/** Uses a way in that pg_hba.conf already gives, and adds a line only if there is none. */
async function letIn(context: Context, record: Recorder): Promise<void> {
  const { server, database } = context;
  const hosts = hostsOf(server);
  for (const host of hosts) {
    if ((await loginFailure(context, host)) !== undefined) continue;
    database.host = host;
    return;
  }
  const { hba_file: rules } = server.settings;
  const [type, from] = hosts[0]?.startsWith('/') ? ['local', ''] : ['host', ' samehost'];
  // A database's owner chooses its name.
  const rule = `${type} ${PLAIN_NAME.test(database.name) ? `"${database.name}"` : 'all'} ${ROLE}${from} scram-sha-256`;
  if (isWrittenByPatroni(server, rules)) {
    throw new RowcastError(
      `${rules} does not let ${ROLE} in, and Patroni writes that file. Make this the first entry of ` +
        `postgresql.pg_hba in Patroni's configuration, have Patroni reload it, and run this again:\n  - ${rule}`,
    );
  }
  const line = `${rule} ${ruleComments(database)[0]}`;
  if (findLine(server, rules, line) < 0) record.forDatabase({ kind: 'line', target: rules, line });
  putLineFirst(server, rules, line);
  await reloadConfiguration(server);
  const failure = await loginFailure(context, hosts[0]);
  if (failure !== undefined) throw new RowcastError(`The daemon's role cannot log in. ${failure}`);
  database.host = hosts[0];
}

function createRole({ server, journal }: Context, isNew: boolean, isKeyNew: boolean): Step {
  const { client, major } = server;
  const reading = major >= 14 ? ', as a member of pg_read_all_data' : '';
  const key = isKeyNew ? `. Its password's key is kept in the role ${KEY_ROLE}, which cannot log in` : '';
  return {
    description: isNew
      ? `Create the role ${ROLE}, which can only log in and read${reading}${key}`
      : `Set the password of the role ${ROLE}${key}`,
    async apply(record) {
      if (isKeyNew) {
        record.forServer({ kind: 'role', target: KEY_ROLE });
        await client.query(`CREATE ROLE ${KEY_ROLE}; COMMENT ON ROLE ${KEY_ROLE} IS ${pg.escapeLiteral(KEY_COMMENT)}`);
      }
      if (!(await readPassword(server))) await makeKey(server);
      journal.password = (await readPassword(server)) as string;
      if (isNew) record.forServer({ kind: 'role', target: ROLE });
      await client.query(`
        ${isNew ? 'CREATE' : 'ALTER'} ROLE ${ROLE} LOGIN CONNECTION LIMIT ${CONNECTION_LIMIT}
          PASSWORD '${scramVerifier(journal.password)}';
        COMMENT ON ROLE ${ROLE} IS ${pg.escapeLiteral(ROLE_COMMENT)};
        ALTER ROLE ${ROLE} SET default_transaction_read_only = on;
        ALTER ROLE ${ROLE} SET rowcast.mode = off;
        ${major >= 14 ? `GRANT pg_read_all_data TO ${ROLE}` : ''}`);
    },
  };
}

async function isAbsent(server: Server, role: string): Promise<boolean> {
  const found = await findRole(server, role);
  if (found !== 'foreign') return found === 'absent';
  throw new RowcastError(`Rowcast did not make the role ${role}, and needs that name. Rename it.`);
}

export async function planRole(context: Context): Promise<Step[]> {
  const { server, journal, database } = context;
  const { client, major } = server;
  const [isNew, isKeyNew] = [await isAbsent(server, ROLE), await isAbsent(server, KEY_ROLE)];
  const password = await readPassword(server);
  if (server.isStandby && (isNew || !password)) {
    throw new RowcastError(`This standby lacks Rowcast's roles. Run this version's "rowcast enable" on its primary.`);
  }
  journal.password = password ?? journal.password;
  const canLogIn = !isNew && database.host !== undefined && (await loginFailure(context, database.host)) === undefined;
  const login: Step = {
    description: `Log in as ${ROLE}; only if ${server.settings.hba_file} refuses, add a line to it and reload`,
    apply: (record) => letIn(context, record),
  };
  if (server.isStandby) return canLogIn ? [] : [login];
  // Setting the same password again harms no other member's daemon.
  const steps = password && canLogIn ? [] : [createRole(context, isNew, isKeyNew)];

  const { rows } = await client.query("SELECT has_database_privilege($1, current_database(), 'CONNECT') AS may", [
    isNew ? 'public' : ROLE,
  ]);
  if (!rows[0].may) {
    steps.push({
      description: `Grant CONNECT to ${ROLE}`,
      async apply(record) {
        record.forDatabase({ kind: 'connect', target: ROLE });
        await client.query(`GRANT CONNECT ON DATABASE ${pg.escapeIdentifier(database.name)} TO ${ROLE}`);
      },
    });
  }
  if (major < 14 && (isNew || (await client.query(MISSING_GRANTS)).rows.length > 0)) {
    steps.push({
      description: `Grant ${ROLE} SELECT on the tables, and by default on those that their owners create later`,
      async apply(record) {
        if (database.host === undefined) record.forDatabase({ kind: 'grants', target: ROLE });
        await client.query((await client.query(MISSING_GRANTS)).rows.map(({ sql }) => sql).join(';'));
      },
    });
  }
  return canLogIn ? steps : [...steps, login];
}
