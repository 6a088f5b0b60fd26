/** The server's one daemon: its account, its configuration, and waiting for it. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { constants, existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isSeq, parseDocument } from 'yaml';
import { readSettings } from '../../daemon/config.js';
import { sampleFileOf } from '../../daemon/learning/sample-file.js';
import { KEEP_KIND } from '../../daemon/settings.js';
import { decodeModel } from '../../models/model-file.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { packagePath, packageVersion } from '../../support/package-files.js';
import { readChosenTables } from '../../trainer/database/chosen-tables.js';
import { inReadSession } from '../../trainer/database/session.js';
import { accountOf, actingAs, asAccount, currentUid, findAccount, isRoot } from './accounts.js';
import { ask } from './ask.js';
import { detachedManager } from './detached.js';
import { makeFolder, readBytes, readIfPresent, rewrite, withOpenFile, writeOwned } from './files.js';
import type { DaemonSetup, EnabledDatabase, Journal } from './journal.js';
import { pathsOf } from './journal.js';
import type { Manager } from './manager.js';
import { rowcastCommand } from './manager.js';
import { weakPartOf, withRightsOver } from './path-owners.js';
import { roleUrl } from './role.js';
import type { Server } from './server.js';
import type { Context, Step } from './step.js';
import { isSystemdRunning, systemdManager } from './systemd.js';

const START_TIMEOUT_MS = 60_000;

const NEW_CONFIG = `# Written by "rowcast enable", which keeps listen, state-file, db, model and kind up to date.
# Add any other flag of "rowcast serve" here, and run "rowcast enable" again.
allow-missing: true
`;

export function managerOf(journal: Journal, { manager, account }: DaemonSetup): Manager {
  return (manager === 'systemd' ? systemdManager : detachedManager)(journal, account);
}

export const modelPath = (journal: Journal, { model }: EnabledDatabase): string => join(pathsOf(journal).data, model);

export function removeModel(journal: Journal, database: EnabledDatabase): void {
  const model = modelPath(journal, database);
  for (const file of [model, sampleFileOf(model)]) {
    if (journal.daemon) asAccount(journal.daemon.account, () => rmSync(file, { force: true }));
  }
}

/** A daemon that runs as root starts again from these paths after every crash and reboot. */
function checkRootMayRun({ folder }: Journal, { account }: DaemonSetup): void {
  const paths = [process.execPath, rowcastCommand().at(-1) as string, folder];
  const weak = account.uid === 0 && paths.map(weakPartOf).find(Boolean);
  if (!weak) return;
  throw new RowcastError(
    `Only root can read this program, and another account can change ${weak}, so the daemon has no safe account to ` +
      'run under. Install Rowcast and Node where every account can read them, such as /usr/local.',
  );
}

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
function configText(journal: Journal, { manager }: DaemonSetup): string {
  const { config, socket, data, own } = pathsOf(journal);
  // Nothing rotates a detached daemon's log, so routine refreshes stay out of it.
  const initial = manager === 'detached' ? `${NEW_CONFIG}log-level: warn\n` : NEW_CONFIG;
  const document = parseDocument(readIfPresent(own.config) ?? initial);
  if (document.errors.length > 0) throw new RowcastError(`${config} is not YAML. Mend it, or remove it.`);
  const served = journal.databases.filter(({ host }) => host !== undefined);
  document.set('listen', socket);
  document.set('state-file', join(data, 'verdicts.guard'));
  document.set(
    'db',
    served.map((database) => roleUrl(journal, database)),
  );
  document.set(
    'model',
    served.map((database) => modelPath(journal, database)),
  );
  if (served.some(({ kind }) => kind))
    document.set(
      'kind',
      served.map(({ kind }) => kind ?? KEEP_KIND),
    );
  else if (isSeq(document.get('kind'))) document.delete('kind');
  return document.toString({ lineWidth: 0 });
}

/**
 * The token that the DBA has given the daemon, if any. It also refuses a mistake in the configuration. The daemon's
 * account owns that file, and so chooses which token-file is read.
 */
async function readToken(journal: Journal, database?: EnabledDatabase): Promise<string> {
  const { config, socket } = pathsOf(journal);
  if (!journal.daemon || !existsSync(config)) return '';
  const served = journal.databases.filter((other) => other === database || other.host !== undefined);
  const db = served.map((each) => roleUrl(journal, { ...each, host: 'localhost' }));
  const flags = {
    config,
    listen: socket,
    db,
    kind: [KEEP_KIND],
    model: served.map((each) => modelPath(journal, each)),
  };
  return (await actingAs(journal.daemon.account, () => readSettings(flags, {}))).token;
}

function writeConfig(journal: Journal, { account }: DaemonSetup, text: string): void {
  const { config } = pathsOf(journal).own;
  if (!existsSync(config)) writeOwned(config, text, 0o600, account);
  else withOpenFile(config, constants.O_WRONLY, (file) => rewrite(file, readBytes(config), Buffer.from(text)));
}

/** Makes the daemon serve exactly the journal's databases, or removes it if there are none. */
export async function syncDaemon(server: Server, journal: Journal, force = false): Promise<void> {
  if (!journal.daemon) return;
  const manager = managerOf(journal, journal.daemon);
  if (journal.databases.every(({ host }) => host === undefined)) return manager.remove();
  const paths = pathsOf(journal);
  const wanted = configText(journal, journal.daemon);
  if (wanted === readIfPresent(paths.own.config) && !force) return;
  checkRootMayRun(journal, journal.daemon);
  writeConfig(journal, journal.daemon, wanted);
  const token = await readToken(journal);
  if (token) writeOwned(paths.token, token, 0o400, server.account);
  else rmSync(paths.token, { force: true });
  await manager.restart();
  journal.startedWith = digestOf(wanted);
  for (const deadline = Date.now() + START_TIMEOUT_MS; !(await ask(journal, '/health')); await sleep(100)) {
    if (Date.now() < deadline && manager.isInstalled()) continue;
    throw new RowcastError(`The daemon did not start. Its log ends:\n${manager.recentLog().slice(-8).join('\n')}`);
  }
}

const digestOf = (config: string): string => createHash('sha256').update(config).digest('hex');

async function isUpToDate(journal: Journal, setup: DaemonSetup): Promise<boolean> {
  const metrics = (await ask(journal, '/metrics')) ?? '';
  return (
    metrics.includes(`rowcast_build_info{version="${packageVersion()}"}`) &&
    managerOf(journal, setup).isInstalled() &&
    digestOf(configText(journal, setup)) === journal.startedWith
  );
}

function readModel(file: string): Buffer {
  try {
    return withRightsOver(file, () => readBytes(file));
  } catch (error) {
    throw new RowcastError(`Cannot read the model file ${file}: ${messageOf(error)}`);
  }
}

function planFirstModel({ journal, database }: Context, { account }: DaemonSetup, file: string): Step {
  const content = readModel(file);
  const { name } = decodeModel(content, file).schema.database;
  if (name !== database.name) {
    throw new RowcastError(`${file} is a model of database "${name}". Train one on "${database.name}".`);
  }
  const copy = modelPath(journal, database);
  const write = (bytes: Buffer | false): void =>
    asAccount(account, () => (bytes ? writeOwned(copy, bytes, 0o600) : rmSync(copy, { force: true })));
  return {
    description: `Copy ${file} to ${copy}`,
    async apply(record) {
      makeFolder(pathsOf(journal).own.data, 0o700, account);
      const earlier = asAccount(account, () => existsSync(copy) && readBytes(copy));
      record.onFailure(() => write(earlier));
      write(content);
    },
  };
}

/** `mustRestart` is for when an earlier step will change how the daemon logs in. */
export async function planDaemon(
  context: Context,
  options: { readonly detached?: boolean; readonly model?: string; readonly mustRestart: boolean },
): Promise<Step[]> {
  const { server, journal } = context;
  // A mistake is refused while the running daemon is still there.
  const isTokenNew = (await readToken(journal, context.database)) !== (readIfPresent(pathsOf(journal).token) ?? '');
  const setup = journal.daemon ?? chooseSetup(server, options.detached ?? false);
  checkRootMayRun(journal, setup);
  const steps = options.model ? [planFirstModel(context, setup, options.model)] : [];
  if (!options.model && !options.mustRestart && !isTokenNew && (await isUpToDate(journal, setup))) return steps;
  const { data, socketFolder } = pathsOf(journal).own;
  const verb = journal.daemon ? 'Restart' : 'Start';
  steps.push({
    description: `${verb} the daemon under the account ${setup.account.name}, ${managerOf(journal, setup).description}`,
    async apply(record) {
      record.daemon(setup);
      makeFolder(data, 0o700, setup.account);
      // Estimates reveal data, so only the server's group may reach the socket.
      makeFolder(socketFolder, 0o750, { uid: setup.account.uid, gid: server.account.gid });
      await syncDaemon(server, journal, true);
    },
  });
  return steps;
}

/** Looks as the daemon does, with its role. Tables under row-level security do not count. */
export async function hasTableToTrain({ journal, database }: Context): Promise<boolean> {
  const db = roleUrl(journal, database);
  const { tables } = await inReadSession(db, { watchLocks: false }, ({ client }) => readChosenTables(client, {}));
  return tables.length > 0;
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
  let answeredAt = Date.now();
  for (const deadline = Date.now() + seconds * 1000; ; await sleep(250)) {
    signal?.throwIfAborted();
    const reply = await ask(context.journal, '/v1/models');
    const { models = [] } = JSON.parse(reply ?? '{}');
    const isWanted = ({ database, kind }: { database: { name: string }; kind: string }): boolean =>
      database.name === context.database.name && kind === (context.database.kind ?? kind);
    if (models.some(isWanted)) return true;
    // Only a daemon that answers can be waited for.
    if (reply !== undefined) answeredAt = Date.now();
    if (Date.now() - answeredAt > START_TIMEOUT_MS) throw new RowcastError('The daemon does not answer. See its log.');
    const failure = loggedFailure(context, since);
    if (failure) throw new RowcastError(`The daemon has no model: ${failure}`);
    if (Date.now() >= deadline) return false;
  }
}
