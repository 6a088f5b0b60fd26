/** A daemon that several members of a cluster share must know them all, to go on refreshing after a failover. */
import { syncDaemon } from './daemon.js';
import type { Journal, Member } from './journal.js';
import { entryOf, readJournal, saveJournal } from './journal.js';
import type { Server } from './server.js';
import type { Context, Step } from './step.js';

const membersIn = (owner: Journal, server: Server): readonly Member[] => entryOf(owner, server.database).members ?? [];

const ownEntry = (owner: Journal, server: Server): Member | undefined =>
  membersIn(owner, server).find(({ serverId }) => serverId === server.id);

/** Lists this server as `member` with the daemon in `folder`, or without one, takes it off the list. */
async function setMember(server: Server, folder: string, member?: Member): Promise<void> {
  const owner = readJournal(folder);
  if (!owner) return;
  const others = membersIn(owner, server).filter(({ serverId }) => serverId !== server.id);
  entryOf(owner, server.database).members = member ? [...others, member] : others;
  await syncDaemon(server, owner).finally(() => saveJournal(owner));
}

/** `mayMove` says that an earlier step chooses anew how the daemon reaches this server. */
export function planJoining({ server, database }: Context, folder: string, mayMove: boolean): Step[] {
  const listed = ownEntry(readJournal(folder) as Journal, server);
  const { port } = server.settings;
  if (listed?.port === port && listed.host === database.host && !mayMove) return [];
  return [
    {
      description: `Restart the daemon in ${folder}, so that it reads this server whenever that is the primary`,
      async apply(record) {
        record.onFailure(() => setMember(server, folder, listed));
        await setMember(server, folder, { serverId: server.id, host: database.host as string, port });
      },
    },
  ];
}

export function planLeaving(server: Server, folder?: string): { description: string; apply(): Promise<void> }[] {
  const owner = folder === undefined ? undefined : readJournal(folder);
  if (!owner || !ownEntry(owner, server)) return [];
  const description = `Restart the daemon in ${owner.folder} without this server`;
  return [{ description, apply: () => setMember(server, owner.folder) }];
}
