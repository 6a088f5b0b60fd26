/**
 * pgbench's select-only or read-write load on two equal servers: one plain, one with Rowcast preloaded and a model.
 * They take short turns in a random order, and the figure is the mean ratio of neighbouring turns.
 *
 *   npx tsx scripts/bench/pgbench.ts [--mode auto|on] [--read-write] [--turns N] [--transactions N]
 */
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import type { LocalServer } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatFigure, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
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

async function compare(plain: LocalServer, bridged: LocalServer): Promise<void> {
  const random = new Random(1);
  const [plainRates, logRatios]: number[][] = [[], []];
  for (let turn = -1; turn < Number(values.turns); turn++) {
    const rates = new Map<LocalServer, number>();
    for (const server of random.shuffled([plain, bridged])) rates.set(server, await throughput(server));
    if (turn < 0) continue;
    plainRates.push(rates.get(plain) as number);
    logRatios.push(Math.log((rates.get(bridged) as number) / (rates.get(plain) as number)));
  }
  const mean = logRatios.reduce((sum, value) => sum + value) / logRatios.length;
  const variance = logRatios.reduce((sum, value) => sum + (value - mean) ** 2, 0) / (logRatios.length - 1);
  const margin = 1.96 * Math.sqrt(variance / logRatios.length);
  const [ratio, low, high] = [mean, mean - margin, mean + margin].map((value) => Math.exp(value).toFixed(3));
  console.log(`Without the extension: ${formatFigure(quantile(plainRates, 0.5))} transactions a second.`);
  console.log(`Preloaded, in mode ${values.mode}: ${ratio} times that (95% interval ${low} to ${high}).`);
}

await inOpenFolder(async (folder) => {
  const socket = join(folder, 'socket');
  const settings = { shared_preload_libraries: 'rowcast', 'rowcast.mode': values.mode, 'rowcast.daemon': socket };
  const servers = [await startLocalServer(), await startLocalServer({ extension: true, settings })];
  try {
    for (const server of servers) await pgbench(server, '--initialize', '--scale=5', '--quiet');
    const daemon = await serveModel(await trainModel(servers[1].url, join(folder, 'model.rowcast')), socket);
    await compare(servers[0], servers[1]).finally(daemon.stop);
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }
});
