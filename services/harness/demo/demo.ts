/** The whole chain on a throwaway server: load, train, show mode auto at work, and time every source of counts. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Advice } from '../../advice/index.js';
import { advise } from '../../advice/index.js';
import type { Status } from '../../operations/status/status.js';
import { readStatus } from '../../operations/status/status.js';
import { checkWritable, writeFileAtomically } from '../../support/atomic-file.js';
import { releasing } from '../../support/on-exit.js';
import { formatTrainResult } from '../../trainer/summary.js';
import { runBench } from '../bench/bench.js';
import type { Summary } from '../bench/summary.js';
import { summarize } from '../bench/summary.js';
import { readWorkloads } from '../bench/workloads.js';
import { loadDataFolder, schemaFileOf } from '../data-folder.js';
import { startLocalServer } from '../postgres/local-server.js';
import { benchReport } from '../report/bench-report.js';
import { trainApart } from '../train-apart.js';
import type { FirstCall } from './first-calls.js';
import { quickestGain, runFirstCalls } from './first-calls.js';
import type { DemoQueries } from './folder-queries.js';
import { queriesOf, writeStatements } from './folder-queries.js';
import type { PlanFlip } from './plan-flip.js';
import { DROP_FLIP_TABLES, matchesSql, runPlanFlip } from './plan-flip.js';
import { CALL_TIMEOUT_MS, inModeAuto } from './turn-on.js';
import { findWordNet, WORDNET_CREDIT } from './wordnet-package.js';
import { ordinaryQueries, wordNetQueries } from './wordnet-queries.js';
import { writeWordNetTables } from './wordnet-tables.js';

/** Every arm has the same. JIT and parallel workers are off, since their start-up would blur what a plan costs. */
const SERVER_SETTINGS = {
  shared_buffers: '512MB',
  work_mem: '256MB',
  max_parallel_workers_per_gather: 0,
  jit: false,
  autovacuum: false,
};

const ADVICE_BUDGET_MS = 30_000;

const FULL = {
  parts: ['noun', 'verb', 'adj', 'adv'],
  statements: { train: 1000, test: 8 },
  queries: undefined,
  repeats: 2,
  autoExecutions: 20,
  training: { wordNet: { generate: 0 }, folder: {} },
};

const BRIEF = { generate: 20, settings: { maxSteps: 100, omega1: '1', omega2: '1' } };

const QUICK = {
  parts: ['verb'],
  statements: { train: 60, test: 6 },
  queries: 6,
  repeats: 1,
  autoExecutions: 4,
  training: { wordNet: BRIEF, folder: BRIEF },
};

export interface DemoOptions {
  readonly data?: string;
  readonly quick?: boolean;
  readonly queries?: number;
  /** The report's path. */
  readonly out: string;
  readonly pgConfig?: string;
  readonly seed: number;
  readonly progress: (message: string) => void;
  /** Called before the comparison of counts, which takes most of the time. */
  readonly onScenes?: (scenes: Scenes) => void;
}

/** What mode auto did, from its first call on. */
export interface Scenes {
  readonly firstCalls: readonly FirstCall[];
  readonly planFlip: PlanFlip;
  /** As `rowcast status` reads it afterwards. */
  readonly status: Status;
  /** For the statement that flipped, and one that mode auto made faster. */
  readonly advice: Advice;
}

export interface DemoResult extends Scenes {
  readonly summary: Summary;
  /** The path of a copy of the daemon's status page. */
  readonly statusPage: string;
}

const statusPageFor = (report: string): string => `${report.replace(/\.html?$/i, '')}-status.html`;

async function writeWordNet(folder: string, { quick, seed, progress }: DemoOptions): Promise<DemoQueries> {
  const { parts, statements } = quick ? QUICK : FULL;
  progress(`Data: ${WORDNET_CREDIT}`);
  writeWordNetTables(await findWordNet(progress), folder, parts);
  const { train, test } = wordNetQueries(seed, statements);
  return {
    train: writeStatements(join(folder, 'train.sql'), train),
    test: writeStatements(join(folder, 'hard.sql'), test),
    ordinary: writeStatements(join(folder, 'ordinary.sql'), ordinaryQueries(seed)),
  };
}

async function train(db: string, out: string, flags: object, { seed, progress }: DemoOptions): Promise<string> {
  const indented = (message: string): void => progress(message.replace(/^(?=.)/gm, '  '));
  indented(formatTrainResult(await trainApart({ db, out, seed, ...flags, progress: indented })));
  return out;
}

async function runScenes(
  db: string,
  scratch: string,
  model: string,
  test: string,
  options: DemoOptions,
): Promise<Scenes> {
  const { out, queries, seed, progress } = options;
  // The bench reports what is left out of the file.
  const [{ statements }] = await readWorkloads({ workloads: [test], queries, seed, progress: () => {} });
  return inModeAuto(db, model, async (sessions) => {
    progress('Running each statement for the first time in mode auto, and under PostgreSQL alone');
    const firstCalls = await runFirstCalls(sessions, statements);
    progress('Making a plan flip');
    const planFlip = await runPlanFlip(sessions);
    progress('Looking for causes and lasting fixes');
    const workload = writeStatements(join(scratch, 'slow.sql'), [matchesSql(0), ...quickestGain(firstCalls)]);
    const advice = await advise({ db, workload, budgetMs: ADVICE_BUDGET_MS, seed, progress: () => {} });
    await sessions.change(DROP_FLIP_TABLES);
    const status = await readStatus(db);
    writeFileAtomically(statusPageFor(out), await sessions.page());
    return { firstCalls, planFlip, advice, status };
  });
}

async function demonstrate(scratch: string, options: DemoOptions): Promise<DemoResult> {
  const { data, quick, out, pgConfig, seed, progress } = options;
  const size = quick ? QUICK : FULL;
  const queries = options.queries ?? size.queries;
  const {
    train: workload,
    test,
    ordinary,
  } = await (data === undefined ? writeWordNet(scratch, options) : queriesOf(data, scratch, seed));
  progress('Building the extension and starting a throwaway PostgreSQL');
  const server = await startLocalServer({ pgConfig, extension: true, settings: SERVER_SETTINGS });
  try {
    const db = await server.createDatabase('demo');
    progress(`Loading the tables into PostgreSQL ${server.installation.version}`);
    await loadDataFolder(data ?? scratch, db);
    const trained = (kind: string, flags = {}): Promise<string> => {
      progress(`Training ${kind}`);
      return train(db, join(scratch, `${kind}.rowcast`), { kind, workload, ...flags }, options);
    };
    const synopsis = await trained('synopsis');
    const scenes = await runScenes(db, scratch, synopsis, test, { ...options, queries });
    options.onScenes?.(scenes);
    const run = await runBench({
      db,
      models: [synopsis, await trained('seconcdf-mscn', size.training[data === undefined ? 'wordNet' : 'folder'])],
      workloads: ordinary === undefined ? [test] : [test, ordinary],
      queries,
      exact: true,
      auto: { executions: size.autoExecutions, stopsEarly: true },
      repeats: size.repeats,
      timeoutMs: CALL_TIMEOUT_MS,
      tolerancePercent: 10,
      log: join(scratch, 'bench.jsonl'),
      countCache: join(scratch, 'exact-counts'),
      seed,
      progress,
    });
    writeFileAtomically(out, benchReport(run));
    return { ...scenes, summary: summarize(run), statusPage: statusPageFor(out) };
  } finally {
    await server.stop();
  }
}

/** Leaves nothing behind but the report and a copy of the status page. */
export function runDemo(options: DemoOptions): Promise<DemoResult> {
  for (const path of [options.out, statusPageFor(options.out)]) checkWritable(path);
  if (options.data !== undefined) schemaFileOf(options.data);
  const scratch = mkdtempSync(join(tmpdir(), 'rowcast-demo-'));
  const remove = (): void => rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
  return releasing(remove, () => demonstrate(scratch, options));
}
