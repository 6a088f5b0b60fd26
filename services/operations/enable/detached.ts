/** Runs the daemon where there is no systemd: in a session of its own, under a shell that restarts it after a crash. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { packagePath } from '../../support/package-files.js';
import type { Account } from './accounts.js';
import { isRoot } from './accounts.js';
import { readIfPresent, writeOwned } from './files.js';
import type { Journal } from './journal.js';
import { pathsOf } from './journal.js';
import type { Manager } from './manager.js';
import { serveCommand } from './manager.js';

const STOP_TIMEOUT_MS = 10_000;

/** A restart does not mend status 2, a wrong setting, or 126 and 127, a program that was removed. */
const SUPERVISOR = `trap exit TERM; while :; do "$@"; case $? in 2 | 126 | 127) exit ;; esac; sleep 1; done`;

function commandLineOf(pid: number): string {
  if (!existsSync('/proc/self')) {
    return spawnSync('ps', ['-ww', '-o', 'command=', '-p', String(pid)], { encoding: 'utf8' }).stdout ?? '';
  }
  try {
    return readIfPresent(`/proc/${pid}/cmdline`) ?? '';
  } catch {
    return '';
  }
}

function signalGroup(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

export function detachedManager(journal: Journal, account: Account): Manager {
  const paths = pathsOf(journal);
  /** After a reboot, the number in the file may be another process's. */
  function runningPid(): number | undefined {
    const pid = Number(readIfPresent(paths.pid));
    return pid > 1 && commandLineOf(pid).includes(paths.config) ? pid : undefined;
  }
  async function stop(): Promise<void> {
    const pid = runningPid();
    if (pid) {
      // The shell ends once the daemon has.
      signalGroup(pid, 'SIGTERM');
      for (const deadline = Date.now() + STOP_TIMEOUT_MS; runningPid() && Date.now() < deadline; ) await sleep(50);
      if (runningPid()) signalGroup(pid, 'SIGKILL');
    }
    rmSync(paths.pid, { force: true });
  }
  return {
    description: 'as a detached process (after a reboot, run "rowcast enable" again)',
    logPlace: join(journal.folder, 'daemon.log'),
    isInstalled: () => runningPid() !== undefined,
    async restart() {
      await stop();
      const log = openSync(paths.log, 'a', 0o600);
      const supervisor = spawn('/bin/sh', ['-c', SUPERVISOR, 'rowcast-supervisor', ...serveCommand(journal)], {
        ...(isRoot() && { uid: account.uid, gid: account.gid }),
        cwd: packagePath(),
        detached: true,
        stdio: ['ignore', log, log],
        env: { PATH: process.env.PATH, HOME: paths.data, ROWCAST_CACHE: join(paths.data, 'cache') },
      });
      closeSync(log);
      await once(supervisor, 'spawn');
      writeOwned(paths.pid, `${supervisor.pid}\n`, 0o644);
      supervisor.unref();
    },
    remove: stop,
    recentLog: () => (readIfPresent(paths.log) ?? '').split('\n').slice(-40),
  };
}
