/**
 * Learns about statements that must run only once, or that PostgreSQL's plan never finishes. A candidate then runs in
 * the place of PostgreSQL's plan, and is compared with that plan's earlier runs.
 */
import { choiceOf, switchesOf } from './candidates.js';
import type { Result } from './compare.js';
import { compare, ownMs } from './compare.js';
import type { Run } from './protocol.js';
import { isAlwaysCancelled, markSpoiled, markTried } from './search.js';
import type { Sample, Situation, Totals } from './state.js';
import { medianBy } from './state.js';
import { addComparison, admitPlan, newWinner, noteTime } from './winner.js';

/** Separate runs differ more than the two of a pair, so the lead must be larger. */
const WINNING_SHARE = 0.8;

export function isUnpaired(situation: Situation): boolean {
  return situation.winner?.isPaired === false || situation.repeatable === 'once' || isAlwaysCancelled(situation);
}

/** A win beats PostgreSQL's usual run, and a loss is slower than its slowest. A cancelled run can only lose. */
function judge({ samples }: Situation, run: Run): { result: Result; postgresMs: number | null } {
  const alike = samples.filter(({ values }) => values === run.values);
  const known = alike.length > 0 ? alike : samples;
  // The earliest runs may have met cold caches.
  const [overall, lately] = [known, known.slice(-3)].map((some) => medianBy(some, ownMs) as Sample);
  const usual = ownMs(lately) < ownMs(overall) ? lately : overall;
  const slowest = known.reduce((a, b) => (b.ms > a.ms ? b : a));
  const postgresMs = usual.cancelled ? null : ownMs(usual);
  if (run.end === 'finished' && compare(run, usual, WINNING_SHARE) === 'win') return { result: 'win', postgresMs };
  return { result: !slowest.cancelled && compare(run, slowest) === 'loss' ? 'loss' : 'tie', postgresMs };
}

export function recordUnpairedRun(situation: Situation, run: Run, totals: Totals, now: number): void {
  const { search, features, samples } = situation;
  // The candidate gave no new plan, so PostgreSQL's ran.
  for (const { switches, end } of run.trials ?? []) {
    const choice = choiceOf(features, switches);
    if (choice) (end === 'no_counts' ? markSpoiled : markTried)(search, choice);
  }
  const choice = choiceOf(features, run.switches);
  if (!choice || samples.length === 0) return;

  const { result, postgresMs } = judge(situation, run);
  if (!situation.winner) {
    search.trials++;
    totals.trials[result === 'win' ? 'won' : 'lost']++;
    markTried(search, choice, result === 'win' ? undefined : run.plan);
    if (result !== 'win') return;
    situation.winner = newWinner(situation, choice, false, now);
    admitPlan(situation.winner, run.plan, run.outline);
    noteTime(situation.winner, run);
  }
  if (switchesOf(situation.winner.choice) === run.switches) {
    addComparison(situation.winner, { values: run.values, result, postgresMs });
  }
}
