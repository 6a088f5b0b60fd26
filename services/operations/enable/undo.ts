/** Each change that `enable` can make has its undoing here. All of them are safe to run twice, or before the change. */
import { existsSync, unlinkSync } from 'node:fs';
import pg from 'pg';
import type { Server } from './server.js';
import { reloadConfiguration } from './server.js';
import { changeServerFolder, removeLine } from './server-files.js';

const { escapeIdentifier: quoteName, escapeLiteral: quoteText } = pg;

export type Undo = { readonly target: string } & (
  | { readonly kind: 'setting'; readonly previous?: string }
  | { readonly kind: 'line'; readonly line: string }
  | { readonly kind: 'file' | 'extension' | 'schema' | 'role' | 'connect' | 'grants' }
);

/** The others are changes of the catalog, which replicate. */
export const isOnDisk = ({ kind }: Undo): boolean => kind === 'line' || kind === 'file';

export function describeUndo(undo: Undo): string {
  const { target } = undo;
  switch (undo.kind) {
    case 'setting':
      return undo.previous === undefined
        ? `Reset ${target} for the database`
        : `Set ${target} back to ${undo.previous} for the database`;
    case 'line':
      return `Remove Rowcast's line from ${target}, and reload`;
    case 'file':
      return `Remove ${target}`;
    case 'connect':
      return `Revoke CONNECT from ${target}`;
    case 'grants':
      return `Revoke what ${target} may read in the database`;
    default:
      return `Drop the ${undo.kind} ${target}`;
  }
}

/** Sets a setting for every new session of the database, or without a value, resets it. */
export async function setForDatabase({ client, database }: Server, name: string, value?: string): Promise<void> {
  const change = value === undefined ? `RESET ${name}` : `SET ${name} = ${quoteText(value)}`;
  await client.query(`ALTER DATABASE ${quoteName(database.name)} ${change}`);
}

async function roleExists(client: pg.Client, role: string): Promise<boolean> {
  return (await client.query('SELECT FROM pg_roles WHERE rolname = $1', [role])).rowCount === 1;
}

/** DROP OWNED also takes away the right to connect to other databases, which is given back. */
async function revokeGrants({ client }: Server, role: string): Promise<void> {
  const { rows } = await client.query(
    `SELECT format('GRANT CONNECT ON DATABASE %I TO %I;', datname, $1::text) AS sql
     FROM pg_database, aclexplode(datacl) WHERE grantee = $1::text::regrole AND datname <> current_database()`,
    [role],
  );
  await client.query(`DROP OWNED BY ${quoteName(role)}; ${rows.map(({ sql }) => sql).join(' ')}`);
}

export async function runUndo(server: Server, undo: Undo): Promise<void> {
  const { client, database } = server;
  const { target } = undo;
  switch (undo.kind) {
    case 'setting':
      return setForDatabase(server, target, undo.previous);
    case 'line':
      if (existsSync(target)) removeLine(server, target, undo.line);
      return reloadConfiguration(server);
    case 'file':
      if (existsSync(target)) changeServerFolder(server, target, () => unlinkSync(target));
      return reloadConfiguration(server);
    case 'connect':
      if (!(await roleExists(client, target))) return;
      await client.query(`REVOKE CONNECT ON DATABASE ${quoteName(database.name)} FROM ${quoteName(target)}`);
      return;
    case 'grants':
      return (await roleExists(client, target)) ? revokeGrants(server, target) : undefined;
    default:
      // Never CASCADE: what users have built on it is theirs.
      await client.query(`DROP ${undo.kind} IF EXISTS ${quoteName(target)}`);
  }
}
