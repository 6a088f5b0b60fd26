/**
 * Runs one statement under every arm: a round that warms up and takes the results, the guard's learning if there is an
 * `auto` arm, and then the timed rounds.
 */
import { Random } from '../../support/random.js';
import type { Arm } from './arms.js';
import { learnStatement } from './learn.js';
import type { ExecutionRecord, LearningRecord, Measurement, RunRecord } from './records.js';
import type { Session } from './session.js';

/** An arm that has timed out this often is not tried again on the statement. One may be a cold cache's. */
const MOST_TIMEOUTS = 2;

export type Statement = Pick<ExecutionRecord, 'target' | 'workload' | 'scenario' | 'split' | 'query' | 'line' | 'sql'>;

export interface Replay {
  readonly header: RunRecord;
  readonly session: Session;
  /** PostgreSQL's is first. */
  readonly arms: readonly Arm[];
  readonly statement: Statement;
  /** What an interrupted run had done of this statement. */
  readonly earlier: readonly ExecutionRecord[];
  readonly learned: readonly LearningRecord[];
  record(records: readonly (ExecutionRecord | LearningRecord)[]): void;
}

function armsLeft({ header, arms, statement }: Replay, done: readonly ExecutionRecord[], round: number): Arm[] {
  if (done.some(({ outcome }) => outcome === 'error')) return [];
  const random = new Random(header.seed, `${statement.workload}/${statement.query}/${round}`);
  return random.shuffled(arms).filter(({ name, isAuto }) => {
    const own = done.filter(({ arm }) => arm === name);
    const timeouts = own.filter(({ outcome }) => outcome === 'timeout').length;
    // The guard's first execution belongs to its learning phase, which also checks its results.
    if (isAuto && round === 0) return false;
    return timeouts < MOST_TIMEOUTS && !own.some((execution) => execution.round === round);
  });
}

/** Blames no arm for a result that differs from one run to the next under PostgreSQL's own plan. */
async function markUnstable({ session, arms, statement }: Replay, outcomes: Map<Arm, Measurement>): Promise<void> {
  const first = outcomes.get(arms[0]);
  const hashes = new Set([...outcomes.values()].flatMap(({ result }) => result?.hash ?? []));
  if (!first?.result || hashes.size === 1) return;
  const { result } = await session.fetchResult(arms[0], statement.sql);
  if (result && result.hash !== first.result.hash) {
    outcomes.set(arms[0], { ...first, result: { ...first.result, unstable: true } });
  }
}

async function runRound(replay: Replay, arms: readonly Arm[], round: number): Promise<ExecutionRecord[]> {
  const { header, session, statement } = replay;
  const outcomes = new Map<Arm, Measurement>();
  const started = new Map<Arm, string>();
  await session.inSnapshot(async () => {
    for (const arm of arms) {
      await session.untilTrialsEnd();
      started.set(arm, new Date().toISOString());
      outcomes.set(
        arm,
        await (round === 0 ? session.fetchResult(arm, statement.sql) : session.time(arm, statement.sql)),
      );
    }
    await markUnstable(replay, outcomes);
  });
  return [...outcomes].map(([arm, outcome]) => ({
    type: 'execution',
    run: header.run,
    ...statement,
    arm: arm.name,
    round,
    at: started.get(arm) as string,
    model: arm.model && { kind: arm.model.kind, checksum: arm.model.checksum },
    ...outcome,
    ...session.environment,
  }));
}

export function isReplayed(replay: Replay): boolean {
  return armsLeft(replay, replay.earlier, replay.header.repeats).length === 0;
}

export async function replayStatement(replay: Replay): Promise<void> {
  const done = [...replay.earlier];
  // The warm-up of an interrupted run has worn off.
  if (done.length > 0) await runRound(replay, replay.arms.slice(0, 1), 0);
  for (let round = 0; round <= replay.header.repeats; round++) {
    const queryId = done.find((execution) => execution.queryId)?.queryId;
    const auto = round === 1 && armsLeft(replay, done, replay.header.repeats).find(({ isAuto }) => isAuto);
    if (auto) await learnStatement(replay, auto, queryId);
    const arms = armsLeft(replay, done, round);
    if (arms.length === 0) continue;
    const records = (await runRound(replay, arms, round)).map((one) => ({ ...one, queryId: one.queryId ?? queryId }));
    replay.record(records);
    done.push(...records);
  }
}
