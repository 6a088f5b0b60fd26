/**
 * Brings a journal up to date with the server. Databases get renamed, dropped and restored. After a failover, a major
 * upgrade or a purge, the server has Rowcast's settings and role while this machine has no record of them.
 */
import { existsSync } from 'node:fs';
import { hasLine, readIfPresent } from './files.js';
import type { Journal } from './journal.js';
import { entryOf, FOLDER_COMMENT, includedFile, remember, SOCKET_IN_FOLDER } from './journal.js';
import { INCLUDE_LINE, preloadFile } from './preload.js';
import { findRole, ROLE, ruleComment } from './role.js';
import type { Server } from './server.js';
import type { Undo } from './undo.js';

const DATABASES = `
  SELECT d.oid, datname AS name,
    EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting
      WHERE setdatabase = d.oid AND setrole = 0 AND setting LIKE 'rowcast.daemon=%' || $1) AS "usesSocket"
  FROM pg_database d`;

export async function adoptLeftovers(server: Server, journal: Journal): Promise<void> {
  const { rows } = await server.client.query<Server['database'] & { usesSocket: boolean }>(DATABASES, [
    SOCKET_IN_FOLDER,
  ]);
  const { config_file: config, hba_file: hba } = server.settings;
  const isListed = (oid: number): boolean => journal.databases.some((entry) => entry.oid === oid);
  journal.databases = journal.databases.flatMap((entry) => {
    const now =
      rows.find(({ oid }) => oid === entry.oid) ?? rows.find(({ oid, name }) => name === entry.name && !isListed(oid));
    return now ? [{ ...entry, oid: now.oid, name: now.name }] : [];
  });
  for (const database of rows.filter(({ oid, usesSocket }) => usesSocket && !isListed(oid))) {
    const rules = (readIfPresent(hba) ?? '').split(/\r?\n/).filter((line) => line.endsWith(ruleComment(database)));
    entryOf(journal, database).undo.push(
      ...rules.map((line): Undo => ({ kind: 'line', target: hba, line })),
      { kind: 'grants', target: ROLE },
      { kind: 'setting', target: 'rowcast.daemon' },
      { kind: 'setting', target: 'rowcast.mode' },
    );
  }
  if ((await findRole(server)) === 'ours') remember(journal.undo, { kind: 'role', target: ROLE });
  if (existsSync(preloadFile(server))) remember(journal.undo, { kind: 'file', target: preloadFile(server) });
  if (readIfPresent(includedFile(server))?.startsWith(FOLDER_COMMENT)) {
    remember(journal.undo, { kind: 'file', target: includedFile(server) });
  }
  if (hasLine(config, INCLUDE_LINE)) remember(journal.undo, { kind: 'line', target: config, line: INCLUDE_LINE });
}
