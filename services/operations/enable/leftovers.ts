/**
 * Brings a journal up to date with the server. Databases get renamed, dropped and restored. After a failover, a major
 * upgrade or a purge, the server has Rowcast's settings and role while this machine has no record of them.
 */
import { existsSync } from 'node:fs';
import { SOCKET_IN_FOLDER } from './folder.js';
import type { Journal } from './journal.js';
import { entryOf, FOLDER_COMMENT, includedFile, remember } from './journal.js';
import { KEY_ROLE } from './password.js';
import { lastingConfigFile } from './patroni.js';
import { INCLUDE_LINE, preloadFile } from './preload.js';
import { findRole, ROLE, ruleComments } from './role.js';
import type { Server } from './server.js';
import { findLine, readServerFile } from './server-files.js';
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
  const rules = (readServerFile(server, hba) ?? '').split(/\r?\n/);
  for (const database of rows.filter(({ usesSocket }) => usesSocket)) {
    // A standby answers only for the databases that were enabled on it.
    if (server.isStandby && !isListed(database.oid)) continue;
    const { undo } = entryOf(journal, database);
    if (undo.some(({ kind }) => kind === 'setting')) continue;
    const own = rules.filter((line) => ruleComments(database).some((comment) => line.endsWith(comment)));
    const found: Undo[] = [
      ...own.map((line): Undo => ({ kind: 'line', target: hba, line })),
      { kind: 'grants', target: ROLE },
      { kind: 'setting', target: 'rowcast.daemon' },
      { kind: 'setting', target: 'rowcast.mode' },
    ];
    for (const each of found) remember(undo, each);
  }
  for (const role of [KEY_ROLE, ROLE]) {
    if ((await findRole(server, role)) === 'ours') remember(journal.undo, { kind: 'role', target: role });
  }
  for (const target of new Set([config, lastingConfigFile(server)])) {
    if (findLine(server, target, INCLUDE_LINE) >= 0)
      remember(journal.undo, { kind: 'line', target, line: INCLUDE_LINE });
  }
  if (existsSync(preloadFile(server))) remember(journal.undo, { kind: 'file', target: preloadFile(server) });
  if (readServerFile(server, includedFile(server))?.startsWith(FOLDER_COMMENT)) {
    remember(journal.undo, { kind: 'file', target: includedFile(server) });
  }
}
