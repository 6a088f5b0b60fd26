/**
 * A standby has its primary's role, extension and settings, so `enable` adds only what stays on a machine: the library,
 * the loader, and a daemon at the socket that rowcast.daemon names. A failover then needs no step at all.
 */
import { resolve } from 'node:path';
import { RowcastError, UsageError } from '../../support/errors.js';
import { isRoot } from './accounts.js';
import { storedSetting } from './database.js';
import { SOCKET_IN_FOLDER } from './folder.js';
import { readJournal } from './journal.js';
import type { Server } from './server.js';

/** Where root makes a folder without being told to. */
const DEFAULT_FOLDER = /^\/var\/lib\/rowcast-[\w-]+$/;

export interface Placement {
  /** The folder for a new record, if it is not the default. */
  readonly folder?: string;
  /** The folder of another member's daemon, which serves this server too. */
  readonly sharedDaemon?: string;
}

/** The folder of the daemon that the database's setting names, if `enable` set it here or on the primary. */
export async function namedFolder(server: Server): Promise<string | undefined> {
  const socket = await storedSetting(server, 'rowcast.daemon');
  return socket?.endsWith(SOCKET_IN_FOLDER) ? socket.slice(0, -SOCKET_IN_FOLDER.length) : undefined;
}

/** Members of a cluster that run on one machine share a daemon, and so its verdicts, since they share its address. */
export async function placeDaemon(server: Server, chosenFolder?: string): Promise<Placement> {
  const named = await namedFolder(server);
  if (!named) {
    if (!server.isStandby) return { folder: chosenFolder };
    throw new RowcastError(
      `This server is a standby, and Rowcast is not enabled for "${server.database.name}" on its primary. Run ` +
        '"rowcast enable" there first, and here once the standby has caught up.',
    );
  }
  const other = readJournal(named);
  const { oid, name } = server.database;
  const isServed = other?.databases.some((each) => each.oid === oid && each.name === name && each.host !== undefined);
  const isSameCluster = other?.cluster === server.cluster;
  if (isServed && isSameCluster && other?.serverId !== server.id) return { folder: chosenFolder, sharedDaemon: named };
  if (!server.isStandby) return { folder: chosenFolder };
  // The server could name any path, so root takes an unusual one only from its own command line.
  if (chosenFolder ? resolve(chosenFolder) === named : other || !isRoot() || DEFAULT_FOLDER.test(named)) {
    return { folder: named };
  }
  throw new UsageError(`A standby's daemon needs the same folder as its primary's. Give --folder ${named}`);
}
