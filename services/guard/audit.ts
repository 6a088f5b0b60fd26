/** Runs a verdict's plan and PostgreSQL's with a later call's constants, to see that the verdict still holds. */
import { baselineOf } from './baseline.js';
import type { Rival } from './compare.js';
import { beats, cpuOf, TO_KEEP } from './compare.js';
import type { Context } from './context.js';
import type { Trial, TrialsRequest } from './protocol.js';
import type { Comparison, Situation, Winner } from './state.js';
import type { Steps, Trials } from './trials.js';
import { banDifferingRewrites, revert } from './winner.js';

const KEPT_COMPARISONS = 12;
/** It takes so many audits in a row without a win to end a verdict that has gained more than it has lost. */
const LOSING_STREAK = 3;
/** A tie counts as a loss of this share, so that PostgreSQL's plan gets a tie in the end. */
const TIE_SHARE = 0.05;
/** A loss that no gain with other constants makes up for. */
const HARM = { share: 1.5, ms: 50 };
/** Of what a verdict has saved since its last audit, this share goes into measuring PostgreSQL's plan further. */
const MEASURING_SHARE = 0.02;
/** Trials this many times quicker than the call missed its work: uncommitted rows, or a wait. */
const UNLIKE_CALLER = 10;
const SLACK_MS = 5;

/** Long enough for the winner to win. The more that is claimed for it, the longer, up to the time that is claimed. */
function postgresLimitMs(situation: Situation, chosen: Trial, { callerEnd, callerMs }: TrialsRequest): number {
  const { savedMs, schedule, winner } = situation;
  const baseline = baselineOf(situation);
  const toWin = Math.max(1.5 * chosen.ms, cpuOf(chosen)) + SLACK_MS;
  // A rescue has only shown that PostgreSQL's plan takes longer than it was left to run.
  if (winner?.comparisons.length === 0) return Math.max(2 * toWin, callerEnd === 'rescued' ? 4 * callerMs : 0);
  const earned = MEASURING_SHARE * (savedMs - schedule.lastSavedMs);
  return Math.max(toWin, baseline && !baseline.isFloor ? Math.min(earned, 2 * baseline.ms) : earned);
}

/**
 * A verdict may lose with some constants, if it loses little and gains more with others. Audits seldom meet the rare
 * constants that gain, so it stays until its losses since its last win add up to what one such call gains.
 */
function isBeaten({ setbacks }: Situation, { comparisons }: Winner, loss: Comparison, chosenMs: number): boolean {
  const wins = comparisons.filter(({ hasWon }) => hasWon);
  const lastWin = wins.at(-1);
  // With the same constants, it is the data that has changed.
  if (!lastWin || wins.some(({ values }) => values === loss.values)) return true;
  if (comparisons.reduce((sum, { gainMs }) => sum + gainMs, loss.gainMs) <= 0) return true;
  const lostMs = (loss.atMs - lastWin.atMs) * Math.max(-loss.gainMs / chosenMs, TIE_SHARE);
  const gainMs = Math.max(...wins.map((win) => win.gainMs));
  return comparisons.length - comparisons.indexOf(lastWin) >= LOSING_STREAK && lostMs >= gainMs * 2 ** setbacks.length;
}

/** Losses make way first, so that the last win is remembered. */
function addComparison({ comparisons }: Winner, comparison: Comparison): void {
  if (comparisons.push(comparison) <= KEPT_COMPARISONS) return;
  const loss = comparisons.slice(0, -LOSING_STREAK).findIndex(({ hasWon }) => !hasWon);
  comparisons.splice(Math.max(loss, 0), 1);
}

const isHarmful = (chosen: Trial, postgres: Rival): boolean => chosen.ms > HARM.share * postgres.ms + HARM.ms;

/** Returns the winner's trial if it won. */
export function* audit(context: Context, request: TrialsRequest, trials: Trials): Steps<Trial | undefined> {
  const { situation, totals } = context;
  const { winner } = situation;
  if (!winner) return undefined;
  const { switches, skeleton } = winner;
  const limitMs = 2 * Math.max(winner.ms, request.callerMs) + 2 * HARM.ms;
  let chosen = yield* trials.run(switches, limitMs, { skeleton });
  const theirs = yield* trials.run(0, postgresLimitMs(situation, chosen, request));
  const hasWon = (): boolean => beats(chosen, trials.postgres, TO_KEEP);
  // The winner ran first, on cold caches.
  if (!hasWon() && chosen.end !== 'failed' && theirs.end === 'finished') {
    const again = yield* trials.run(switches, HARM.share * theirs.ms + 2 * HARM.ms, { skeleton });
    if (again.end === 'finished' && (chosen.end !== 'finished' || again.ms < chosen.ms)) chosen = again;
  }
  banDifferingRewrites(context, trials);
  if (situation.winner !== winner) return undefined;

  const { postgres } = trials;
  const { values } = request;
  const comparison = { values, hasWon: hasWon(), gainMs: postgres.ms - chosen.ms, atMs: situation.callerMs };
  if (hasWon()) {
    totals.trials.won++;
    winner.ms = chosen.ms;
    addComparison(winner, comparison);
    // It has proved steady, so an earlier setback is forgiven.
    const isSteady = winner.comparisons.filter((one) => one.hasWon).length === KEPT_COMPARISONS;
    if (isSteady) situation.setbacks.shift();
    return chosen;
  }
  const isUnlikeCaller = chosen.end === 'finished' && UNLIKE_CALLER * Math.max(chosen.ms, theirs.ms) < request.callerMs;
  if (theirs.end !== 'finished' || isUnlikeCaller) {
    totals.trials.inconclusive++;
    return undefined;
  }
  totals.trials.lost++;
  if (chosen.end === 'failed') revert(context, 'failed');
  else if (isHarmful(chosen, postgres)) revert(context, 'late');
  else if (isBeaten(situation, winner, comparison, chosen.ms)) revert(context, 'beaten');
  else {
    if (winner.comparisons.at(-1)?.hasWon) situation.schedule.gap = 1;
    addComparison(winner, comparison);
  }
  return undefined;
}
