/** Replays workloads under each source of row counts, on each target, and logs every execution. */
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../../support/errors.js';
import { cachePath, packageVersion } from '../../support/package-files.js';
import type { Arm, NamedModel } from './arms.js';
import { autoArm, loadModels, modelArm, trainedModel } from './arms.js';
import { CountCache } from './exact/count-cache.js';
import { ExactSource } from './exact/exact-source.js';
import { hasDerivedJoin, runAndCount } from './exact/run-and-count.js';
import type { Log } from './log.js';
import { openLog } from './log.js';
import { profileMismatches } from './profiles.js';
import type { AutoTerms, LogRecord, Run, RunRecord, StreamTerms } from './records.js';
import { AUTO, addRecord, BASELINE, byKey, EXACT, emptyRun, LOG_FORMAT, LOG_VERSION, statementKey } from './records.js';
import type { Replay } from './replay.js';
import { isReplayed, replayStatement } from './replay.js';
import { migrateResults, storeResults } from './results-database.js';
import { Session } from './session.js';
import { streamArms } from './stream/arms.js';
import { queriesOnly, streamWorkload } from './stream/stream.js';
import type { Target } from './targets.js';
import { readTargets } from './targets.js';
import type { Workload, WorkloadOptions } from './workloads.js';
import { readWorkloads } from './workloads.js';

const DEFAULT_TARGET = 'default';
const LEAST_COUNT_TIMEOUT_MS = 60_000;

export interface BenchOptions extends WorkloadOptions {
  readonly db?: string;
  /** A file of named targets, and those of them to use. */
  readonly config?: string;
  readonly targets?: readonly string[];
  readonly settings?: Target['settings'];
  readonly models: readonly string[];
  /** Kinds to train on each target, for each scenario. */
  readonly train?: readonly string[];
  readonly exact: boolean;
  /** The most time that exact counting may take on each target. */
  readonly countBudgetMs?: number;
  /** Adds an arm under `rowcast.mode = auto`. */
  readonly auto?: AutoTerms;
  readonly repeats: number;
  readonly timeoutMs: number;
  readonly tolerancePercent: number;
  readonly log: string;
  readonly resultsDb?: string;
  readonly countCache?: string;
}

export interface StreamOptions
  extends StreamTerms,
    Omit<
      BenchOptions,
      'exact' | 'countBudgetMs' | 'auto' | 'repeats' | 'tolerancePercent' | 'resultsDb' | 'countCache'
    > {
  readonly auto?: boolean;
  /** The arms to run besides PostgreSQL's. */
  readonly arms?: readonly string[];
}

type RunTerms = Omit<RunRecord, 'type' | 'format' | 'version' | 'run' | 'identity' | 'startedAt' | 'rowcast'>;

interface Bench {
  readonly options: BenchOptions;
  readonly workloads: readonly Workload[];
  readonly models: readonly NamedModel[];
  readonly log: Log;
  readonly run: Run;
  /** For what the run must keep in order to resume: the models that it trains, and the guard's state. */
  readonly folder: string;
}

function runFolder(log: string, run: Run): string {
  return join(`${log}.models`, run.header.run);
}

/** Where the `auto` arm leaves what it learned. `rowcast serve --state-file` reads such a file. */
function guardStateFile(log: string, run: Run, target: string): string {
  return join(runFolder(log, run), `${encodeURIComponent(target)}.guard`);
}

async function targetsOf({ db, config, targets = [], settings }: BenchOptions | StreamOptions): Promise<Target[]> {
  if (config === undefined && targets.length > 0) throw new UsageError('--target names a server of --config FILE.');
  const found: Target[] =
    config === undefined ? [{ name: DEFAULT_TARGET, url: db }] : await readTargets(config, targets);
  return found.map((target) => ({ ...target, settings: { ...target.settings, ...settings } }));
}

/** The log's unfinished run of the same work, or else a new run. */
function findOrStartRun(log: Log, options: BenchOptions | StreamOptions, asked: RunTerms, work: unknown): Run {
  const { progress } = options;
  const terms = { rowcast: packageVersion(), ...asked };
  const identity = createHash('sha256')
    .update(JSON.stringify([terms, work]))
    .digest('hex');
  const earlier = log.runs.findLast((run) => run.header.identity === identity && !run.finished);
  if (earlier) {
    const done = terms.stream ? `${earlier.passes.length} passes` : `${earlier.executions.length} executions`;
    progress(`Resuming run ${earlier.header.run}: ${done} are in ${options.log}.`);
    return earlier;
  }
  if (log.runs.at(-1)?.finished === false) {
    progress(`The unfinished run in ${options.log} had other statements, models, servers or flags. This is a new run.`);
  }
  const [run, startedAt] = [randomBytes(6).toString('hex'), new Date().toISOString()];
  const header: RunRecord = {
    type: 'run',
    format: LOG_FORMAT,
    version: LOG_VERSION,
    run,
    identity,
    startedAt,
    ...terms,
  };
  log.append([header]);
  return emptyRun(header);
}

function record({ log, run }: Pick<Bench, 'log' | 'run'>, records: readonly LogRecord[]): void {
  log.append(records);
  for (const one of records) addRecord(run, one);
}

async function exactArm(bench: Bench, session: Session): Promise<Arm & { source: ExactSource }> {
  const { options, workloads, run } = bench;
  const { progress, timeoutMs, countBudgetMs = Infinity, countCache = cachePath('exact-counts-v1') } = options;
  const source = new ExactSource();
  const arm = { name: EXACT, source, givenRows: new Map<string, string>() };
  const derived = new Set<string>();
  for (const { sql } of workloads.flatMap((workload) => workload.statements)) {
    const { plan } = await session.inSnapshot(() => session.plan(arm, sql));
    if (plan && hasDerivedJoin(plan)) derived.add(sql);
  }
  const deadline = performance.now() + countBudgetMs;
  const cache = new CountCache(countCache, progress);
  const coverage = await source.countAll({
    url: session.target.url,
    cache,
    timeoutMs: Math.max(timeoutMs, LEAST_COUNT_TIMEOUT_MS),
    budgetMs: countBudgetMs,
    progress,
  });
  if (derived.size > 0) progress(`Counting the joins with subqueries of ${derived.size} statements by running them.`);
  for (const sql of derived) {
    const rows = await runAndCount(async (given) =>
      performance.now() < deadline ? session.inSnapshot(() => session.runListed(arm, sql, given)) : undefined,
    );
    if (rows) arm.givenRows.set(sql, rows);
  }
  record(bench, [{ type: 'counting', run: run.header.run, target: session.target.name, ...coverage }]);
  return arm;
}

async function benchTarget(bench: Bench, session: Session): Promise<void> {
  const { options, run, folder } = bench;
  const { seed, progress } = options;
  const { target } = session;
  const training = { folder, seed, progress };
  const [executed, learned] = [byKey(run.executions, statementKey), byKey(run.learning, statementKey)];
  const exact = options.exact ? [await exactArm(bench, session)] : [];
  for (const workload of bench.workloads) {
    const arms: Arm[] = [{ name: BASELINE }, ...bench.models.map((model) => modelArm(model, target))];
    for (const kind of options.train ?? [])
      arms.push(modelArm(await trainedModel(kind, target, workload, training), target));
    arms.push(...exact);
    await session.warm(arms);
    if (options.auto) arms.push(autoArm(arms));
    let reportedAt = 0;
    for (const [index, { sql, line }] of workload.statements.entries()) {
      const statement = { target: target.name, ...workload.name, query: index + 1, line, sql };
      const replay: Replay = {
        ...{ header: run.header, session, arms, statement },
        earlier: executed.get(statementKey(statement)) ?? [],
        learned: learned.get(statementKey(statement)) ?? [],
        record: (records) => record(bench, records),
      };
      if (isReplayed(replay)) continue;
      if (Date.now() - reportedAt >= 5000) {
        reportedAt = Date.now();
        const place = options.config === undefined ? '' : ` on ${target.name}`;
        progress(`Replaying ${statement.workload}${place}: statement ${index + 1} of ${workload.statements.length}`);
      }
      await replayStatement(replay);
    }
  }
  const late = exact[0]?.source.late;
  if (late) progress(`${late} sub-plans had no exact count: their constants changed between plannings, as now() does.`);
}

export async function runBench(options: BenchOptions): Promise<Run> {
  const { train = [], exact, auto, resultsDb, progress, seed, repeats, timeoutMs, tolerancePercent } = options;
  // An unset variable in a script must not send results to the PG* variables' database.
  if (resultsDb === '') throw new UsageError('--results-db is empty. Give it a URL, or leave it out.');
  const targets = await targetsOf(options);
  const workloads = await readWorkloads(options);
  const models = await loadModels(options.models, train, auto !== undefined);
  const arms = [
    BASELINE,
    ...models.map(({ name }) => name),
    ...train,
    ...(exact ? [EXACT] : []),
    ...(auto ? [AUTO] : []),
  ];
  const log = openLog(options.log);
  const sessions: Session[] = [];
  try {
    // Every server is tried before any is timed.
    for (const target of targets) {
      const session = await Session.open(target, options.timeoutMs, arms.length > 1);
      sessions.push(session);
      if (auto) await session.requireAuto();
      for (const mismatch of profileMismatches(session.environment)) {
        progress(`Target ${target.name} is no ${target.profile}: ${mismatch}.`);
      }
    }
    if (resultsDb !== undefined) await migrateResults(resultsDb);
    const run = findOrStartRun(log, options, { seed, repeats, timeoutMs, tolerancePercent, arms, auto }, [
      workloads.map(({ name, statements }) => [name, statements]),
      models.map(({ model }) => model.checksum),
      sessions.map(({ target, address, environment }) => [{ ...target, url: address }, environment.server]),
    ]);
    const folder = runFolder(options.log, run);
    for (const [i, { target }] of sessions.entries()) {
      if (auto) {
        // The guard's state belongs to the run, which was not known when the session was opened.
        mkdirSync(folder, { recursive: true });
        await sessions[i].close();
        sessions[i] = await Session.open(
          target,
          options.timeoutMs,
          true,
          guardStateFile(options.log, run, target.name),
        );
      }
      await benchTarget({ options, workloads, models, log, run, folder }, sessions[i]);
    }
    if (resultsDb !== undefined) await storeResults(resultsDb, run);
    log.append([{ type: 'end', run: run.header.run }]);
    return { ...run, finished: true };
  } finally {
    for (const session of sessions) await session.close();
  }
}

/** Runs each workload once, in order, in each arm. */
export async function runStream(options: StreamOptions): Promise<Run> {
  const { train = [], seed, timeoutMs, clients, pauseMs, progress } = options;
  const targets = await targetsOf(options);
  const workloads = (await readWorkloads(options)).map((workload) => queriesOnly(workload, progress));
  const given = await loadModels(options.models, train);
  const arms = streamArms([...given.map(({ name }) => name), ...train], options.auto ?? false, options.arms);
  const copy = given.length > 0 && targets.find((target) => target.copy);
  if (copy) throw new UsageError(`A stream's daemon declines a copy, as ${copy.name} is. Use --train, not --model.`);
  const log = openLog(options.log);
  const servers = [];
  // Every server is tried before any is timed.
  for (const target of targets) {
    const session = await Session.open(
      target,
      timeoutMs,
      arms.some(({ mode }) => mode !== 'off'),
    );
    try {
      if (arms.some(({ mode }) => mode === 'auto')) await session.requireAuto();
      servers.push([{ ...target, url: session.address }, session.environment.server]);
    } finally {
      await session.close();
    }
  }
  const terms = { seed, repeats: 1, timeoutMs, tolerancePercent: 0, arms: arms.map(({ name }) => name) };
  const run = findOrStartRun(log, options, { ...terms, stream: { clients, pauseMs } }, [
    workloads.map(({ name, statements }) => [name, statements]),
    given.map(({ model }) => model.checksum),
    servers,
  ]);
  const training = { folder: runFolder(options.log, run), seed, progress };
  for (const target of targets) {
    for (const workload of workloads) {
      const models = [...given];
      for (const kind of train) models.push(await trainedModel(kind, target, workload, training));
      await streamWorkload({
        run,
        target,
        workload,
        arms,
        models,
        progress,
        record: (all) => record({ log, run }, all),
      });
    }
  }
  log.append([{ type: 'end', run: run.header.run }]);
  return { ...run, finished: true };
}
