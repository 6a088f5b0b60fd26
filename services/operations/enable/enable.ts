/** Takes a database of a local server to `auto`: plans the steps that are still needed, runs them, and checks. */
import { existsSync, rmSync } from 'node:fs';
import { messageOf, RowcastError } from '../../support/errors.js';
import { diagnose } from '../doctor/doctor.js';
import type { Finding } from '../doctor/finding.js';
import { formatFindings } from '../doctor/finding.js';
import { hasTableToTrain, managerOf, modelPath, planDaemon, syncDaemon, waitForModel } from './daemon.js';
import { planExtension, planExtensionUpdate, planSettings } from './database.js';
import { makeFolder } from './files.js';
import type { DaemonSetup, Journal } from './journal.js';
import { entryOf, isSaved, openJournal, remember, saveJournal } from './journal.js';
import { adoptLeftovers } from './leftovers.js';
import { planLibrary } from './library.js';
import { exclusively } from './lock.js';
import { planPreload } from './preload.js';
import { planRole } from './role.js';
import type { Server } from './server.js';
import { withServer } from './server.js';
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
  /** Seconds to wait for the first model. Default: until it is there. */
  readonly wait?: number;
  /** Aborting it undoes the steps so far. */
  readonly signal?: AbortSignal;
  /** Told of all the changes before the first is made. */
  readonly onPlan?: (database: string, changes: readonly string[]) => void;
  readonly progress?: (message: string) => void;
}

type ModelState = 'ready' | 'outdated' | 'training' | 'no_tables';

export interface EnableResult {
  readonly database: string;
  readonly changes: readonly string[];
  readonly folder: string;
  /** The rest is absent from a dry run. */
  readonly model?: ModelState;
  readonly log?: string;
  readonly findings?: readonly Finding[];
}

function planFolder({ journal }: Context): Step[] {
  if (isSaved(journal)) return [];
  const apply: Step['apply'] = async () => {
    makeFolder(journal.folder, 0o755);
    saveJournal(journal);
  };
  return [{ description: `Create ${journal.folder}, for the daemon's files and the record of these changes`, apply }];
}

/** The mode comes last, so that no statement asks a daemon that is not there yet. */
async function plan(context: Context, options: EnableOptions): Promise<Step[]> {
  const server = [...planFolder(context), ...(await planLibrary(context)), ...(await planPreload(context))];
  const role = await planRole(context);
  return [
    ...server,
    ...(await planExtension(context)),
    ...role,
    ...(await planDaemon(context, { ...options, mustRestart: role.length > 0 })),
  ];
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
    if (!before) rmSync(journal.folder, { recursive: true, force: true });
    else {
      if (!before.databases.some(({ oid }) => oid === database.oid))
        rmSync(modelPath(journal, database), { force: true });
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
  const all = await server.withLogin(diagnose);
  const isOutdated = served === 'ready' && all.some(({ check, status }) => check === 'model' && status === 'fault');
  const skipped = isOutdated ? ['model'] : served === 'ready' ? [] : ['daemon', 'model'];
  const findings = all.filter(({ check }) => !skipped.includes(check));
  if (findings.some(({ status }) => status === 'fault')) {
    throw new RowcastError(`The closing check found a fault:\n${formatFindings(findings)}`);
  }
  return { model: isOutdated ? 'outdated' : served, findings };
}

async function enableOn(server: Server, options: EnableOptions): Promise<EnableResult> {
  const { signal, wait = Number.POSITIVE_INFINITY, progress = () => {} } = options;
  if (server.isStandby) {
    throw new RowcastError(
      'This server is a standby, where no role or extension can be created. Run "rowcast enable" on its primary, ' +
        'and here after a promotion. For counts on the standby itself, see docs/operating/deployment.md.',
    );
  }
  const journal = openJournal(server, options.folder);
  await adoptLeftovers(server, journal);
  const before = isSaved(journal) ? structuredClone(journal) : undefined;
  const context = { server, journal, database: entryOf(journal, server.database) };
  const [setUp, switchOn] = [await plan(context, options), await planSettings(context)];
  const update = await planExtensionUpdate(context);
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
    const isTrained = existsSync(modelPath(journal, context.database));
    if (isTrained || (await hasTableToTrain(context))) {
      if (!isTrained) progress('Training the first model...');
      model = (await waitForModel(context, { since, seconds: wait, signal })) ? 'ready' : 'training';
    }
    await run(switchOn);
    const checked = await closingCheck(server, model);
    await run(update);
    return { ...planned, ...checked, log: managerOf(journal, journal.daemon as DaemonSetup).logPlace };
  } catch (error) {
    const problems = await rollBack(context, before, undoings);
    const outcome =
      problems.length === 0
        ? 'Every change of this run was undone.'
        : `Undoing failed too: ${problems.join(' ')}\nMend that, and run "rowcast disable".`;
    throw new RowcastError(`${messageOf(error)}\n${outcome}`);
  }
}

export function enable(options: EnableOptions = {}): Promise<EnableResult> {
  return withServer(options.db, 'enable', (server) => exclusively(server, () => enableOn(server, options)));
}
