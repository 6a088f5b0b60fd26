/** The whole chain on a throwaway server: load, train, replay, report, and turn on mode auto. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Status } from '../../operations/status/status.js';
import { checkWritable, writeFileAtomically } from '../../support/atomic-file.js';
import { releasing } from '../../support/on-exit.js';
import { formatTrainResult } from '../../trainer/summary.js';
import { guardStateFile, runBench } from '../bench/bench.js';
import type { Summary } from '../bench/summary.js';
import { summarize } from '../bench/summary.js';
import { loadDataFolder, schemaFileOf } from '../data-folder.js';
import { startLocalServer } from '../postgres/local-server.js';
import { benchReport } from '../report/bench-report.js';
import { trainApart } from '../train-apart.js';
import type { DemoQueries } from './folder-queries.js';
import { queriesOf, writeStatements } from './folder-queries.js';
import { turnOn } from './turn-on.js';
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
}

export interface DemoResult {
  readonly summary: Summary;
  /** As `rowcast status` reads it at the end. */
  readonly status: Status;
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

async function trainModels(
  db: string,
  scratch: string,
  workload: string | undefined,
  options: DemoOptions,
): Promise<string[]> {
  const { data, quick, seed, progress } = options;
  const neural = (quick ? QUICK : FULL).training[data === undefined ? 'wordNet' : 'folder'];
  const files: string[] = [];
  for (const model of [{ kind: 'synopsis' }, { kind: 'seconcdf-mscn', ...neural }]) {
    progress(`Training ${model.kind}`);
    const out = join(scratch, `${model.kind}.rowcast`);
    const indented = (message: string): void => progress(message.replace(/^(?=.)/gm, '  '));
    indented(formatTrainResult(await trainApart({ db, out, workload, seed, ...model, progress: indented })));
    files.push(out);
  }
  return files;
}

async function demonstrate(scratch: string, options: DemoOptions): Promise<DemoResult> {
  const { data, quick, out, pgConfig, seed, progress } = options;
  const { repeats, queries, autoExecutions } = quick ? QUICK : FULL;
  const { train, test, ordinary } = await (data === undefined
    ? writeWordNet(scratch, options)
    : queriesOf(data, scratch, seed));
  progress('Building the extension and starting a throwaway PostgreSQL');
  const server = await startLocalServer({ pgConfig, extension: true, settings: SERVER_SETTINGS });
  try {
    const db = await server.createDatabase('demo');
    progress(`Loading the tables into PostgreSQL ${server.installation.version}`);
    await loadDataFolder(data ?? scratch, db);
    const [models, log] = [await trainModels(db, scratch, train, options), join(scratch, 'bench.jsonl')];
    const run = await runBench({
      db,
      models,
      workloads: ordinary === undefined ? [test] : [test, ordinary],
      queries: options.queries ?? queries,
      exact: true,
      auto: { executions: autoExecutions, stopsEarly: true },
      repeats,
      timeoutMs: 60_000,
      tolerancePercent: 10,
      log,
      countCache: join(scratch, 'exact-counts'),
      seed,
      progress,
    });
    writeFileAtomically(out, benchReport(run));
    progress('Turning on rowcast.mode = auto');
    const { status, page } = await turnOn(db, models[0], guardStateFile(log, run));
    writeFileAtomically(statusPageFor(out), page);
    return { summary: summarize(run), status, statusPage: statusPageFor(out) };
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
