/** The first step: times every statement as it is. */
import { messageOf, RowcastError } from '../../support/errors.js';
import { sqlState } from '../../trainer/database/failures.js';
import type { Skipped } from '../advice.js';
import type { Context } from '../context.js';
import type { Timing } from '../plans/stopwatch.js';
import { NO_CHANGES } from '../plans/stopwatch.js';
import { ConnectionLost, isSetback } from '../server/sandbox.js';
import type { Shape } from '../statements/collect.js';
import type { Call, Statement } from '../statements/statement.js';
import { prepareStatement, Refused } from '../statements/statement.js';
import type { Subject } from './subject.js';
import { stakeMs } from './subject.js';

/** Once a statement's calls have taken its share of the time, within these bounds, the rest of them are left out. */
const ENOUGH_MS = { least: 2000, most: 15_000 };
/** A call that takes longer than this is run again, since the first run may have read from disk. */
const WORTH_REPEATING_MS = 1;
const INSUFFICIENT_PRIVILEGE = '42501';

/** Leaves the statement with the calls that ran, the slowest first. */
async function timeCalls({ sandbox, stopwatch }: Context, statement: Statement, shareMs: number): Promise<Timing[]> {
  const enoughMs = Math.min(Math.max(shareMs, ENOUGH_MS.least), ENOUGH_MS.most);
  const timed: [Call, Timing][] = [];
  let failure: unknown;
  for (const call of statement.calls) {
    if (timed.reduce((sum, [, { ms }]) => sum + ms, 0) > enoughMs) break;
    try {
      const timing = await sandbox.transaction(async (trial) => {
        const first = await stopwatch.time(trial, call, NO_CHANGES);
        return first.ms > WORTH_REPEATING_MS ? stopwatch.time(trial, call, NO_CHANGES, { again: true }) : first;
      });
      timed.push([call, timing]);
    } catch (error) {
      if (!isSetback(error)) throw error;
      failure ??= error;
    }
  }
  if (timed.length === 0) throw failure;
  timed.sort(([, a], [, b]) => b.ms - a.ms);
  statement.calls = timed.map(([call]) => call);
  return timed.map(([, timing]) => timing);
}

function skippedFor({ facts }: Context, { occurrences: [{ sql, line }] }: Shape, error: unknown): Skipped {
  if (error instanceof ConnectionLost || !(error instanceof RowcastError || isSetback(error))) throw error;
  const grant = sqlState(error) === INSUFFICIENT_PRIVILEGE ? `. Grant ${facts.role} the right to read it` : '';
  return { sql, line, reason: messageOf(error) + grant, cause: error instanceof Refused ? error.suspected : undefined };
}

/** The subjects come numbered, by time at stake. */
export async function survey(
  context: Context,
  shapes: readonly Shape[],
  budgetMs: number,
): Promise<{ subjects: Subject[]; skipped: Skipped[] }> {
  const subjects: Subject[] = [];
  const skipped: Skipped[] = [];
  const waiting = shapes.toSorted((a, b) => (b.totalMs ?? 0) - (a.totalMs ?? 0) || b.calls - a.calls);
  let lastReport = performance.now();
  await context.sandbox.within(budgetMs, async () => {
    for (; waiting.length > 0; waiting.shift()) {
      try {
        const statement = await prepareStatement(context, waiting[0]);
        // Each call runs twice.
        const baseline = await timeCalls(context, statement, context.sandbox.remainingMs / waiting.length / 2);
        subjects.push({
          number: 0,
          statement,
          baseline,
          current: baseline,
          isFinished: false,
          suspects: [],
          helpful: new Map(),
          indexSavings: new Map(),
          notes: new Set(),
        });
      } catch (error) {
        skipped.push(skippedFor(context, waiting[0], error));
      }
      if (performance.now() - lastReport < 5000) continue;
      lastReport = performance.now();
      context.options.progress(`Timed ${shapes.length - waiting.length + 1} of ${shapes.length} statements`);
    }
  });
  const reason = context.options.interrupt?.aborted
    ? 'the run was interrupted'
    : 'there was no time left for it. Raise --budget';
  for (const {
    occurrences: [{ sql, line }],
  } of waiting)
    skipped.push({ sql, line, reason });
  subjects.sort((a, b) => stakeMs(b) - stakeMs(a));
  for (const [i, subject] of subjects.entries()) subject.number = i + 1;
  return { subjects, skipped };
}
