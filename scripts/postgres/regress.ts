/**
 * Runs one of PostgreSQL's own suites without Rowcast, then with it preloaded in each mode, and compares the results.
 * The daemon's counts are wrong on purpose, so that plans change, and probes are forced.
 *
 *   npx tsx scripts/postgres/regress.ts SOURCE_FOLDER [TEST]... [--isolation] [--mode MODE]... [--jit MODE]...
 *     [--set NAME=VALUE]... [--seed N] [--keep FOLDER]
 *
 * --keep saves each run's outputs, and reuses those of the run without Rowcast.
 * The server is $PG_CONFIG's, or the installed one.
 */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { findInstallation } from '../../services/bridge/installation.js';
import type { ServerOptions } from '../../services/harness/postgres/local-server.js';
import type { Estimates, Query } from '../../services/query/query.js';
import { tablesIn } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';
import { Random } from '../../services/support/random.js';
import type { Forced } from '../../test/fixtures/forced-daemon.js';
import { startForcedDaemon } from '../../test/fixtures/forced-daemon.js';
import { compareIsolationOutputs, compareOutputs } from './regress-output.js';
import type { Suite, SuiteRun } from './run-suite.js';
import { runSuite } from './run-suite.js';

interface Mode {
  readonly settings: ServerOptions['settings'];
  /** Cancelled statements change the results, so only crashes, failed assertions and leaks count. */
  readonly cancels?: boolean;
  /** Whether the run met what it is meant to test. */
  wasUsed(forced: Forced, replanned: number, outputs: string): boolean;
}

const FORCED_RESCUES = { 'rowcast.mode': 'auto', 'rowcast.debug_force': 'rescue', 'rowcast.trials': false };

const MODES: Record<string, Mode> = {
  on: { settings: { 'rowcast.mode': 'on' }, wasUsed: (_forced, replanned) => replanned > 0 },
  rewrites: {
    settings: { 'rowcast.mode': 'on', 'rowcast.debug_rewrites': true },
    wasUsed: (_forced, _replanned, outputs) => outputs.includes('Custom Scan (rowcast'),
  },
  rescue: {
    settings: FORCED_RESCUES,
    wasUsed: ({ calls }) => calls.rescued > 0,
  },
  cancels: {
    settings: FORCED_RESCUES,
    cancels: true,
    wasUsed: ({ calls }, _replanned, outputs) => calls.rescued > 0 && outputs.includes('due to user request'),
  },
  trials: {
    settings: { 'rowcast.mode': 'auto', 'rowcast.debug_force': 'trials' },
    wasUsed: ({ calls, trials }) => trials.finished > 0 && calls.chosen > 0,
  },
};

/** Low enough to compile the suite's larger joins. Compiling every statement would take an hour. */
const JIT = { jit: true, jit_above_cost: 2000, jit_inline_above_cost: -1, jit_optimize_above_cost: -1 };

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

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    isolation: { type: 'boolean', default: false },
    mode: { type: 'string', multiple: true },
    jit: { type: 'string', multiple: true, default: [] },
    seed: { type: 'string', default: '1' },
    set: { type: 'string', multiple: true, default: [] },
    keep: { type: 'string' },
  },
});
const [source, ...tests] = positionals;
if (!source) throw new Error("Give PostgreSQL's source folder. scripts/postgres/fetch MAJOR source prints one.");
const suite: Suite = { name: values.isolation ? 'isolation' : 'regress', source: resolve(source), tests };
// Mode on changes the plans that the isolation suite prints, and the locks that a serializable transaction takes.
const modes = values.mode ?? (values.isolation ? ['rescue', 'cancels', 'trials'] : Object.keys(MODES));
for (const mode of [...modes, ...values.jit]) {
  if (!MODES[mode]) throw new Error(`There is no mode "${mode}". The modes are ${Object.keys(MODES).join(', ')}.`);
}
const given = Object.fromEntries(values.set.map((setting) => setting.split(/=(.*)/s)));
// Mode auto turns query ids on, as pg_stat_statements does, and EXPLAIN VERBOSE would print them.
const hiddenIds: ServerOptions['settings'] =
  (await findInstallation()).major >= 15 ? { compute_query_id: 'regress' } : {};
const settings = { jit: false, autovacuum: false, ...hiddenIds };

const keptPath = (run: string): string | undefined => values.keep && join(values.keep, `${suite.name}-${run}.json`);

async function runAndKeep(name: string, options: ServerOptions): Promise<SuiteRun> {
  const run = await runSuite({ ...suite, cancels: MODES[name]?.cancels }, options);
  const path = keptPath(name);
  if (path) writeFileSync(path, JSON.stringify(run));
  return run;
}

async function runNatively(): Promise<SuiteRun> {
  const path = keptPath('native');
  return path && existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : runAndKeep('native', { settings });
}

/** Whether the suite gives PostgreSQL's own results in this mode, with plans that really changed. */
async function agrees(mode: string, native: Promise<SuiteRun>): Promise<boolean> {
  const { address, forced, stop } = await startForcedDaemon(wrongCounts, Number(values.seed));
  const bridged = {
    ...settings,
    ...(values.jit.includes(mode) && JIT),
    shared_preload_libraries: 'rowcast',
    'rowcast.daemon': address,
    'rowcast.timeout': '60s',
    'rowcast.explain': false,
    'rowcast.send_sql': true,
    'rowcast.probes': 'force',
    'rowcast.probe_budget': '20ms',
    ...MODES[mode].settings,
    ...given,
  };
  const { outputs, faults } = await runAndKeep(mode, { settings: bridged, extension: true }).finally(stop);

  const expected = (await native).outputs;
  const compare = values.isolation ? compareIsolationOutputs : compareOutputs;
  const { results, replanned, differences } = compare(MODES[mode].cancels ? {} : expected, outputs);
  for (const difference of [...differences, ...new Set(forced.refusals)]) console.log(`${difference}\n`);
  console.log(
    `${suite.name}, ${mode}: ${Object.keys(expected).length} tests, ${results} results, ${differences.length} different, ` +
      `${faults.length} faults in the log. ${forced.answers} requests were answered and ${forced.refusals.length} refused; ` +
      `${replanned} printed plans changed. Calls: ${JSON.stringify(forced.calls)}. Trials: ${JSON.stringify(forced.trials)}.`,
  );
  const wasUsed = MODES[mode].wasUsed(forced, replanned, Object.values(outputs).join());
  if (!wasUsed) console.log(`The run proves nothing, since mode ${mode} changed too little.`);
  return differences.length === 0 && faults.length === 0 && forced.refusals.length === 0 && wasUsed;
}

if (values.keep) mkdirSync(values.keep, { recursive: true });
// Two runs at a time, each of which keeps about one core busy.
const native = runNatively();
const waiting = [...modes];
async function runWaiting(): Promise<void> {
  for (let mode = waiting.shift(); mode; mode = waiting.shift()) {
    if (!(await agrees(mode, native))) process.exitCode = 1;
  }
}
await Promise.all([runWaiting(), native.then(runWaiting)]);
