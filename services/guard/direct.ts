/** Decides what a backend does with the next executions in one situation. */
import { SWITCH, switchesOf } from './candidates.js';
import { LOSING_SHARE } from './compare.js';
import { KEEPING_SHARE } from './paired-trials.js';
import type { Directive } from './protocol.js';
import { deadlineShare, isAlwaysCancelled, MIN_WORK_MS, minMsOf, untried } from './search.js';
import type { Situation, Statement, Winner } from './state.js';
import type { Choice } from './status.js';
import { isUnpaired } from './unpaired-trials.js';
import { deadlineMs, isAuditDue, isGeneral, suspectMs, valuesWith, WINDOW } from './winner.js';

/** Executions for which a backend need not ask again. */
const LEASE = { learning: 4, settled: 50 };
/** Calls before the first trial, so that a statement that is run once or twice pays for none. */
const CALLS_BEFORE_TRIALS = { paired: 2, unpaired: 3 };
/** A statement's trials may take: a share of its time, up to so many runs; a small share beyond; a share of the gain. */
const BUDGET = { earlyShare: 1 / 3, earlyRuns: 10, lastingShare: 0.02, savedShare: 0.1 };
/** A statement is no longer watched once it has had these calls, and slow runs make up under this share of its time. */
const UNWATCHED = { calls: 50, slowShare: 0.2 };

function isWithinBudget({ totalMs, peakMs, trialMs, savedMs }: Statement): boolean {
  const early = Math.min(BUDGET.earlyShare * totalMs, BUDGET.earlyRuns * peakMs);
  return trialMs <= early + BUDGET.lastingShare * totalMs + BUDGET.savedShare * Math.max(savedMs, 0);
}

export function isWatched({ pin, calls, slowMs, totalMs, situations }: Statement): boolean {
  const isQuick = calls >= UNWATCHED.calls && slowMs < UNWATCHED.slowShare * totalMs;
  return !isQuick || pin !== undefined || situations.some(({ winner }) => winner);
}

/** Candidates that are left then wait for the small lasting budget. */
export function hasSpentEarlyBudget({ peakMs, trialMs }: Statement): boolean {
  return trialMs > BUDGET.earlyRuns * peakMs;
}

/** Whether the first search or a first audit is still to come. */
export function isLearning(statement: Statement, situation: Situation): boolean {
  const { winner } = situation;
  if (winner && !winner.isPaired) return winner.comparisons.length < CALLS_BEFORE_TRIALS.unpaired;
  return winner?.nextAudit === 0 || (untried(statement, situation).length > 0 && !hasSpentEarlyBudget(statement));
}

/** Trials go to one backend at a time, or a popular statement would double the server's load for a moment. */
function claimTrials(situation: Situation, now: number): boolean {
  if (now < situation.offeredUntil) return false;
  situation.offeredUntil = now + 3 * situation.search.ms + 100;
  return true;
}

function searchTrials(statement: Statement, situation: Situation): number[] {
  return untried(statement, situation).flatMap((candidate) => [
    candidate.switches,
    deadlineShare(candidate, situation.search),
  ]);
}

/** Rows are counted in a run of their own, since counting slows the plan and would flatter its rivals. */
function needsObserving(statement: Statement, situation: Situation): boolean {
  return !situation.search.observed && untried(statement, situation).some(({ choice }) => choice === 'feedback');
}

function withoutWinner(statement: Statement, situation: Situation, now: number): Directive {
  const { search, calls, blocked } = situation;
  const [next] = untried(statement, situation);
  if (!next) return { watch: 1, lease: LEASE.settled, alarmMs: Math.max(4 * search.ms, MIN_WORK_MS) };
  const minMs = minMsOf(search);
  const waiting: Directive = { watch: 1, lease: LEASE.settled, minMs, alarmMs: blocked ? undefined : minMs };
  if (needsObserving(statement, situation) && !isAlwaysCancelled(situation)) return { ...waiting, observe: 1 };

  const unpaired = isUnpaired(situation);
  const isEarly = unpaired
    ? calls < CALLS_BEFORE_TRIALS.unpaired && !isAlwaysCancelled(situation)
    : statement.calls < CALLS_BEFORE_TRIALS.paired;
  if (isEarly || !isWithinBudget(statement) || !claimTrials(situation, now)) return waiting;
  const trying = { ...waiting, skipPlans: search.losers, rows: search.observed?.flat() };
  return unpaired
    ? { ...trying, lease: 1, use: next.switches, describe: 1 }
    : { ...trying, tryAfterPostgres: searchTrials(statement, situation) };
}

function withWinner(statement: Statement, situation: Situation, winner: Winner, now: number): Directive {
  const { search } = situation;
  const isAudited = isAuditDue(winner, now);
  const switches = switchesOf(winner.choice);
  const lease = isLearning(statement, situation) ? LEASE.learning : LEASE.settled;
  const using: Directive = {
    watch: 1,
    lease: Math.max(1, Math.min(lease, winner.nextAudit - winner.runs)),
    alarmMs: winner.stretch * suspectMs(winner),
    use: switches,
    plans: winner.plans,
    values: winner.isPaired ? valuesWith(winner, true) : undefined,
    deadlineMs: winner.isPaired && isGeneral(winner, situation) ? deadlineMs(winner) : undefined,
    rows: (winner.rows ?? search.observed)?.flat(),
  };
  if (!winner.isPaired) return isAudited && !isAlwaysCancelled(situation) ? { watch: 1, lease: 1 } : using;

  // An audit is what keeps a plan honest, so it needs no budget.
  const maySpend = isWithinBudget(statement);
  if (!(isAudited || maySpend) || !claimTrials(situation, now)) {
    return { ...using, lease: Math.min(using.lease ?? 1, maySpend ? LEASE.learning : LEASE.settled) };
  }
  const rematch: Partial<Directive> = maySpend
    ? {
        tryAfterPostgres: [switches, LOSING_SHARE],
        // The first rematches take runs as they come, so that the quick ones have their say too.
        minMs: winner.comparisons.length < WINDOW ? 0 : minMsOf(search),
        skipValues: valuesWith(winner, false),
        skipPlans: search.losers,
      }
    : {};
  if (isAudited) return { ...using, ...rematch, lease: LEASE.learning, tryAfterChosen: [0, 1 / KEEPING_SHARE] };
  const isSearching = untried(statement, situation).length > 0;
  if (isSearching && !winner.isObserved && !(switches & SWITCH.feedback)) return { ...using, ...rematch, observe: 1 };
  return { ...using, ...rematch, tryAfterChosen: searchTrials(statement, situation) };
}

/** A pin overrules the measurements: whatever plan the choice leads to is run. */
function pinned(pin: Choice, situation: Situation | undefined): Directive {
  const rows = situation?.winner?.rows ?? situation?.search.observed;
  return { watch: 1, lease: LEASE.settled, use: switchesOf(pin), rows: rows?.flat() };
}

/** `situation` is undefined for one that has not run yet. */
export function direct(statement: Statement, situation: Situation | undefined, now: number): Directive {
  if (!isWatched(statement)) return { watch: 0 };
  if (statement.pin) return pinned(statement.pin, situation);
  if (!situation) return { watch: 1, lease: 1, alarmMs: 0, describe: 1 };
  const { winner } = situation;
  return winner ? withWinner(statement, situation, winner, now) : withoutWinner(statement, situation, now);
}
