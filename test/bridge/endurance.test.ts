import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { train } from '../../services/trainer/train.js';
import { spawnCli } from '../fixtures/cli.js';
import { STATISTICS_SQL, useBridge } from './fixture.js';

const bridge = useBridge(`${STATISTICS_SQL}
  CREATE TABLE a AS SELECT i AS id, i % 7 AS x FROM generate_series(1, 50) i;
  CREATE TABLE b AS TABLE a;
  ANALYZE a, b`);

const JOIN = 'FROM a JOIN b USING (id) WHERE a.x < 3';
const PATIENCE = { timeout: 60_000, interval: 20 };

const blocksOf = (outcome: string) =>
  bridge.db.value(`SELECT blocks::int FROM rowcast_stats WHERE outcome = '${outcome}'`);

async function expectMore(outcome: string) {
  const before = await blocksOf(outcome);
  await expect.poll(() => blocksOf(outcome), PATIENCE).toBeGreaterThan(before);
}

test('no statement of pgbench fails while the daemon is stopped, killed and restarted', () =>
  inOpenFolder(async (folder) => {
    const [model, socket, script] = ['model.rowcast', 'socket', 'script.sql'].map((name) => join(folder, name));
    await train({ db: bridge.server.url, out: model });
    const startDaemon = () => {
      const child = spawnCli(['serve', '--model', model, '--listen', socket]);
      child.stderr.resume();
      onTestFinished(() => void child.kill('SIGKILL'));
      return child;
    };
    let daemon = startDaemon();
    const startedAt = Date.now();

    // A wrong count divides by zero, and a wait that did not end would meet statement_timeout.
    writeFileSync(script, `SELECT 1 / (count(*) = 22)::int ${JOIN};`);
    const settings = ['rowcast.mode=on', `rowcast.daemon=${socket}`, 'rowcast.timeout=100', 'statement_timeout=5s'];
    const pgbench = spawn(
      join(bridge.server.installation.binFolder, 'pgbench'),
      ['-n', '-c4', '-R200', '-T600', '-f', script, bridge.server.url],
      { env: { ...process.env, PGOPTIONS: settings.map((setting) => `-c ${setting}`).join(' ') } },
    );
    onTestFinished(() => void pgbench.kill());
    let complaints = '';
    pgbench.stderr.on('data', (text) => (complaints += text));

    await expectMore('answered');
    for (const [harm, outcome] of [
      ['SIGSTOP', 'timeout'],
      ['SIGKILL', 'unreachable'],
    ] as const) {
      daemon.kill(harm);
      await expectMore(outcome);
      await expectMore('backing_off');
      if (harm === 'SIGSTOP') daemon.kill('SIGCONT');
      else daemon = startDaemon();
      await expectMore('answered');
    }
    expect([pgbench.exitCode, complaints]).toEqual([null, expect.not.stringMatching(/ERROR|abort/)]);
    // The extension warns at most once a minute.
    const minutes = Math.ceil((Date.now() - startedAt) / 60_000);
    expect(bridge.server.log().match(/WARNING: {2}rowcast/g).length).toBeLessThanOrEqual(minutes);
  }));
