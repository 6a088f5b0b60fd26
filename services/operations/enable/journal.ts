/** The record of what `enable` changed on one server, and of how to undo each change. It lies in the daemon's folder. */
import { accessSync, constants, existsSync, readdirSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { stateFolder } from '../../daemon/state-folder.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import type { Account } from './accounts.js';
import { accountOf, currentUid, isRoot } from './accounts.js';
import { readIfPresent, writeOwned } from './files.js';
import type { Server } from './server.js';
import type { Undo } from './undo.js';

const JOURNAL_VERSION = 1;
/** The most that rowcast.daemon takes, and that fits a socket's address on every system. */
const LONGEST_SOCKET_PATH = 100;
export const SOCKET_IN_FOLDER = '/socket/rowcast.sock';

export interface EnabledDatabase {
  oid: number;
  name: string;
  /** How the daemon reaches it. Absent while the daemon does not serve it. */
  host?: string;
  /** The model's file name. */
  readonly model: string;
  undo: Undo[];
}

export interface DaemonSetup {
  readonly manager: 'systemd' | 'detached';
  readonly account: Account;
}

export interface Journal {
  readonly version: number;
  readonly serverId: string;
  /** Names the folder and the systemd unit. */
  readonly name: string;
  readonly folder: string;
  password?: string;
  daemon?: DaemonSetup;
  /** A digest of the configuration that the daemon was last started with. */
  startedWith?: string;
  databases: EnabledDatabase[];
  /** The changes that all its databases share. */
  undo: Undo[];
}

export function pathsOf({ folder }: Pick<Journal, 'folder'>) {
  return {
    journal: join(folder, 'journal.json'),
    config: join(folder, 'rowcast.yaml'),
    /** The only place that the daemon may write to, besides its socket's folder. */
    data: join(folder, 'data'),
    socket: folder + SOCKET_IN_FOLDER,
    log: join(folder, 'daemon.log'),
    pid: join(folder, 'daemon.pid'),
  };
}

/** The file beside postgresql.conf. Its first line names the daemon's folder. */
export const includedFile = (server: Server): string => join(dirname(server.settings.config_file), 'rowcast.conf');

export const FOLDER_COMMENT = '# Written by "rowcast enable", whose other files are in ';

function readJournal(folder: string): Journal | undefined {
  const path = pathsOf({ folder }).journal;
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) return undefined;
  // The journal names files to remove and a daemon to start, so another account's is never acted on.
  if (stats.uid !== currentUid()) {
    const { name } = accountOf(stats.uid, stats.gid);
    throw new RowcastError(`Rowcast was enabled in ${folder} by the account ${name}. Run this as that account too.`);
  }
  let journal: Journal | undefined;
  try {
    journal = JSON.parse(readIfPresent(path) ?? '');
  } catch {
    // Reported below.
  }
  if (Number(journal?.version) > JOURNAL_VERSION) throw new RowcastError(`${path} is too new. Upgrade Rowcast.`);
  if (journal?.version !== JOURNAL_VERSION) {
    throw new RowcastError(`${path} is damaged. Stop its daemon, remove ${folder}, and run this again.`);
  }
  return { ...journal, folder };
}

function defaultFolder(server: Server, name: string): string {
  if (isRoot()) return `/var/lib/rowcast-${name}`;
  try {
    accessSync(process.env.XDG_STATE_HOME || homedir(), constants.W_OK);
    return join(stateFolder(process.env), name);
  } catch {
    return join(dirname(server.settings.data_directory), `rowcast-${name}`);
  }
}

function checkNewFolder(folder: string): void {
  if (Buffer.byteLength(folder + SOCKET_IN_FOLDER) > LONGEST_SOCKET_PATH || /\p{Cc}/u.test(folder)) {
    throw new UsageError(`${folder} is too long for a socket's path, or has a line break. Give another --folder.`);
  }
  // Disabling removes the folder, so it must hold nothing else.
  if (existsSync(folder) && !(statSync(folder).isDirectory() && readdirSync(folder).length === 0)) {
    throw new UsageError(`${folder} is in use. Give a new or empty --folder.`);
  }
}

/** This server's journal, or an empty one that is not saved yet. */
export function openJournal(server: Server, chosenFolder?: string): Journal {
  const { cluster_name: cluster, port } = server.settings;
  const plainName = cluster.replace(/[^A-Za-z0-9]+/g, '-').slice(0, 24) || `${server.major}-${port}`;
  const names = [plainName, `${plainName}-${server.id}`];
  const [firstLine] = (readIfPresent(includedFile(server)) ?? '').split('\n');
  const places = [
    ...(firstLine.startsWith(FOLDER_COMMENT) ? [firstLine.slice(FOLDER_COMMENT.length)] : []),
    ...(chosenFolder ? [resolve(chosenFolder)] : names.map((name) => defaultFolder(server, name))),
  ];
  for (const place of places) {
    const journal = readJournal(place);
    if (journal?.serverId !== server.id) continue;
    if (chosenFolder && resolve(chosenFolder) !== place) {
      throw new UsageError(`This server's daemon has its folder in ${place}. Leave --folder out.`);
    }
    return journal;
  }
  // Another server may have had the same name.
  const name = names[chosenFolder || existsSync(defaultFolder(server, plainName)) ? 1 : 0];
  const folder = chosenFolder ? resolve(chosenFolder) : defaultFolder(server, name);
  checkNewFolder(folder);
  return { version: JOURNAL_VERSION, serverId: server.id, name, folder, databases: [], undo: [] };
}

export const isSaved = (journal: Journal): boolean => existsSync(pathsOf(journal).journal);

/** It holds the role's password. */
export function saveJournal(journal: Journal): void {
  writeOwned(pathsOf(journal).journal, `${JSON.stringify(journal, null, 2)}\n`, 0o600);
}

/** Adds `undo` unless the list has one for the same thing: the first knows the state from before Rowcast. */
export function remember(list: Undo[], undo: Undo): void {
  const keyOf = (each: Undo): string => JSON.stringify([each.kind, each.target, 'line' in each && each.line]);
  if (!list.some((other) => keyOf(other) === keyOf(undo))) list.push(undo);
}

/** The entry of a database, which is added if there is none. */
export function entryOf(journal: Journal, { oid, name }: Server['database']): EnabledDatabase {
  const found = journal.databases.find((database) => database.oid === oid);
  if (found) return found;
  const entry = { oid, name, model: `${name.replace(/\W+/g, '_').slice(0, 32)}-${oid}.rowcast`, undo: [] };
  journal.databases.push(entry);
  return entry;
}
