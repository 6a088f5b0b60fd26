/** Takes a database of a local server to `auto`: plans the steps that are still needed, runs them, and checks. */
import { chmodSync, existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkServingKind } from '../../models/kinds.js';
import { messageOf, RowcastError, UsageError } from '../../support/errors.js';
import { diagnose } from '../doctor/doctor.js';
import type { Finding } from '../doctor/finding.js';
import { formatFindings } from '../doctor/finding.js';
import { hasTableToTrain, managerOf, modelPath, planDaemon, removeModel, syncDaemon, waitForModel } from './daemon.js';
import { planExtension, planExtensionUpdate, planSettings } from './database.js';
import { makeFolder } from './files.js';
import { checkNewFolder, removeFolder, SOCKET_IN_FOLDER } from './folder.js';
import type { Journal } from './journal.js';
import { entryOf, isSaved, openJournal, readJournal, remember, saveJournal } from './journal.js';
import { adoptLeftovers } from './leftovers.js';
import { planLibrary } from './library.js';
import { exclusively } from './lock.js';
import { planJoining } from './members.js';
import { weakPartOf } from './path-owners.js';
import { planPreload } from './preload.js';
import { planRole } from './role.js';
import type { Server } from './server.js';
import { withServer } from './server.js';
import { placeDaemon } from './standby.js';
import type { Context, Recorder, Step } from './step.js';
import type { Undo } from './undo.js';
import { runUndo } from './undo.js';

export interface EnableOptions {
  readonly db?: string;
  readonly dryRun?: boolean;
  /** For the daemon's files. */
  readonly folder?: string;
  /** Run the daemon without systemd. */
  readonly detached?: boolean;
  /** A model to start from. */
  readonly model?: string;
  /** The kind of model to train. Default: the kind that the database has, or the synopsis. */
  readonly kind?: string;
  /** Seconds to wait for the first model. Default: until it is there. */
  readonly wait?: number;
  /** Aborting it undoes the steps so far. */
  readonly signal?: AbortSignal;
  /** Told of all the changes before the first is made. */
  readonly onPlan?: (database: string, changes: readonly string[]) => void;
  readonly progress?: (message: string) => void;
}

/** For this long a new daemon warms itself up, and answers more slowly. */
const WARM_UP_MS = 8000;

type ModelState = 'ready' | 'outdated' | 'training' | 'no_tables';

export interface EnableResult {
  readonly database: string;
  readonly changes: readonly string[];
  readonly folder: string;
  /** The rest is absent from a dry run. */
  readonly model?: ModelState;
  readonly log?: string;
  /** The folder of the daemon that this server shares with another member of its cluster. */
  readonly sharedDaemon?: string;
  readonly findings?: readonly Finding[];
}

function planFolder({ journal }: Context): Step[] {
  if (isSaved(journal)) return [];
  const apply: Step['apply'] = async () => {
    makeFolder(journal.folder, 0o755);
    // Another account may have made the folder since it was chosen.
    checkNewFolder(journal.folder);
    chmodSync(journal.folder, 0o755);
    saveJournal(journal);
  };
  return [{ description: `Create ${journal.folder}, for the daemon's files and the record of these changes`, apply }];
}

async function planSetUp(context: Context, options: EnableOptions, sharedDaemon?: string): Promise<Step[]> {
  const library = await planLibrary(context);
  const server = [...planFolder(context), ...library, ...(await planPreload(context, library.length > 0))];
  const extension = context.server.isStandby ? [] : await planExtension(context);
  const role = await planRole(context);
  if (sharedDaemon) {
    if (!options.model && !options.kind)
      return [...server, ...extension, ...role, ...planJoining(context, sharedDaemon, role.length > 0)];
    throw new UsageError(
      `This server shares the daemon in ${sharedDaemon}. Give --model or --kind where that one was enabled.`,
    );
  }
  const daemon = await planDaemon(context, { ...options, mustRestart: role.length > 0 });
  return [...server, ...extension, ...role, ...daemon];
}

/** Writes each undoing to the journal for `disable`, and to `undoings` for a failure of this run. */
function recorderFor({ server, journal, database }: Context, undoings: (() => void | Promise<void>)[]): Recorder {
  const record = (list: Undo[]) => (undo: Undo) => {
    undoings.push(() => runUndo(server, undo));
    remember(list, undo);
    saveJournal(journal);
  };
  return {
    forDatabase: record(database.undo),
    forServer: record(journal.undo),
    onFailure: (undo) => undoings.push(undo),
    daemon(setup) {
      journal.daemon = setup;
      saveJournal(journal);
    },
  };
}

/** Returns what could not be undone. The journal then stays, so that `disable` can finish. */
async function rollBack(
  { server, journal, database }: Context,
  before: Journal | undefined,
  undoings: readonly (() => void | Promise<void>)[],
): Promise<string[]> {
  const restored: Journal = before ?? { ...journal, databases: [] };
  // The role may have a new password by now.
  Object.assign(restored, { daemon: journal.daemon, password: journal.password });
  try {
    await syncDaemon(server, restored);
    for (const undo of undoings.toReversed()) await undo();
    if (!before) {
      if (isSaved(journal) && !weakPartOf(journal.folder)) removeFolder(journal.folder, journal.folder);
    } else {
      if (!before.databases.some(({ oid }) => oid === database.oid)) removeModel(journal, database);
      saveJournal(restored);
    }
    return [];
  } catch (error) {
    // Going on could remove the loader while the configuration still names it.
    return [messageOf(error)];
  }
}

/**
 * Without a model, the checks of the daemon and the model cannot pass yet. A model that no longer fits, as after a
 * restore, is no fault here, since the daemon trains it again.
 */
async function closingCheck(server: Server, served: ModelState): Promise<Pick<EnableResult, 'model' | 'findings'>> {
  let all = await server.withLogin(diagnose);
  const isSlow = ({ check, status }: Finding): boolean => check === 'daemon' && status === 'warning';
  for (const deadline = Date.now() + WARM_UP_MS; served === 'ready' && all.some(isSlow) && Date.now() < deadline; ) {
    await sleep(1000);
    all = await server.withLogin(diagnose);
  }
  const isOutdated = served === 'ready' && all.some(({ check, status }) => check === 'model' && status === 'fault');
  const skipped = isOutdated ? ['model'] : served === 'ready' ? [] : ['daemon', 'model'];
  const findings = all.filter(({ check }) => !skipped.includes(check));
  // Undoing this run would not hide a token that the DBA has stored in the open.
  if (findings.some(({ check, status }) => status === 'fault' && check !== 'token')) {
    throw new RowcastError(`The closing check found a fault:\n${formatFindings(findings)}`);
  }
  return { model: isOutdated ? 'outdated' : served, findings };
}

async function enableOn(server: Server, options: EnableOptions): Promise<EnableResult> {
  const { signal, wait = Number.POSITIVE_INFINITY, progress = () => {} } = options;
  const placement = await placeDaemon(server, options.folder);
  const journal = openJournal(server, placement.folder);
  const sharedDaemon = journal.daemon ? undefined : placement.sharedDaemon;
  await adoptLeftovers(server, journal);
  const before = isSaved(journal) ? structuredClone(journal) : undefined;
  const context = { server, journal, database: entryOf(journal, server.database) };
  if (options.kind || options.model) context.database.kind = options.kind;
  const setUp = await planSetUp(context, options, sharedDaemon);
  // The mode comes last, so that no statement asks a daemon that is not there yet.
  const socket = (sharedDaemon ?? journal.folder) + SOCKET_IN_FOLDER;
  const switchOn = server.isStandby ? [] : await planSettings(context, socket);
  const update = server.isStandby ? [] : await planExtensionUpdate(context);
  const changes = [...setUp, ...switchOn, ...update].map(({ description }) => description);
  const planned = { database: server.database.name, changes, folder: journal.folder };
  options.onPlan?.(planned.database, changes);
  if (options.dryRun) return planned;

  const undoings: (() => void | Promise<void>)[] = [];
  const record = recorderFor(context, undoings);
  const since = Date.now();
  const run = async (steps: readonly Step[]): Promise<void> => {
    for (const step of steps) {
      signal?.throwIfAborted();
      await step.apply(record);
      saveJournal(journal);
    }
  };
  try {
    await run(setUp);
    let model: ModelState = 'no_tables';
    const daemonJournal = (sharedDaemon && readJournal(sharedDaemon)) || journal;
    const served = { server, journal: daemonJournal, database: entryOf(daemonJournal, server.database) };
    const isTrained = existsSync(modelPath(daemonJournal, served.database));
    if (isTrained || (!sharedDaemon && (await hasTableToTrain(served)))) {
      if (!isTrained) progress('Training the first model...');
      model = (await waitForModel(served, { since, seconds: wait, signal })) ? 'ready' : 'training';
    }
    await run(switchOn);
    const checked = await closingCheck(server, model);
    await run(update);
    const log = daemonJournal.daemon && managerOf(daemonJournal, daemonJournal.daemon).logPlace;
    return { ...planned, ...checked, log, sharedDaemon };
  } catch (error) {
    const problems = await rollBack(context, before, undoings);
    const outcome =
      problems.length === 0
        ? 'Every change of this run was undone.'
        : `Undoing failed too: ${problems.join(' ')}\nMend that, and run "rowcast disable".`;
    throw new RowcastError(`${messageOf(error)}\n${outcome}`);
  }
}

export async function enable(options: EnableOptions = {}): Promise<EnableResult> {
  if (options.kind !== undefined) await checkServingKind(options.kind);
  return withServer(options.db, 'enable', (server) => exclusively(server, () => enableOn(server, options)));
}
