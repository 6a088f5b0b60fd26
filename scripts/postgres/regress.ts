/**
 * Runs PostgreSQL's own regression suite without Rowcast, then with it preloaded in each mode, and compares the results.
 * The daemon's counts are wrong on purpose, so that plans change. Probes are forced, and in mode auto so are other plans
 * and trials.
 *
 *   npx tsx scripts/postgres/regress.ts SUITE_FOLDER [--mode on|auto]... [--set NAME=VALUE]... [--seed N]
 *
 * The server is $PG_CONFIG's, or the installed one.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { parseArgs } from 'node:util';
import { findInstallation } from '../../services/bridge/installation.js';
import { buildApp } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import type { ServerOptions } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import type { Estimates, Query } from '../../services/query/query.js';
import { tablesIn } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
import { forceTrials } from '../../test/fixtures/forced-guard.js';
import { compareOutputs } from './regress-output.js';

const WORST_ERROR = 10;

/** The largest table's rows, off by up to a factor of ten either way. The same tables always get the same error. */
function wrongCounts(query: Query): Estimates {
  const subplans = subplansOf(query).sets.map((set) => {
    const tables = tablesIn(set).map((table) => query.tables[table]);
    const error = WORST_ERROR ** (2 * new Random(1, tables.map(({ name }) => name).join()).next() - 1);
    return { tables: set, rows: error * Math.max(...tables.map(({ rows = 1 }) => rows)) };
  });
  return { subplans };
}

/** Each test's output. Tests that need the suite's own C library fail alike in both runs where it is not packaged. */
async function runSuite(suite: string, output: string, options: ServerOptions): Promise<Map<string, string>> {
  // The server writes here too.
  for (const folder of [output, join(output, 'results')]) {
    mkdirSync(folder);
    chmodSync(folder, 0o777);
  }
  const server = await startLocalServer(options);
  try {
    const { binFolder, libraryFolder } = server.installation;
    const { hostname, port, password } = new URL(server.url);
    const runners = [join(binFolder, 'pg_regress'), join(libraryFolder, 'pgxs/src/test/regress/pg_regress')];
    const flags = { bindir: binFolder, dlpath: libraryFolder, inputdir: suite, outputdir: output, user: 'postgres' };
    // One test at a time gives the same OIDs in every run, and so the same query ids and forced plans.
    const order = { schedule: join(suite, 'parallel_schedule'), 'max-connections': 1 };
    const run = spawn(
      runners.find(existsSync) ?? 'pg_regress',
      Object.entries({ ...flags, ...order, host: hostname, port }).map(([name, value]) => `--${name}=${value}`),
      { cwd: output, env: { ...process.env, PGPASSWORD: password }, stdio: ['ignore', 'ignore', 'pipe'] },
    );
    // It compares with the packaged outputs, plans included. What counts here is whether the two runs agree.
    createInterface({ input: run.stderr }).on('line', (line) => line.startsWith('#') || console.error(line));
    await once(run, 'close');
    const crash = /.*terminated by signal.*(\n.*)?/.exec(server.log());
    if (crash) throw new Error(`A backend crashed: ${crash[0]}`);
    const results = readdirSync(join(output, 'results')).filter((name) => name.endsWith('.out'));
    return new Map(results.map((name) => [name.slice(0, -4), readFileSync(join(output, 'results', name), 'utf8')]));
  } finally {
    await server.stop();
    rmSync(output, { recursive: true });
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    mode: { type: 'string', multiple: true, default: ['on', 'auto'] },
    seed: { type: 'string', default: '1' },
    set: { type: 'string', multiple: true, default: [] },
  },
});
if (!positionals[0]) throw new Error("Give the suite's folder. scripts/postgres/fetch MAJOR regress prints one.");
const suite = resolve(positionals[0]);
const given = Object.fromEntries(values.set.map((setting) => setting.split(/=(.*)/s)));
// Mode auto turns query ids on, as pg_stat_statements does, and EXPLAIN VERBOSE would print them.
const hiddenIds: ServerOptions['settings'] =
  (await findInstallation()).major >= 15 ? { compute_query_id: 'regress' } : {};
const settings = { jit: false, autovacuum: false, ...hiddenIds };

/** Whether the suite gives PostgreSQL's own results in this mode, with plans that really changed. */
async function agrees(mode: string, output: string, native: Map<string, string>): Promise<boolean> {
  const replies = { answered: 0, refused: 0 };
  const app = buildApp({ source: { estimate: wrongCounts }, maxWaitMs: 60_000 });
  app.addHook('onResponse', async (_request, { statusCode }) => {
    replies[statusCode === 200 ? 'answered' : 'refused']++;
  });
  const { seen } = forceTrials(app, Number(values.seed));
  const { host } = new URL(await app.listen({ host: '127.0.0.1', port: 0 }));
  const bridged = {
    ...settings,
    shared_preload_libraries: 'rowcast',
    'rowcast.mode': mode,
    'rowcast.daemon': host,
    'rowcast.timeout': '60s',
    'rowcast.explain': false,
    'rowcast.send_sql': true,
    'rowcast.watch_min_duration': 0,
    'rowcast.probes': 'force',
    'rowcast.probe_budget': '20ms',
    ...given,
  };
  const corrected = await runSuite(suite, output, { settings: bridged, extension: true }).finally(() => drain(app));

  const { results, replanned, differences } = compareOutputs(native, corrected);
  for (const difference of differences) console.log(`${difference}\n`);
  console.log(
    `Mode ${mode}: ${native.size} tests, ${results} results, ${differences.length} different. ` +
      `${replies.answered} requests were answered and ${replies.refused} refused; ${replanned} printed plans changed.`,
  );
  const isAuto = mode === 'auto';
  if (isAuto) console.log(`${seen.replaced} executions ran another plan. Trials: ${JSON.stringify(seen.trials)}.`);
  const wasUsed = replanned > 0 && (!isAuto || (seen.replaced > 0 && seen.trials.finished > 0 && seen.trials.cut > 0));
  return differences.length === 0 && replies.refused === 0 && wasUsed;
}

await inOpenFolder(async (folder) => {
  // The suite prints this path, so every run must have the same.
  const output = join(folder, 'run');
  const native = await runSuite(suite, output, { settings });
  for (const mode of values.mode) if (!(await agrees(mode, output, native))) process.exitCode = 1;
});
