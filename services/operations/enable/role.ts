/** The role that the daemon trains as: it may log in and read, and nothing more. */
import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import pg from 'pg';
import { messageOf, RowcastError } from '../../support/errors.js';
import { connect } from '../../trainer/database/connection.js';
import { addLine } from './files.js';
import type { Server } from './server.js';
import { reloadConfiguration } from './server.js';
import type { Context, Recorder, Step } from './step.js';

export const ROLE = 'rowcast_daemon';
const ROLE_COMMENT = 'Made by "rowcast enable": reads tables to train models.';
/** Two trainings of two connections each, a check, and room for those that are still closing. */
const CONNECTION_LIMIT = 8;
const SCRAM_ITERATIONS = 4096;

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

export async function findRole({ client }: Server): Promise<'ours' | 'foreign' | 'absent'> {
  const { rows } = await client.query(
    "SELECT shobj_description(oid, 'pg_authid') AS comment FROM pg_roles WHERE rolname = $1",
    [ROLE],
  );
  if (rows.length === 0) return 'absent';
  return rows[0].comment === ROLE_COMMENT ? 'ours' : 'foreign';
}

/** The password as PostgreSQL stores it (RFC 5803), so that the password itself reaches no log. */
function scramVerifier(password: string): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(password, salt, SCRAM_ITERATIONS, 32, 'sha256');
  const key = (name: string): Buffer => createHmac('sha256', salted).update(`${name} Key`).digest();
  const storedKey = createHash('sha256').update(key('Client')).digest('base64');
  return `SCRAM-SHA-256$${SCRAM_ITERATIONS}:${salt.toString('base64')}$${storedKey}:${key('Server').toString('base64')}`;
}

export function roleUrl(server: Server, password: string, database: string, host: string): string {
  const [path, place] = [database, host].map(encodeURIComponent);
  return `postgres://${ROLE}:${password}@/${path}?host=${place}&port=${server.settings.port}`;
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
async function loginFailure({ server, journal, database }: Context, host: string): Promise<string | undefined> {
  try {
    await (await connect(roleUrl(server, journal.password ?? '', database.name, host))).end();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** Ends the line of pg_hba.conf. The name is encoded, since it may hold a line break. */
export const ruleComment = ({ name }: Server['database']): string =>
  `# added by "rowcast enable" for ${encodeURIComponent(name)}`;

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
  // The file cannot spell every name.
  const name = /["\p{Cc}]/u.test(database.name) ? 'all' : `"${database.name}"`;
  const line = `${type} ${name} ${ROLE}${from} scram-sha-256 ${ruleComment(database)}`;
  record.forDatabase({ kind: 'line', target: rules, line });
  addLine(rules, line, 'first');
  await reloadConfiguration(server);
  const failure = await loginFailure(context, hosts[0]);
  if (failure !== undefined) throw new RowcastError(`The daemon's role cannot log in. ${failure}`);
  database.host = hosts[0];
}

function createRole({ server, journal }: Context, isNew: boolean): Step {
  const { client, major } = server;
  const reading = major >= 14 ? ', as a member of pg_read_all_data' : '';
  return {
    description: isNew
      ? `Create the role ${ROLE}, which can only log in and read${reading}`
      : `Give the role ${ROLE} a new password`,
    async apply(record) {
      journal.password ??= randomBytes(24).toString('hex');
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

export async function planRole(context: Context): Promise<Step[]> {
  const { server, journal, database } = context;
  const { client, major } = server;
  const found = await findRole(server);
  if (found === 'foreign')
    throw new RowcastError(`Rowcast did not make the role ${ROLE}, and needs that name. Rename it.`);
  const isNew = found === 'absent';
  const canLogIn = !isNew && database.host !== undefined && (await loginFailure(context, database.host)) === undefined;
  // A database that is only being added needs no new password; one that has stopped working may.
  const needsPassword = isNew || !journal.password || (database.host !== undefined && !canLogIn);
  const steps = needsPassword ? [createRole(context, isNew)] : [];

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
  if (!canLogIn) {
    steps.push({
      description: `Log in as ${ROLE}; only if ${server.settings.hba_file} refuses, add a line to it and reload`,
      apply: (record) => letIn(context, record),
    });
  }
  return steps;
}
