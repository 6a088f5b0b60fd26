/** Runs the daemon as a systemd service. */
import { execFile, spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, RowcastError } from '../../support/errors.js';
import { packagePath } from '../../support/package-files.js';
import type { Account } from './accounts.js';
import { readIfPresent, writeOwned } from './files.js';
import type { Journal } from './journal.js';
import { pathsOf } from './journal.js';
import type { Manager } from './manager.js';
import { serveCommand } from './manager.js';

/** systemd's own test, sd_booted(3). */
export const isSystemdRunning = (): boolean => existsSync('/run/systemd/system');

const quoted = (word: string): string => `"${word.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;

/** The restart policy and the sandbox are those of the unit that ships for running by hand. */
export function unitText(journal: Journal, account: Account): string {
  const { data, socket } = pathsOf(journal);
  const replaced = /^(User|ExecStart|Environment\w*|(State|Cache|Runtime)Directory\w*|ProtectHome|PrivateTmp)=/;
  const shipped = readFileSync(packagePath('docker', 'systemd', 'rowcast.service'), 'utf8')
    .split('\n')
    .filter((line) => line !== '' && !line.startsWith('#') && !replaced.test(line));
  const own = [
    `User=${account.name}`,
    `ExecStart=${serveCommand(journal).map(quoted).join(' ').split('$').join('$$')}`,
    `WorkingDirectory=${packagePath().replaceAll('%', '%%')}`,
    `Environment=${quoted(`ROWCAST_CACHE=${join(data, 'cache')}`)} ${quoted(`TMPDIR=${data}`)}`,
    `ReadWritePaths=${quoted(data)} ${quoted(dirname(socket))}`,
    // Node may be installed in a home folder, and the server's socket may be in /tmp.
    'ProtectHome=read-only',
  ];
  const lines = shipped.flatMap((line) => (line === '[Service]' ? [line, ...own] : line));
  return `# Written by "rowcast enable". Use "systemctl edit" for changes of your own.\n${lines.join('\n')}\n`;
}

async function systemctl(...args: string[]): Promise<void> {
  await promisify(execFile)('systemctl', args).catch((error: unknown) => {
    throw new RowcastError(`${messageOf(error).trim()}\nWith --detached, the daemon runs without systemd.`);
  });
}

export function systemdManager(journal: Journal, account: Account): Manager {
  const unit = `rowcast-${journal.name}.service`;
  const file = join('/etc/systemd/system', unit);
  return {
    description: `as the systemd service ${unit}`,
    logPlace: `journalctl -u ${unit}`,
    isInstalled: () => readIfPresent(file) === unitText(journal, account),
    async restart() {
      writeOwned(file, unitText(journal, account), 0o644);
      await systemctl('daemon-reload');
      await systemctl('enable', unit);
      await systemctl('restart', unit);
    },
    async remove() {
      if (!existsSync(file)) return;
      await systemctl('disable', '--now', unit);
      rmSync(file);
      await systemctl('daemon-reload');
    },
    recentLog() {
      const args = ['--unit', unit, '--lines=40', '--output=cat', '--all'];
      return (spawnSync('journalctl', args, { encoding: 'utf8' }).stdout ?? '').split('\n');
    },
  };
}
