/** The record of what `enable` changed on one server, and of how to undo each change. It lies in the daemon's folder. */
import { accessSync, constants, existsSync, lstatSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { stateFolder } from '../../daemon/state-folder.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import type { Account } from './accounts.js';
import { accountOf, currentUid, isRoot } from './accounts.js';
import { readIfPresent, writeOwned } from './files.js';
import { checkNewFolder, holdFolder, SOCKET_IN_FOLDER } from './folder.js';
import type { Server } from './server.js';
import { readServerFile } from './server-files.js';
import type { Undo } from './undo.js';

const JOURNAL_VERSION = 1;

/** Another server of the cluster, on this machine, that shares this one's daemon. */
export interface Member {
  readonly serverId: string;
  readonly host: string;
  readonly port: string;
}

export interface EnabledDatabase {
  oid: number;
  name: string;
  /** How the daemon reaches it. Absent while the daemon does not serve it. */
  host?: string;
  members?: readonly Member[];
  /** The model's file name. */
  readonly model: string;
  /** What --kind asked for. */
  kind?: string;
  undo: Undo[];
}

export interface DaemonSetup {
  readonly manager: 'systemd' | 'detached';
  readonly account: Account;
}

export interface Journal {
  readonly version: number;
  readonly serverId: string;
  /** As in `Server`. Release 0.2 recorded neither. */
  cluster?: string;
  port?: string;
  /** Names the folder and the systemd unit. */
  readonly name: string;
  readonly folder: string;
  /** From `holdFolder`, and not saved. */
  readonly held?: string;
  password?: string;
  daemon?: DaemonSetup;
  /** A digest of the configuration that the daemon was last started with. */
  startedWith?: string;
  databases: EnabledDatabase[];
  /** The changes that all its databases share. */
  undo: Undo[];
}

/** `config`, `data` and `socket` are for the daemon and the server. This process reaches them through `own`. */
export function pathsOf({ folder, held = folder }: Pick<Journal, 'folder' | 'held'>) {
  return {
    journal: join(held, 'journal.json'),
    config: join(folder, 'rowcast.yaml'),
    /** The only place that the daemon may write to, besides its socket's folder. */
    data: join(folder, 'data'),
    socket: folder + SOCKET_IN_FOLDER,
    /** The loader reads it, and gives it to each session. */
    token: join(held, 'token'),
    log: join(held, 'daemon.log'),
    pid: join(held, 'daemon.pid'),
    own: { config: join(held, 'rowcast.yaml'), data: join(held, 'data'), socketFolder: join(held, 'socket') },
  };
}

/** The file beside postgresql.conf. Its first line names the daemon's folder. */
export const includedFile = (server: Server): string => join(dirname(server.settings.config_file), 'rowcast.conf');

export const FOLDER_COMMENT = '# Written by "rowcast enable", whose other files are in ';

export function readJournal(folder: string): Journal | undefined {
  const path = pathsOf({ folder }).journal;
  if (!existsSync(path)) return undefined;
  const stats = lstatSync(path);
  // The journal names files to remove and a daemon to start, so another account's is never acted on.
  if (stats.uid !== currentUid()) {
    const { name } = accountOf(stats.uid, stats.gid);
    throw new RowcastError(`Rowcast was enabled in ${folder} by the account ${name}. Run this as that account too.`);
  }
  const held = holdFolder(folder);
  let journal: Journal | undefined;
  try {
    journal = JSON.parse(readIfPresent(pathsOf({ folder, held }).journal) ?? '');
  } catch {
    // Reported below.
  }
  if (Number(journal?.version) > JOURNAL_VERSION) throw new RowcastError(`${path} is too new. Upgrade Rowcast.`);
  if (journal?.version !== JOURNAL_VERSION) {
    throw new RowcastError(`${path} is damaged. Stop its daemon, remove ${folder}, and run this again.`);
  }
  return { ...journal, folder, held };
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

/** This server's journal, or an empty one that is not saved yet. */
export function openJournal(server: Server, chosenFolder?: string): Journal {
  const { cluster_name: cluster, port } = server.settings;
  const plainName = cluster.replace(/[^A-Za-z0-9]+/g, '-').slice(0, 24) || `${server.major}-${port}`;
  const names = [plainName, `${plainName}-${server.id}`];
  const [firstLine] = (readServerFile(server, includedFile(server)) ?? '').split('\n');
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
    return { ...journal, cluster: server.cluster, port };
  }
  // Another server may have had the same name.
  const name = names[chosenFolder || existsSync(defaultFolder(server, plainName)) ? 1 : 0];
  const folder = chosenFolder ? resolve(chosenFolder) : defaultFolder(server, name);
  checkNewFolder(folder);
  const own = { serverId: server.id, cluster: server.cluster, port };
  return { version: JOURNAL_VERSION, ...own, name, folder, databases: [], undo: [] };
}

export const isSaved = (journal: Journal): boolean => existsSync(pathsOf(journal).journal);

/** It holds the role's password. */
export function saveJournal(journal: Journal): void {
  writeOwned(pathsOf(journal).journal, `${JSON.stringify({ ...journal, held: undefined }, null, 2)}\n`, 0o600);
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
