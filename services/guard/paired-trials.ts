/**
 * Learns from trials that ran after the statement's own plan. Both plans then had the same data, constants and load, so
 * one such pair says more than many separate runs.
 */
import { choiceOf, switchesOf } from './candidates.js';
import type { Result } from './compare.js';
import { compare, hadFairChance, ownMs, withSending } from './compare.js';
import type { Run, Trial, Usage } from './protocol.js';
import { markLoser, markSpoiled, markTried } from './search.js';
import type { Situation, Totals, Winner } from './state.js';
import type { Choice } from './status.js';
import { addComparison, admitPlan, newWinner, noteAudit, noteTime, postgresMsFor } from './winner.js';

/** A winner keeps its place with a smaller lead than it needed to gain it, so that noise does not unseat it. */
export const KEEPING_SHARE = 0.95;

interface Context {
  readonly situation: Situation;
  readonly run: Run;
  readonly totals: Totals;
  readonly now: number;
}

function isSpoiled(trial: Trial, run: Run): boolean {
  return trial.end === 'no_counts' || (trial.end === 'cut' && !hadFairChance(trial, run));
}

/** The winner met its deadline, and then PostgreSQL's plan took longer still. These constants are dear for both. */
function wasCutEarly(trial: Trial, run: Run): boolean {
  return trial.end === 'cut' && withSending(trial, run).ms < run.ms;
}

function count({ trials }: Totals, result: Result): void {
  trials[result === 'win' ? 'won' : 'lost']++;
}

/** The winner ran, and PostgreSQL's plan was tried after it. */
function recordAudit({ situation, run, totals, now }: Context, winner: Winner, trial: Trial): void {
  const postgres = withSending(trial, run);
  const isFinished = trial.end === 'finished';
  const result = isFinished ? compare(run, postgres, KEEPING_SHARE) : 'win';
  count(totals, result);
  addComparison(winner, { values: run.values, result, postgresMs: isFinished ? ownMs(postgres) : null });
  noteAudit(winner, situation, now);
}

/** PostgreSQL's plan ran with new constants, and the winner was tried after it. */
function recordRematch({ situation, run, totals }: Context, winner: Winner, trial: Trial): void {
  const ours = withSending(trial, run);
  let result: Result = 'loss';
  if (trial.end === 'finished') result = compare(ours, run);
  // PostgreSQL's plan would have run all the same, after the time that planning took.
  else if (trial.end === 'same' || trial.end === 'known') {
    result = compare({ ...run, ms: run.ms + trial.ms, cpu: run.cpu + trial.cpu }, run);
  }
  count(totals, result);
  if (result === 'win') {
    admitPlan(winner, trial.plan, trial.outline);
    noteTime(winner, ours);
  } else if (trial.end !== 'same' && !winner.plans.includes(trial.plan)) {
    // Only plans that have won are run, so this one can do no harm.
    markLoser(situation.search, trial.plan);
    result = 'tie';
  }
  addComparison(winner, { values: run.values, result, postgresMs: ownMs(run) });
}

/** Returns whether the candidate beat `best`, and so became the winner. */
function recordCandidate(context: Context, choice: Choice, trial: Trial, best: Usage): boolean {
  const { situation, run, totals, now } = context;
  const ours = withSending(trial, run);
  const hasRun = trial.end !== 'same' && trial.end !== 'known';
  const hasWon = trial.end === 'finished' && compare(ours, best) === 'win';
  markTried(situation.search, choice, hasRun && !hasWon ? trial.plan : undefined);
  if (hasRun) {
    situation.search.trials++;
    count(totals, hasWon ? 'win' : 'loss');
  }
  if (!hasWon) return false;

  const former = situation.winner;
  const postgresMs = run.switches === 0 ? ownMs(run) : ((former && postgresMsFor(former, run.values)) ?? null);
  for (const plan of former?.plans ?? []) markLoser(situation.search, plan);
  const winner = newWinner(situation, choice, true, now);
  admitPlan(winner, trial.plan, trial.outline);
  noteTime(winner, ours);
  addComparison(winner, { values: run.values, result: 'win', postgresMs });
  situation.winner = winner;
  return true;
}

export function recordPairedTrials(situation: Situation, run: Run, totals: Totals, now: number): void {
  const context = { situation, run, totals, now };
  const { winner, features } = situation;
  const winnerRan = winner !== undefined && run.switches === switchesOf(winner.choice);
  // A backend may have acted on a verdict that has since changed.
  if (run.switches !== 0 && !winnerRan) return;
  let best: Usage = run;
  for (const trial of run.trials ?? []) {
    const choice = choiceOf(features, trial.switches);
    const isRematch = winner !== undefined && !winnerRan && choice === winner.choice;
    if (isSpoiled(trial, run) || (isRematch && wasCutEarly(trial, run))) {
      totals.trials.inconclusive++;
      if (choice && !isRematch) markSpoiled(situation.search, choice);
    } else if (isRematch) recordRematch(context, winner, trial);
    else if (winnerRan && trial.switches === 0) recordAudit(context, winner, trial);
    else if (choice && (winnerRan || !winner) && recordCandidate(context, choice, trial, best)) {
      best = withSending(trial, run);
    }
  }
}
