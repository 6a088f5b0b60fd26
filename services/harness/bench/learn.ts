/**
 * The learning phase of the `auto` arm: one statement is run again and again, for real, until the guard has settled on
 * a plan. Only real executions start trials, so these are timed by the client, as are the few runs of PostgreSQL's plan
 * that are mixed in for comparison. After each, the bench is idle until the trials in the background have ended.
 */
import type { StatementStatus } from '../../guard/status.js';
import type { Arm } from './arms.js';
import type { AutoTerms, LearningRecord } from './records.js';
import { currentLearning } from './records.js';
import type { Replay } from './replay.js';

/** PostgreSQL's plan is timed before these executions. */
const BASELINE_BEFORE = [1, 3, 9, 27, 81, 243];
/** Learning ends after so many executions in a row that were settled and had no trial. */
const QUIET_EXECUTIONS = 2;
const MOST_TIMEOUTS = 2;
/** The server reports to the daemon twice a second. */
const REPORT_MS = 600;
/** Enough for a worker to start, and for its verdict to reach the backends once it has ended. */
const TRIAL_START_MS = 150;
/** A quicker execution starts no trial, at the default of rowcast.watch_min_duration. */
const WATCHED_MS = 2;

function isOver(history: readonly LearningRecord[], { executions, stopsEarly }: AutoTerms): boolean {
  if (history.length >= executions || history.some(({ outcome }) => outcome === 'error')) return true;
  if (history.filter(({ outcome }) => outcome === 'timeout').length >= MOST_TIMEOUTS) return true;
  const latest = history.slice(-QUIET_EXECUTIONS);
  const isQuiet = ({ guard, trialMs }: LearningRecord): boolean => guard?.state === 'settled' && !trialMs;
  return stopsEarly && latest.length === QUIET_EXECUTIONS && latest.every(isQuiet);
}

/** How long to be idle after an execution of `ms`, so that the guard's verdict takes it in. */
function idleMs(history: readonly LearningRecord[], ms: number): number {
  if (ms >= WATCHED_MS && history.every((earlier) => earlier.ms < WATCHED_MS)) return REPORT_MS;
  return history.at(-1)?.guard?.state === 'learning' ? TRIAL_START_MS : 0;
}

/** The guard's verdict, and the trials that it has had since `before`. */
function newsOf(
  before: StatementStatus | undefined,
  after: StatementStatus,
): Pick<LearningRecord, 'guard' | 'trialMs'> {
  const { queryid: queryId, state, choice, reason } = after;
  const earlierMs = before?.queryid === queryId ? before.trial_ms : 0;
  return { guard: { queryId, state, choice, reason }, trialMs: after.trial_ms - earlierMs };
}

/** `queryId` is unknown on PostgreSQL 13, where the guard's latest statement is taken for this one. */
export async function learnStatement(replay: Replay, auto: Arm, queryId?: string): Promise<void> {
  const { header, session, statement } = replay;
  const terms = header.auto as AutoTerms;
  const logged = currentLearning(replay.learned).filter(({ arm }) => arm === auto.name);
  const last = logged.findLast(({ guard }) => guard)?.guard;
  // A resumed run goes on from the guard's saved state. Where that was lost, the statement's history starts again.
  const history = last && session.verdict(last.queryId) ? logged : [];
  const run = async (arm: Arm, execution: number): Promise<LearningRecord> => {
    const at = new Date().toISOString();
    const measured = await session.execute(arm, statement.sql);
    const { target, workload, query } = statement;
    return { type: 'learning', run: header.run, target, workload, query, arm: arm.name, execution, at, ...measured };
  };

  // Every result is compared with PostgreSQL's, so all must see the same rows.
  await session.inSnapshot(async () => {
    let expected: string | undefined;
    let hasBaseline = false;
    let heard = session.verdict(queryId);
    while (!isOver(history, terms)) {
      const execution = history.length + 1;
      const records: LearningRecord[] = [];
      if (!hasBaseline || BASELINE_BEFORE.includes(execution)) {
        records.push(await run(replay.arms[0], execution));
        expected ??= records[0].result?.hash;
        hasBaseline = true;
      }
      const own = await run(auto, execution);
      await session.untilTrialsEnd(idleMs(history, own.ms));
      const verdict = session.verdict(queryId);
      // Until the server reports, the guard knows only other statements, or this one with other constants.
      const isReported =
        history.at(-1)?.guard || verdict?.queryid !== heard?.queryid || verdict?.calls !== heard?.calls;
      const news = verdict && isReported ? newsOf(heard, verdict) : {};
      heard = verdict;
      const isDifferent = expected !== undefined && own.result !== undefined && own.result.hash !== expected;
      // A result that varies under PostgreSQL's own plan blames no one.
      const again = isDifferent ? (await run(replay.arms[0], execution)).result?.hash : undefined;
      if (isDifferent && again !== expected) expected = undefined;
      history.push({
        ...own,
        isDifferent: (isDifferent && again === expected) || undefined,
        ...news,
      });
      replay.record([...records, history[history.length - 1]]);
    }
  });
}
