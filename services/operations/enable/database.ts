/** What `enable` stores in the database itself: the extension's views and two settings. */
import { installedVersion, isOlder, ownVersion } from './library.js';
import type { Server } from './server.js';
import { inNewSession } from './server.js';
import type { Context, Step } from './step.js';
import { setForDatabase } from './undo.js';

const STORED_SETTING = `
  SELECT substr(stored, length($2::text) + 2) AS value FROM pg_db_role_setting, unnest(setconfig) AS stored
  WHERE setdatabase = $1 AND setrole = 0 AND split_part(stored, '=', 1) = $2`;

export async function storedSetting({ client, database }: Server, name: string): Promise<string | undefined> {
  return (await client.query(STORED_SETTING, [database.oid, name])).rows[0]?.value;
}

async function createdVersion({ client }: Server): Promise<string | undefined> {
  return (await client.query("SELECT extversion FROM pg_extension WHERE extname = 'rowcast'")).rows[0]?.extversion;
}

/** In a new session, since the first one may hold a library from before the installation. */
async function runWithLibrary(server: Server, sql: string): Promise<void> {
  await inNewSession(server, (client) => client.query(sql));
}

export async function planExtension({ server }: Context): Promise<Step[]> {
  if (await createdVersion(server)) return [];
  const { rows } = await server.client.query(
    "SELECT nspname FROM pg_namespace WHERE nspname IN ('public', 'rowcast') ORDER BY 1",
  );
  const schema = rows[0]?.nspname ?? 'rowcast';
  return [
    {
      description: `Create the extension rowcast in the schema ${schema}`,
      async apply(record) {
        if (rows.length === 0) {
          record.forDatabase({ kind: 'schema', target: schema });
          await server.client.query(`CREATE SCHEMA ${schema}; GRANT USAGE ON SCHEMA ${schema} TO PUBLIC`);
        }
        record.forDatabase({ kind: 'extension', target: 'rowcast' });
        await runWithLibrary(server, `CREATE EXTENSION rowcast SCHEMA ${schema}`);
      },
    },
  ];
}

/** An update cannot be undone, so it comes after everything that can fail. */
export async function planExtensionUpdate({ server }: Context): Promise<Step[]> {
  const created = await createdVersion(server);
  const available = [ownVersion(), installedVersion(server) ?? ownVersion()];
  if (!created || !available.some((version) => isOlder(created, version))) return [];
  return [
    {
      description: `Update the extension rowcast from version ${created}`,
      apply: () => runWithLibrary(server, 'ALTER EXTENSION rowcast UPDATE'),
    },
  ];
}

/** Both are harmless on a server without the library, where a dump or a standby may take them. */
export async function planSettings({ server }: Context, socket: string): Promise<Step[]> {
  const steps: Step[] = [];
  for (const [name, value] of Object.entries({ 'rowcast.daemon': socket, 'rowcast.mode': 'auto' })) {
    const previous = await storedSetting(server, name);
    if (previous === value) continue;
    steps.push({
      description: `Set ${name} = ${value} for the database`,
      async apply(record) {
        record.forDatabase({ kind: 'setting', target: name, previous });
        await inNewSession(server, (client) => setForDatabase({ ...server, client }, name, value));
      },
    });
  }
  return steps;
}
