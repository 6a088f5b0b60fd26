/** Runs each workload as a stream: one whole pass in each arm, one arm after another. */
import type pg from 'pg';
import { messageOf, RowcastError } from '../../../support/errors.js';
import type { NamedModel } from '../arms.js';
import { readEnvironment } from '../environment.js';
import type { LogRecord, PassRecord, Run, StreamRecord, StreamTerms } from '../records.js';
import { BASELINE } from '../records.js';
import type { Target } from '../targets.js';
import { isTrialRunning } from '../workers.js';
import type { Workload } from '../workloads.js';
import type { StreamArm } from './arms.js';
import { isRowcastArm } from './arms.js';
import { call, connectArm } from './client.js';
import { runPass } from './pass.js';
import { isQuery, shapeOf } from './shape.js';
import { prewarm, relationsOf } from './warm.js';

const PLAIN: StreamArm = { name: BASELINE, mode: 'off' };
/** The share of the server's memory that is taken to be free for caching. */
const CACHE_SHARE = 0.75;
/** Each makes PostgreSQL take another kind of plan. The first changes nothing. */
const OTHER_PLANS: readonly StreamArm['settings'][] = [
  {},
  { enable_nestloop: 'off' },
  { enable_hashjoin: 'off', enable_hashagg: 'off' },
  { enable_indexscan: 'off', max_parallel_workers_per_gather: 0 },
  { enable_seqscan: 'off', enable_sort: 'off' },
];

export interface StreamJob {
  readonly run: Run;
  readonly target: Target;
  readonly workload: Workload;
  readonly arms: readonly StreamArm[];
  readonly models: readonly NamedModel[];
  record(records: readonly LogRecord[]): void;
  progress(message: string): void;
}

/** Drops the statements that a stream does not replay, and says so. */
export function queriesOnly(workload: Workload, progress: (message: string) => void): Workload {
  const name = workload.name.workload;
  const statements = workload.statements.filter(({ sql }) => isQuery(shapeOf(sql)));
  const what = 'A stream replays SELECT, INSERT, UPDATE, DELETE and MERGE';
  if (statements.length === 0) throw new RowcastError(`${name} holds no statement to replay. ${what}.`);
  const first = workload.statements.find((statement, i) => statement !== statements[i]);
  const others = workload.statements.length - statements.length;
  if (first) progress(`${name}: left out ${others} other statements, the first at line ${first.line}. ${what}.`);
  return { ...workload, statements };
}

/** The calls whose rows differ between arms, and that PostgreSQL alone can also answer in more than one way. */
async function varyingCalls({ target, workload, run }: StreamJob, passes: readonly PassRecord[]): Promise<number[]> {
  const [baseline, ...others] = passes;
  const rowsOf = ({ result }: { result?: object }): string | undefined => JSON.stringify(result);
  const differing = (some: readonly PassRecord[]): number[] =>
    baseline.calls.flatMap((first, i) =>
      first.result && some.some(({ calls }) => calls[i].result && rowsOf(calls[i]) !== rowsOf(first)) ? [i] : [],
    );
  const varying = differing(others.filter(({ arm }) => !isRowcastArm(arm)));
  const doubtful = new Set(differing(others));
  for (const i of varying) doubtful.delete(i);
  for (const settings of OTHER_PLANS) {
    if (doubtful.size === 0) break;
    const client = await connectArm(target, { ...PLAIN, settings: { ...settings, jit: 'off' } });
    try {
      for (const i of doubtful) {
        const again = await call(client, workload.statements[i].sql, run.header.timeoutMs);
        if (again.result && rowsOf(again) !== rowsOf(baseline.calls[i]) && doubtful.delete(i)) varying.push(i);
      }
    } finally {
      await client.end();
    }
  }
  return varying.sort((a, b) => a - b);
}

async function runPasses(job: StreamJob, monitor: pg.Client): Promise<void> {
  const { run, target, workload, arms, progress } = job;
  const { timeoutMs, stream } = run.header;
  const place = { run: run.header.run, target: target.name, workload: workload.name.workload };
  const isHere = (record: PassRecord | StreamRecord): boolean =>
    record.target === place.target && record.workload === place.workload;
  if (run.streams.some(isHere)) return;

  const statements = workload.statements.map(({ sql }) => sql);
  const shapes = statements.map(shapeOf);
  const firstOf = new Map([...shapes.entries()].reverse().map(([i, shape]) => [shape, i]));
  const relations = await relationsOf(
    monitor,
    [...firstOf.values()].map((i) => statements[i]),
  );
  const { hardware } = await readEnvironment(monitor);
  const cacheBytes = CACHE_SHARE * (hardware.server ?? hardware.client).memoryBytes;
  let hasRehearsed = false;
  const warm = async (): Promise<void> => {
    const failure = hasRehearsed ? undefined : await prewarm(monitor, relations, cacheBytes);
    if (!failure) return;
    progress(`Running ${place.workload} once, untimed, to warm the cache without pg_prewarm: ${failure.message}.`);
    for (const sql of statements) await call(monitor, sql, timeoutMs);
    hasRehearsed = true;
  };

  for (const arm of arms) {
    if (run.passes.some((pass) => isHere(pass) && pass.arm === arm.name)) continue;
    if (await isTrialRunning(monitor)) {
      progress('Mode auto is at work in this database for other sessions. Its trials can disturb every arm.');
    }
    const say = (done: number): void =>
      progress(`Streaming ${place.workload} under ${arm.name}: ${done} of ${statements.length} calls`);
    const { model, file: modelFile } = job.models.find(({ name }) => name === arm.model) ?? {};
    const sample = relations.findLast(({ filter }) => filter)?.filter ?? undefined;
    say(0);
    const figures = await runPass({
      ...(stream as StreamTerms),
      ...{ target, monitor, arm, modelFile, statements, sample, timeoutMs, warm, progress: say },
    });
    const served = model && { kind: model.kind, checksum: model.checksum };
    job.record([{ type: 'pass', ...place, arm: arm.name, model: served, ...figures }]);
  }
  const lines = workload.statements.map(({ line }) => line);
  const varying = await varyingCalls(job, run.passes.filter(isHere));
  job.record([{ type: 'stream', ...place, lines, firstCalls: [...firstOf.values()].sort((a, b) => a - b), varying }]);
}

export async function streamWorkload(job: StreamJob): Promise<void> {
  const monitor = await connectArm(job.target, PLAIN);
  try {
    await runPasses(job, monitor);
  } catch (error) {
    if (error instanceof RowcastError) throw error;
    throw new RowcastError(
      `The stream stopped: ${messageOf(error)}. The same command resumes it, from the arm's start.`,
    );
  } finally {
    await monitor.end();
  }
}
