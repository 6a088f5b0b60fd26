/** The server's one daemon: its account, its configuration, and waiting for it. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { get } from 'node:http';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseDocument } from 'yaml';
import { readSettings } from '../../daemon/config.js';
import { readModelFile } from '../../models/model-file.js';
import { RowcastError } from '../../support/errors.js';
import { packagePath, packageVersion } from '../../support/package-files.js';
import { findChanges } from '../../trainer/changes.js';
import { accountOf, currentUid, findAccount, isRoot } from './accounts.js';
import { detachedManager } from './detached.js';
import { makeFolder, readIfPresent, writeOwned } from './files.js';
import type { DaemonSetup, EnabledDatabase, Journal } from './journal.js';
import { pathsOf } from './journal.js';
import type { Manager } from './manager.js';
import { rowcastCommand } from './manager.js';
import { roleUrl } from './role.js';
import type { Server } from './server.js';
import type { Context, Step } from './step.js';
import { isSystemdRunning, systemdManager } from './systemd.js';

const START_TIMEOUT_MS = 60_000;

const NEW_CONFIG = `# Written by "rowcast enable", which keeps listen, state-file, db and model up to date.
# Add any other flag of "rowcast serve" here, and run "rowcast enable" again.
allow-missing: true
`;

export function managerOf(journal: Journal, { manager, account }: DaemonSetup): Manager {
  return (manager === 'systemd' ? systemdManager : detachedManager)(journal, account);
}

export const modelPath = (journal: Journal, { model }: EnabledDatabase): string => join(pathsOf(journal).data, model);

/** The package's own account if there is one, else the server's. Root only if neither can read this program. */
function chooseSetup(server: Server, detached: boolean): DaemonSetup {
  const self = accountOf(currentUid(), process.getegid?.() ?? -1);
  if (!isRoot()) return { manager: 'detached', account: self };
  const [program, ...args] = rowcastCommand();
  const account = [findAccount('rowcast'), server.account].find(
    (other) =>
      other &&
      spawnSync(program, [...args, '--version'], { uid: other.uid, gid: other.gid, cwd: packagePath(), env: {} })
        .status === 0,
  );
  return { manager: !detached && isSystemdRunning() ? 'systemd' : 'detached', account: account ?? self };
}

/** The configuration with this journal's databases. What a DBA added to the file stays. */
function configText(server: Server, journal: Journal, { manager }: DaemonSetup): string {
  const { config, socket, data } = pathsOf(journal);
  // Nothing rotates a detached daemon's log, so routine refreshes stay out of it.
  const initial = manager === 'detached' ? `${NEW_CONFIG}log-level: warn\n` : NEW_CONFIG;
  const document = parseDocument(readIfPresent(config) ?? initial);
  if (document.errors.length > 0) throw new RowcastError(`${config} is not YAML. Mend it, or remove it.`);
  const served = journal.databases.filter(({ host }) => host !== undefined);
  document.set('listen', socket);
  document.set('state-file', join(data, 'verdicts.guard'));
  document.set(
    'db',
    served.map(({ name, host }) => roleUrl(server, journal.password ?? '', name, host as string)),
  );
  document.set(
    'model',
    served.map((database) => modelPath(journal, database)),
  );
  return document.toString({ lineWidth: 0 });
}

/** The body of the daemon's reply, or undefined if it gives none. */
function ask(journal: Journal, path: string): Promise<string | undefined> {
  return new Promise((resolve) => {
    const options = { socketPath: pathsOf(journal).socket, path, signal: AbortSignal.timeout(5000), agent: false };
    get(options, (reply) => text(reply).then(resolve, () => resolve(undefined))).on('error', () => resolve(undefined));
  });
}

/** Makes the daemon serve exactly the journal's databases, or removes it if there are none. */
export async function syncDaemon(server: Server, journal: Journal, force = false): Promise<void> {
  if (!journal.daemon) return;
  const manager = managerOf(journal, journal.daemon);
  if (journal.databases.every(({ host }) => host === undefined)) return manager.remove();
  const { config } = pathsOf(journal);
  const wanted = configText(server, journal, journal.daemon);
  if (wanted === readIfPresent(config) && !force) return;
  writeOwned(config, wanted, 0o600, journal.daemon.account);
  await manager.restart();
  journal.startedWith = digestOf(wanted);
  for (const deadline = Date.now() + START_TIMEOUT_MS; !(await ask(journal, '/health')); await sleep(100)) {
    if (Date.now() < deadline && manager.isInstalled()) continue;
    throw new RowcastError(`The daemon did not start. Its log ends:\n${manager.recentLog().slice(-8).join('\n')}`);
  }
}

const digestOf = (config: string): string => createHash('sha256').update(config).digest('hex');

async function isUpToDate({ server, journal }: Context, setup: DaemonSetup): Promise<boolean> {
  const metrics = (await ask(journal, '/metrics')) ?? '';
  return (
    metrics.includes(`rowcast_build_info{version="${packageVersion()}"}`) &&
    managerOf(journal, setup).isInstalled() &&
    digestOf(configText(server, journal, setup)) === journal.startedWith
  );
}

async function planFirstModel({ journal, database }: Context, setup: DaemonSetup, file: string): Promise<Step> {
  const { name } = (await readModelFile(file)).schema.database;
  if (name !== database.name) {
    throw new RowcastError(`${file} is a model of database "${name}". Train one on "${database.name}".`);
  }
  const copy = modelPath(journal, database);
  return {
    description: `Copy ${file} to ${copy}`,
    async apply(record) {
      const earlier = existsSync(copy) && readFileSync(copy);
      record.onFailure(() =>
        earlier ? writeOwned(copy, earlier, 0o600, setup.account) : rmSync(copy, { force: true }),
      );
      makeFolder(dirname(copy), 0o700, setup.account);
      writeOwned(copy, readFileSync(file), 0o600, setup.account);
    },
  };
}

/** Refuses a DBA's mistake in the configuration while the running daemon is still there. */
async function checkConfig({ server, journal, database }: Context): Promise<void> {
  const { config, socket } = pathsOf(journal);
  if (!existsSync(config)) return;
  const served = journal.databases.filter((other) => other === database || other.host !== undefined);
  const db = served.map(({ name }) => roleUrl(server, '', name, 'localhost'));
  await readSettings({ config, listen: socket, db, model: served.map((each) => modelPath(journal, each)) }, {});
}

/** `mustRestart` is for when an earlier step will change how the daemon logs in. */
export async function planDaemon(
  context: Context,
  options: { readonly detached?: boolean; readonly model?: string; readonly mustRestart: boolean },
): Promise<Step[]> {
  const { server, journal } = context;
  await checkConfig(context);
  const setup = journal.daemon ?? chooseSetup(server, options.detached ?? false);
  const steps = options.model ? [await planFirstModel(context, setup, options.model)] : [];
  if (!options.model && !options.mustRestart && (await isUpToDate(context, setup))) return steps;
  const { data, socket } = pathsOf(journal);
  const verb = journal.daemon ? 'Restart' : 'Start';
  steps.push({
    description: `${verb} the daemon under the account ${setup.account.name}, ${managerOf(journal, setup).description}`,
    async apply(record) {
      record.daemon(setup);
      makeFolder(data, 0o700, setup.account);
      // Estimates reveal data, so only the server's group may reach the socket.
      makeFolder(dirname(socket), 0o750, { uid: setup.account.uid, gid: server.account.gid });
      await syncDaemon(server, journal, true);
    },
  });
  return steps;
}

/** Looks as the daemon does, with its role. Tables under row-level security do not count. */
export async function hasTableToTrain({ server, journal, database }: Context): Promise<boolean> {
  const db = roleUrl(server, journal.password ?? '', database.name, database.host as string);
  const model = modelPath(journal, database);
  return (await findChanges(db, model)).length > 0 || existsSync(model);
}

/** The reason that the daemon logged for failing to train or load this database's model. */
function loggedFailure({ journal, database }: Context, since: number): string | undefined {
  for (const line of managerOf(journal, journal.daemon as DaemonSetup).recentLog()) {
    if (!/^\{"level":"error".*\}$/.test(line)) continue;
    const { file, time, reason } = JSON.parse(line);
    if (file === modelPath(journal, database) && Date.parse(time) >= since) return reason;
  }
  return undefined;
}

/** True once the daemon serves this database; false if it is still training after `seconds`. */
export async function waitForModel(
  context: Context,
  { since, seconds, signal }: { since: number; seconds: number; signal?: AbortSignal },
): Promise<boolean> {
  for (const deadline = Date.now() + seconds * 1000; ; await sleep(250)) {
    signal?.throwIfAborted();
    const { models = [] } = JSON.parse((await ask(context.journal, '/v1/models')) ?? '{}');
    if (models.some(({ database }: { database: { name: string } }) => database.name === context.database.name)) {
      return true;
    }
    const failure = loggedFailure(context, since);
    if (failure) throw new RowcastError(`The daemon has no model: ${failure}`);
    if (Date.now() >= deadline) return false;
  }
}
