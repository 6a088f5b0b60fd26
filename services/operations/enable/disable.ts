/** Undoes `enable` for one database, and with the last database, for the server. */
import { messageOf, RowcastError } from '../../support/errors.js';
import { removeModel, syncDaemon } from './daemon.js';
import type { EnableOptions } from './enable.js';
import { removeFolder } from './folder.js';
import { includedFile, isSaved, openJournal, saveJournal } from './journal.js';
import { adoptLeftovers } from './leftovers.js';
import { exclusively } from './lock.js';
import { planLeaving } from './members.js';
import type { Server } from './server.js';
import { withServer } from './server.js';
import { namedFolder } from './standby.js';
import type { Undo } from './undo.js';
import { describeUndo, isOnDisk, runUndo } from './undo.js';

export type DisableOptions = Pick<EnableOptions, 'db' | 'dryRun' | 'onPlan'>;

export interface DisableResult {
  readonly database: string;
  readonly changes: readonly string[];
}

interface Change {
  readonly description: string;
  apply(): Promise<void>;
}

async function disableOn(server: Server, options: DisableOptions): Promise<DisableResult> {
  const journal = openJournal(server);
  await adoptLeftovers(server, journal);
  const entry = journal.databases.find(({ oid }) => oid === server.database.oid);
  const isLast = journal.databases.every((other) => other === entry);
  const problems: string[] = [];

  /**
   * Newest first. What is undone leaves the journal, so that a second run goes on from a failure. A standby's catalog
   * is its primary's to change.
   */
  const undoing = (list: Undo[], isWanted: (undo: Undo) => boolean = () => true): Change[] =>
    list
      .filter((undo) => isWanted(undo) && (isOnDisk(undo) || !server.isStandby))
      .reverse()
      .map((undo) => ({
        description: describeUndo(undo),
        async apply() {
          // The second run finds the journal through this file.
          if (problems.length > 0 && undo.target === includedFile(server)) return;
          await runUndo(server, undo);
          list.splice(list.indexOf(undo), 1);
        },
      }));
  const isSetting = ({ kind }: Undo): boolean => kind === 'setting';

  const sharedDaemon = entry?.host !== undefined && !journal.daemon ? await namedFolder(server) : undefined;
  const changes = [...planLeaving(server, sharedDaemon), ...undoing(entry?.undo ?? [], isSetting)];
  if (journal.daemon && (entry || isLast)) {
    changes.push({
      description: isLast
        ? 'Stop the daemon'
        : "Restart the daemon without this database, and remove the database's model",
      async apply() {
        if (entry) entry.host = undefined;
        await syncDaemon(server, journal);
        if (entry) removeModel(journal, entry);
      },
    });
  }
  changes.push(...undoing(entry?.undo ?? [], (undo) => !isSetting(undo)), ...(isLast ? undoing(journal.undo) : []));
  if (isLast && isSaved(journal)) {
    changes.push({
      description: `Remove ${journal.folder}, with the models`,
      async apply() {
        if (problems.length === 0) removeFolder(journal.folder, journal.held ?? journal.folder);
      },
    });
  }

  const result = { database: server.database.name, changes: changes.map(({ description }) => description) };
  options.onPlan?.(result.database, result.changes);
  if (options.dryRun) return result;
  // One failure, such as a user's view on the extension, should not leave the rest switched on.
  for (const { description, apply } of changes) {
    await apply().catch((error: unknown) => problems.push(`${description}: ${messageOf(error)}`));
  }
  if (problems.length === 0) journal.databases = journal.databases.filter((other) => other !== entry);
  if (isSaved(journal)) saveJournal(journal);
  if (problems.length === 0) return result;
  throw new RowcastError(`These were not done. Mend the cause, and run this again.\n${problems.join('\n')}`);
}

export function disable(options: DisableOptions = {}): Promise<DisableResult> {
  return withServer(options.db, 'disable', (server) => exclusively(server, () => disableOn(server, options)));
}
