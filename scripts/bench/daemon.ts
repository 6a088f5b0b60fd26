/**
 * The daemon by itself: time until ready, one request's round trip, throughput on one core, memory, reload.
 *
 *   npx tsx scripts/bench/daemon.ts FOLDER (--model FILE | --db URL) [--requests N] [--workers N] [--only PART]
 *
 * The requests are FOLDER/test.sql as the extension sends it. A bare Node server that only reads them is the yardstick.
 */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { loadModel } from '../../services/models/model.js';
import { encodeModel, readModelFile, writeModelFile } from '../../services/models/model-file.js';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import type { Client, Server } from './daemon-clients.js';
import { connectTo, requestMaker, startBareServer, startDaemon } from './daemon-clients.js';
import { trainModel } from './served-database.js';

const CONNECTIONS = 64;
const WARM_UP_MS = 3000;
const ROUND_MS = 1500;
const MEMORY_SAMPLES = 10;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    db: { type: 'string' },
    model: { type: 'string' },
    requests: { type: 'string', default: '1000000' },
    workers: { type: 'string', default: '1' },
    only: { type: 'string' },
  },
});
const [data] = positionals;
if (!data || !(values.model || values.db)) throw new Error('Give a data folder with test.sql, and --model or --db.');

type Bodies = () => string;
type Load = Readonly<Record<'answered' | 'shed' | 'rate' | 'p99', number>>;

function print(titles: string[], rows: (string | number)[][]): void {
  const cells = rows.map((row) => row.map((cell) => (typeof cell === 'number' ? formatFigure(cell) : cell)));
  console.log(`${formatTable([titles, ...cells])}\n`);
}

async function ready(model: string): Promise<void> {
  const times: number[][] = [[], []];
  for (let round = 0; round < 7; round++) {
    for (const [arm, start] of [startBareServer, () => startDaemon(model, [])].entries()) {
      const began = performance.now();
      const server = await start();
      if (!(await fetch(`${server.url}/ready`)).ok) throw new Error('The server is not ready.');
      times[arm].push(performance.now() - began);
      await server.stop();
    }
  }
  const rows = ['bare server', 'daemon'].map((name, arm) => [name, quantile(times[arm], 0.5), quantile(times[arm], 1)]);
  print(['from spawn to /ready', 'p50 ms', 'max ms'], rows);
}

/** One request at a time, with pauses, as from a backend that also runs its statements. */
async function roundTrip(model: string, fresh: Bodies, repeated: Bodies): Promise<void> {
  const servers = [
    await startBareServer(),
    await startDaemon(model, []),
    await startDaemon(model, ['--cache-mb', '0']),
  ];
  await sleep(2 * WARM_UP_MS);
  const [bare, daemon, uncached] = await Promise.all(servers.map(connectTo));
  const arms = [
    { name: 'bare server', client: bare, bodies: fresh },
    { name: 'new constants', client: daemon, bodies: fresh },
    { name: 'new constants, no cache', client: uncached, bodies: fresh },
    { name: 'repeated', client: daemon, bodies: repeated },
  ].map((arm) => ({ ...arm, times: [] as number[] }));
  for (let i = 0; i < 2000; i++) {
    for (const { client, bodies, times } of arms) {
      await sleep(1);
      times.push(await client.time(bodies()));
    }
  }
  await Promise.all(servers.map((server) => server.stop()));
  const floor = quantile(arms[0].times, 0.5);
  print(
    ['round trip when idle', 'p50 ms', 'p99 ms', 'p50 / bare'],
    arms.map(({ name, times }) => [name, quantile(times, 0.5), quantile(times, 0.99), quantile(times, 0.5) / floor]),
  );
}

/** Keeps every connection busy until `more` says that the requests answered so far are enough. */
async function load(server: Server, bodies: Bodies, more: (answered: number, ms: number) => boolean): Promise<Load> {
  const clients = await Promise.all(Array.from({ length: CONNECTIONS }, () => connectTo(server)));
  const times: number[] = [];
  let shed = 0;
  const began = performance.now();
  const drive = async (client: Client): Promise<void> => {
    while (more(times.length, performance.now() - began)) {
      const took = await client.time(bodies());
      if (took === Infinity) shed++;
      else times.push(took);
    }
    client.close();
  };
  await Promise.all(clients.map(drive));
  return {
    answered: times.length,
    shed,
    rate: (1000 * times.length) / (performance.now() - began),
    p99: quantile(times, 0.99),
  };
}

async function throughput(model: string, fresh: Bodies, repeated: Bodies): Promise<void> {
  const workers = Number(values.workers);
  const [bare, daemon] = [await startBareServer(1), await startDaemon(model, ['--workers', values.workers], workers)];
  await sleep(WARM_UP_MS);
  const arms = [
    { name: 'bare server', server: bare, bodies: fresh },
    { name: 'new constants', server: daemon, bodies: fresh },
    { name: 'repeated', server: daemon, bodies: repeated },
  ].map((arm) => ({ ...arm, loads: [] as Load[] }));
  for (let round = 0; round < 5; round++) {
    for (const { server, bodies, loads } of arms) loads.push(await load(server, bodies, (_, ms) => ms < ROUND_MS));
  }
  await Promise.all([bare.stop(), daemon.stop()]);
  const median = (loads: Load[], of: keyof Load): number =>
    quantile(
      loads.map((one) => one[of]),
      0.5,
    );
  print(
    [`${CONNECTIONS} connections, ${workers} core(s)`, 'answered a second', '/ bare', 'p99 ms', 'shed'],
    arms.map(({ name, loads }) => [
      name,
      median(loads, 'rate'),
      median(loads, 'rate') / median(arms[0].loads, 'rate'),
      median(loads, 'p99'),
      String(loads.reduce((sum, { shed }) => sum + shed, 0)),
    ]),
  );
}

async function memory(model: string, fresh: Bodies): Promise<void> {
  const daemon = await startDaemon(model, [], 1);
  await sleep(WARM_UP_MS);
  const began = performance.now();
  const step = Math.ceil(Number(values.requests) / MEMORY_SAMPLES);
  const rows: (string | number)[][] = [];
  for (let sample = 0, answered = 0; sample <= MEMORY_SAMPLES; sample++) {
    if (sample > 0) answered += (await load(daemon, fresh, (done) => done < step)).answered;
    const metrics = await (await fetch(`${daemon.url}/metrics`)).text();
    rows.push([
      answered.toLocaleString('en'),
      (performance.now() - began) / 1000,
      Number(/^process_resident_memory_bytes (\d+)/m.exec(metrics)?.[1]) / 1e6,
    ]);
  }
  await daemon.stop();
  print(['requests answered', 'seconds', 'resident MB'], rows);
}

/** The longest that a request waits while the model's file is replaced. */
async function reload(model: string, fresh: Bodies): Promise<void> {
  const file = await readModelFile(model);
  const longest: number[] = [];
  await inOpenFolder(async (folder) => {
    const served = join(folder, 'served.rowcast');
    writeModelFile(served, encodeModel(file));
    const daemon = await startDaemon(served, []);
    const client = await connectTo(daemon);
    for (let seed = 0; seed < 5; seed++) {
      writeModelFile(served, encodeModel({ ...file, seed: file.seed + seed + 1 }));
      let wait = 0;
      for (const end = performance.now() + WARM_UP_MS; performance.now() < end; await sleep(1)) {
        wait = Math.max(wait, await client.time(fresh()));
      }
      longest.push(wait);
    }
    await daemon.stop();
  });
  print(['reload', 'p50 ms', 'max ms'], [['longest wait', quantile(longest, 0.5), quantile(longest, 1)]]);
}

await inOpenFolder(async (folder) => {
  const model = values.model ?? (await trainModel(values.db as string, join(folder, 'model.rowcast')));
  const { fresh, repeated } = await requestMaker(join(data, 'test.sql'), (await loadModel(model)).schema);
  const parts = { ready, 'round-trip': roundTrip, throughput, memory, reload };
  for (const [name, run] of Object.entries(parts))
    if ((values.only ?? name) === name) await run(model, fresh, repeated);
});
