/**
 * The learning phase of the `auto` arm: one statement is run again and again, for real, until the guard has settled on
 * a plan. The guard tries other plans only in real executions, so these are timed by the client, as are the few runs
 * of PostgreSQL's plan that are mixed in for comparison.
 */
import type { StatementStatus } from '../../guard/status.js';
import type { Arm } from './arms.js';
import type { AutoTerms, LearningRecord } from './records.js';
import { currentLearning } from './records.js';
import type { Replay } from './replay.js';

/** PostgreSQL's plan is timed before these executions. */
const BASELINE_BEFORE = [1, 3, 9, 27, 81, 243];
/** Learning ends after so many reports in a row that are settled and had no trial. One may be of other constants. */
const QUIET_REPORTS = 2;
const MOST_TIMEOUTS = 2;

function isOver(history: readonly LearningRecord[], { executions, stopsEarly }: AutoTerms): boolean {
  if (history.length >= executions || history.some(({ outcome }) => outcome === 'error')) return true;
  if (history.filter(({ outcome }) => outcome === 'timeout').length >= MOST_TIMEOUTS) return true;
  const reported = history.filter(({ guard }) => guard).slice(-QUIET_REPORTS);
  const isQuiet = ({ guard, trialMs }: LearningRecord): boolean => guard?.state !== 'learning' && !trialMs;
  return stopsEarly && reported.length === QUIET_REPORTS && reported.every(isQuiet);
}

/** What the guard has heard of the statement since `before`. The server reports quick executions in batches. */
function newsOf(before?: StatementStatus, after?: StatementStatus): Pick<LearningRecord, 'guard' | 'trialMs'> {
  const earlier = before?.queryid === after?.queryid ? before : undefined;
  if (!after || after.calls === earlier?.calls) return {};
  const { queryid: queryId, state, choice, reason } = after;
  return { guard: { queryId, state, choice, reason }, trialMs: after.trial_ms - (earlier?.trial_ms ?? 0) };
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
    while (!isOver(history, terms)) {
      const execution = history.length + 1;
      const records: LearningRecord[] = [];
      if (!hasBaseline || BASELINE_BEFORE.includes(execution)) {
        records.push(await run(replay.arms[0], execution));
        expected ??= records[0].result?.hash;
        hasBaseline = true;
      }
      const before = session.verdict(queryId);
      const own = await run(auto, execution);
      const news = newsOf(before, session.verdict(queryId));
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
