/**
 * pgbench's select-only or read-write load on two equal databases of one server, of which one has Rowcast and a model.
 *
 *   npx tsx scripts/bench/pgbench.ts [--mode auto|on|none] [--read-write] [--clients 4] [--rounds 20] [--seconds 5]
 *
 * A machine's speed drifts by more than the 2% that is to be shown. So in each round two pgbench processes take turns of
 * 20 ms, by SIGSTOP and SIGCONT, and meet the same drift. The interval is over the rounds, each of which has new backends.
 * With --mode none neither database has Rowcast, which shows the method's own error. It needs Linux's /proc.
 */
import type { ChildProcess } from 'node:child_process';
import { execFile, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs, promisify } from 'node:util';
import type pg from 'pg';
import { intervalOf, meanOf } from '../../services/harness/bench/interval.js';
import { processCpuMs } from '../../services/harness/bench/stream/cpu.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { releasing } from '../../services/support/on-exit.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { connect } from '../../services/trainer/database/connection.js';
import { serveModel, trainModel } from './served-database.js';

const TURN_MS = 20;
const DATABASES = ['plain', 'rowcast'];

const { values } = parseArgs({
  options: {
    mode: { type: 'string', default: 'auto' },
    'read-write': { type: 'boolean' },
    clients: { type: 'string', default: '4' },
    rounds: { type: 'string', default: '20' },
    seconds: { type: 'string', default: '5' },
  },
});

const server = await startLocalServer({ extension: true, settings: { max_wal_size: '8GB', autovacuum: false } });
const PGBENCH = join(server.installation.binFolder, 'pgbench');
const urls: string[] = [];

interface Side {
  readonly perSecond: number;
  readonly cpuMsEach: number;
}

/** From the scheduler, which counts in nanoseconds. */
async function cpuMs(monitor: pg.Client, where: string): Promise<number> {
  const { rows } = await monitor.query(`SELECT pid FROM pg_stat_activity WHERE ${where}`);
  return rows.reduce(
    (sum, { pid }) => sum + Number.parseFloat(readFileSync(`/proc/${pid}/schedstat`, 'utf8')) / 1e6,
    0,
  );
}

async function takeTurns(pair: readonly ChildProcess[], first: number): Promise<number[]> {
  const activeMs = [0, 0];
  for (let turn = 0; turn < (1000 * Number(values.seconds)) / TURN_MS; turn++) {
    const side = (first + turn) % 2;
    const started = performance.now();
    pair[side].kill('SIGCONT');
    await sleep(TURN_MS);
    pair[side].kill('SIGSTOP');
    activeMs[side] += performance.now() - started;
  }
  return activeMs;
}

function runRound(monitor: pg.Client, round: number): Promise<Side[]> {
  const load = values['read-write'] ? 'tpcb-like' : 'select-only';
  const flags = [`--builtin=${load}`, '--no-vacuum', `--client=${values.clients}`, '--time=3600'];
  const pair = urls.map((url) => {
    const child = spawn(PGBENCH, [...flags, url], { stdio: ['ignore', 'pipe', 'inherit'] });
    child.kill('SIGSTOP');
    return child;
  });
  const reports = pair.map(({ stdout }) => text(stdout));
  const release = (): void => {
    for (const child of pair) child.kill('SIGKILL');
  };
  return releasing(release, async () => {
    const activeMs = await takeTurns(pair, round % 2);
    const sides: Side[] = [];
    for (const [side, child] of pair.entries()) {
      const used = await cpuMs(monitor, `datname = '${DATABASES[side]}' AND application_name = 'pgbench'`);
      // This is how pgbench's own timer ends a run.
      child.kill('SIGALRM');
      child.kill('SIGCONT');
      const done = Number(/actually processed: (\d+)/.exec(await reports[side])?.[1]);
      if (!(done > 0)) throw new Error('pgbench ran no transaction.');
      sides.push({ perSecond: (1000 * done) / activeMs[side], cpuMsEach: used / done });
    }
    return sides;
  });
}

function ratioRow(name: string, rounds: readonly Side[][], figure: keyof Side): string[] {
  const { mean, margin } = intervalOf(meanOf(rounds.map(([plain, own]) => Math.log(own[figure] / plain[figure]))));
  const [ratio, low, high] = [0, -1, 1].map((side) => Math.exp(mean + side * (margin ?? Number.NaN)).toFixed(3));
  const plain = rounds.map(([side]) => side[figure]);
  return [name, formatFigure(quantile(plain, 0.5)), ratio, `${low} to ${high}`];
}

async function compare(monitor: pg.Client, daemonPid: number): Promise<void> {
  const backgroundMs = async (): Promise<number> =>
    (processCpuMs(daemonPid) ?? Number.NaN) + (await cpuMs(monitor, "backend_type = 'rowcast coordinator'"));
  await runRound(monitor, 0);
  const [started, before] = [performance.now(), await backgroundMs()];
  const rounds: Side[][] = [];
  while (rounds.length < Number(values.rounds)) rounds.push(await runRound(monitor, rounds.length));
  const share = ((await backgroundMs()) - before) / (performance.now() - started);
  console.log(
    formatTable([
      ['', 'plain', `mode ${values.mode}, over that`, '95% interval'],
      ratioRow('transactions a second', rounds, 'perSecond'),
      ratioRow("the backends' CPU ms a transaction", rounds, 'cpuMsEach'),
    ]),
  );
  console.log(
    `The daemon and the coordinator, which slow both sides alike, used ${(100 * share).toFixed(2)}% of one core.`,
  );
}

await inOpenFolder(async (folder) => {
  for (const name of DATABASES) urls.push(await server.createDatabase(name));
  for (const url of urls) await promisify(execFile)(PGBENCH, ['--initialize', '--scale=4', '--quiet', url]);
  const daemon = await serveModel(await trainModel(urls[1], join(folder, 'model')), join(folder, 'socket'), []);
  const monitor = await connect(server.url);
  try {
    const settings = {
      session_preload_libraries: 'rowcast',
      'rowcast.mode': values.mode,
      'rowcast.daemon': daemon.address,
    };
    for (const [name, value] of values.mode === 'none' ? [] : Object.entries(settings)) {
      await monitor.query(`ALTER DATABASE rowcast SET ${name} = ${monitor.escapeLiteral(value)}`);
    }
    await compare(monitor, daemon.pid);
  } finally {
    await Promise.all([monitor.end(), daemon.stop()]);
  }
}).finally(server.stop);
