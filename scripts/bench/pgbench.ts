/**
 * pgbench's select-only or read-write load on two equal servers: one plain, one with Rowcast preloaded and a model.
 * They take short turns in a random order, and the figure is the mean ratio of neighbouring turns. The CPU time of
 * the backends and the daemon, which a noisy machine disturbs less, is read from Linux's /proc.
 *
 *   npx tsx scripts/bench/pgbench.ts [--mode auto|on] [--read-write] [--turns N] [--transactions N]
 */
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import type { LocalServer } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatFigure, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { serveModel, trainModel } from './served-database.js';

const { values } = parseArgs({
  options: {
    mode: { type: 'string', default: 'auto' },
    'read-write': { type: 'boolean' },
    turns: { type: 'string', default: '80' },
    transactions: { type: 'string', default: '500' },
  },
});

async function pgbench(server: LocalServer, ...flags: string[]): Promise<string> {
  return (await promisify(execFile)(join(server.installation.binFolder, 'pgbench'), [...flags, server.url])).stdout;
}

async function throughput(server: LocalServer): Promise<number> {
  const report = await pgbench(
    server,
    `--builtin=${values['read-write'] ? 'tpcb-like' : 'select-only'}`,
    '--no-vacuum',
    '--client=4',
    `--transactions=${values.transactions}`,
  );
  return Number(/tps = ([\d.]+) \((?:without|excluding)/.exec(report)?.[1]);
}

async function postmasterOf(server: LocalServer): Promise<number> {
  const client = await connect(server.url);
  const { rows } = await client.query("SELECT pg_read_file('postmaster.pid') AS text").finally(() => client.end());
  return Number.parseInt(rows[0].text, 10);
}

/** The clock ticks that a process and its finished children have used. */
function cpuTicks(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').replace(/.*\) /, '').split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0);
}

async function compare(plain: LocalServer, bridged: LocalServer, daemonPid: number): Promise<void> {
  const pids = [await postmasterOf(plain), await postmasterOf(bridged), daemonPid];
  let ticksBefore: number[] = [];
  const random = new Random(1);
  const [plainRates, logRatios]: number[][] = [[], []];
  for (let turn = -1; turn < Number(values.turns); turn++) {
    if (turn === 0) ticksBefore = pids.map(cpuTicks);
    const rates = new Map<LocalServer, number>();
    for (const server of random.shuffled([plain, bridged])) rates.set(server, await throughput(server));
    if (turn < 0) continue;
    plainRates.push(rates.get(plain) as number);
    logRatios.push(Math.log((rates.get(bridged) as number) / (rates.get(plain) as number)));
  }
  const [plainTicks, bridgedTicks, daemonTicks] = pids.map((pid, i) => cpuTicks(pid) - ticksBefore[i]);
  const mean = logRatios.reduce((sum, value) => sum + value) / logRatios.length;
  const variance = logRatios.reduce((sum, value) => sum + (value - mean) ** 2, 0) / (logRatios.length - 1);
  const margin = 1.96 * Math.sqrt(variance / logRatios.length);
  const [ratio, low, high] = [mean, mean - margin, mean + margin].map((value) => Math.exp(value).toFixed(3));
  console.log(`Without the extension: ${formatFigure(quantile(plainRates, 0.5))} transactions a second.`);
  console.log(`Preloaded, in mode ${values.mode}: ${ratio} times that (95% interval ${low} to ${high}).`);
  const [backends, daemon] = [bridgedTicks, daemonTicks].map((ticks) => (ticks / plainTicks).toFixed(3));
  console.log(`CPU time over the plain server's: ${backends} for the server, and ${daemon} for the daemon.`);
}

await inOpenFolder(async (folder) => {
  const socket = join(folder, 'socket');
  const settings = { shared_preload_libraries: 'rowcast', 'rowcast.mode': values.mode, 'rowcast.daemon': socket };
  const servers = [await startLocalServer(), await startLocalServer({ extension: true, settings })];
  try {
    for (const server of servers) await pgbench(server, '--initialize', '--scale=5', '--quiet');
    const daemon = await serveModel(await trainModel(servers[1].url, join(folder, 'model.rowcast')), socket);
    await compare(servers[0], servers[1], daemon.pid).finally(daemon.stop);
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }
});
