/** A plan that has beaten PostgreSQL's: for which constants it is trusted, when it is audited, and when it is given up. */
import { LOSING_SHARE, ownMs, SLACK_MS, workMs } from './compare.js';
import type { Run, Usage } from './protocol.js';
import { LIMITS } from './protocol.js';
import { markLoser } from './search.js';
import type { Comparison, Situation, Totals, Winner } from './state.js';
import { medianBy, pushBounded } from './state.js';
import type { Choice } from './status.js';

/** The latest comparisons, which decide whether a winner is trusted with constants that it has not met. */
export const WINDOW = 6;
const WINS_TO_GENERALISE = { usual: 3, ifPostgresWasQuicker: 5 };
const AUDIT_EVERY = { runs: 50, ms: 3_600_000 };
const RECENT_RUNS = 9;
const STRETCH = { most: 10, decay: 0.8 };
const DEADLINE = { share: 1.5, slackMs: 10 };

export function newWinner(situation: Situation, choice: Choice, isPaired: boolean, now: number): Winner {
  return {
    choice,
    isPaired,
    plans: [],
    outline: '',
    rows: choice === 'feedback' ? situation.search.observed : undefined,
    comparisons: [],
    isMixed: false,
    recentMs: [],
    stretch: 1,
    runs: 0,
    // It won on caches that the other plan had warmed, so that plan is soon measured again.
    nextAudit: isPaired ? 0 : 2,
    lastAudit: 0,
    lastAuditTime: now,
    auditGap: 1,
    isObserved: false,
  };
}

export function admitPlan(winner: Winner, plan: number, outline = ''): void {
  if (!winner.plans.includes(plan)) pushBounded(winner.plans, plan, LIMITS.plans);
  winner.outline = outline || winner.outline;
}

/** A paired winner keeps one comparison for each set of constants. Those that it won with are the last to be forgotten. */
export function addComparison(winner: Winner, comparison: Comparison): void {
  const { comparisons } = winner;
  const earlier = winner.isPaired ? comparisons.findIndex(({ values }) => values === comparison.values) : -1;
  const postgresMs = comparison.postgresMs ?? comparisons[earlier]?.postgresMs ?? null;
  if (earlier >= 0) comparisons.splice(earlier, 1);
  comparisons.push({ ...comparison, postgresMs });
  if (comparisons.length > LIMITS.values) {
    const notWon = comparisons.slice(0, -WINDOW).findIndex(({ result }) => result !== 'win');
    comparisons.splice(Math.max(notWon, 0), 1);
  }
  winner.isMixed ||= comparison.result === 'loss';
}

export function valuesWith(winner: Winner, won: boolean): number[] {
  return winner.comparisons.filter(({ result }) => (result === 'win') === won).map(({ values }) => values);
}

export function usualMs({ recentMs }: Winner): number | undefined {
  return medianBy(recentMs, (ms) => ms);
}

export function noteTime(winner: Winner, usage: Usage): void {
  const ms = ownMs(usage);
  pushBounded(winner.recentMs, ms, RECENT_RUNS);
  winner.stretch = Math.min(STRETCH.most, Math.max(1, STRETCH.decay * winner.stretch, usage.ms / (ms || 1)));
}

/** Whether it is used with any constants. */
export function isGeneral(winner: Winner, { fastestMs }: Situation): boolean {
  if (!winner.isPaired) return true;
  const latest = winner.comparisons.slice(-WINDOW);
  const wins = latest.filter(({ result }) => result === 'win').length;
  // Some constants let PostgreSQL's plan finish sooner than this one usually does. It may lose with those.
  const wasQuicker = (usualMs(winner) ?? 0) > LOSING_SHARE * (fastestMs ?? Number.POSITIVE_INFINITY) + SLACK_MS;
  const needed = wasQuicker ? WINS_TO_GENERALISE.ifPostgresWasQuicker : WINS_TO_GENERALISE.usual;
  return !winner.isMixed && wins >= needed && 2 * wins > latest.length;
}

/** The measured time of PostgreSQL's plan with these constants, or else its usual time with those with which the winner won. */
export function postgresMsFor({ comparisons }: Winner, values?: number): number | undefined {
  const measured = comparisons.filter(({ postgresMs }) => postgresMs !== null);
  const won = measured.filter(({ result }) => result === 'win');
  const found =
    measured.findLast((other) => other.values === values) ?? medianBy(won, ({ postgresMs }) => postgresMs ?? 0);
  return found?.postgresMs ?? undefined;
}

export function isAuditDue(winner: Winner, now: number): boolean {
  const isOld = winner.isPaired && winner.runs > winner.lastAudit + 10 && now - winner.lastAuditTime > AUDIT_EVERY.ms;
  return winner.runs >= winner.nextAudit || isOld;
}

/** A winner that meets new constants is audited often at first. */
export function noteAudit(winner: Winner, situation: Situation, now: number): void {
  const isEarly = isGeneral(winner, situation) && winner.runs < AUDIT_EVERY.runs / 2;
  winner.lastAudit = winner.runs;
  winner.lastAuditTime = now;
  winner.nextAudit = winner.runs + (isEarly ? 2 * winner.runs : AUDIT_EVERY.runs * (winner.isPaired ? 1 : 2));
}

/** A run of the winner that takes longer than this looks no better than PostgreSQL's plan. */
export function suspectMs(winner: Winner, values?: number): number {
  const own = winner.comparisons.findLast((other) => other.values === values)?.postgresMs;
  return own ?? Math.max(...winner.comparisons.map(({ postgresMs }) => postgresMs ?? 0), ...winner.recentMs);
}

/** How long it may run with constants that it has not met. */
export function deadlineMs(winner: Winner): number {
  return DEADLINE.share * winner.stretch * suspectMs(winner) + DEADLINE.slackMs;
}

/** Brings the audit forward after a slow run. Each time, the next such audit must wait twice as long. */
export function auditIfSlow(winner: Winner, run: Run): void {
  if (workMs(run) <= suspectMs(winner, run.values) || winner.runs < winner.lastAudit + winner.auditGap) return;
  if (winner.nextAudit > winner.runs) winner.auditGap = Math.min(2 * winner.auditGap, AUDIT_EVERY.runs / 4);
  winner.nextAudit = winner.runs;
}

function isWorthKeeping(winner: Winner, situation: Situation): boolean {
  const { comparisons, isPaired, isMixed, runs } = winner;
  if (!isPaired) {
    const latest = comparisons.slice(-WINDOW);
    return !isMixed && 2 * latest.filter(({ result }) => result === 'win').length > latest.length;
  }
  // If the constants that it wins with never come again, another candidate may do better.
  const isUseless = runs === 0 && comparisons.length >= 2 * WINDOW && !isGeneral(winner, situation);
  return valuesWith(winner, true).length > 0 && !isUseless;
}

/** Goes back to PostgreSQL's plan. */
export function revert(situation: Situation, totals: Totals): void {
  const { winner, search } = situation;
  if (!winner) return;
  for (const plan of winner.plans) markLoser(search, plan);
  situation.winner = undefined;
  situation.reverted = winner.choice;
  if (winner.runs > 0) totals.reversions++;
}

export function revertIfBeaten(situation: Situation, totals: Totals): void {
  if (situation.winner && !isWorthKeeping(situation.winner, situation)) revert(situation, totals);
}
