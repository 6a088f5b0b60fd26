/** The search for a faster plan: which candidates are left, on which runs they are tried, and when it starts again. */
import type { Candidate } from './candidates.js';
import { candidatesFor } from './candidates.js';
import { WINNING_SHARE, workMs } from './compare.js';
import type { ObservedRows, Run } from './protocol.js';
import { LIMITS } from './protocol.js';
import type { Search, Situation, Statement } from './state.js';
import { pushBounded } from './state.js';
import type { Choice } from './status.js';

/** A quicker run has too little to gain. */
export const MIN_WORK_MS = 1;
/** Runs that differ by this factor are different work, whatever PostgreSQL expected. */
const SIZE_STEP = 4;
/** How long a search waits for another run as slow as the one that it is made for. */
const MOST_WAITED = 200;
/** A finished search is made again after both of these. The first needs only the calls; after a day, a tenth will do. */
const AGAIN = { calls: 500, ms: 3_600_000 };
const MOST_SPOILED = 5;
/** Banning a method wins by much or not at all. So the first search cuts those trials sooner. */
const METHOD_SHARE = 0.7;

export function newSearch(ms: number, startCall: number, now: number, round = 0): Search {
  return { ms, waited: 0, startCall, startTime: now, round, tried: [], spoiled: [], losers: [], trials: 0 };
}

/** The least time of a run on which the search spends a trial. */
export function minMsOf({ ms }: Search): number {
  return Math.max(MIN_WORK_MS, ms / SIZE_STEP);
}

/** PostgreSQL's plan does not finish, so no trial can follow it, and no other plan can do worse. */
export function isAlwaysCancelled({ samples }: Situation): boolean {
  return samples.length >= 2 && samples.slice(-2).every(({ cancelled }) => cancelled);
}

/** What has won for the same statement in another situation comes first. */
export function untried(statement: Statement, situation: Situation): Candidate[] {
  const { search, features, repeatable, planMs } = situation;
  // A candidate is planned as well as run.
  if (repeatable === 'never' || planMs >= WINNING_SHARE * search.ms || search.ms < MIN_WORK_MS) return [];
  const mayTryAny = repeatable !== 'once' || isAlwaysCancelled(situation);
  const hasWon = ({ choice }: Candidate): number =>
    Number(statement.situations.some(({ winner }) => winner?.choice === choice));
  return candidatesFor(features)
    .filter(({ choice, changes }) => !search.tried.includes(choice) && (mayTryAny || changes === 'estimates'))
    .filter(({ choice }) => choice !== 'feedback' || search.observed?.length !== 0)
    .sort((a, b) => hasWon(b) - hasWon(a));
}

export function deadlineShare({ changes }: Candidate, { round }: Search): number {
  return changes === 'method' && round === 0 ? METHOD_SHARE : WINNING_SHARE;
}

export function markTried(search: Search, choice: Choice, losingPlan?: number): void {
  if (!search.tried.includes(choice)) search.tried.push(choice);
  if (losingPlan !== undefined) markLoser(search, losingPlan);
}

export function markLoser({ losers }: Search, plan: number): void {
  if (!losers.includes(plan)) pushBounded(losers, plan, LIMITS.skipPlans);
}

/** A spoiled trial is repeated, but not for ever. */
export function markSpoiled(search: Search, choice: Choice): void {
  search.spoiled.push(choice);
  if (search.spoiled.filter((other) => other === choice).length >= MOST_SPOILED) markTried(search, choice);
}

/** A count replaces what was known of the same relations. A floor only raises it. */
export function noteObserved(search: Search, observed: readonly ObservedRows[]): void {
  const known = new Map((search.observed ?? []).map((node) => [`${node[0]} ${node[1]}`, node]));
  for (const node of observed) {
    const [block, relations, rows, isFloor] = node;
    const before = known.get(`${block} ${relations}`);
    if (!isFloor || !before || before[2] < rows) known.set(`${block} ${relations}`, node);
  }
  search.observed = [...known.values()].slice(0, LIMITS.rows);
}

/** Follows the time of PostgreSQL's plan, and starts a new search when the work is no longer what was searched. */
export function followPostgres(situation: Situation, run: Run, now: number): void {
  const { search, calls } = situation;
  const ms = workMs(run);
  // The first run may have met a cold cache.
  if (calls <= 2) search.ms = calls === 1 ? ms : Math.min(search.ms, ms);
  else if (ms > SIZE_STEP * search.ms && ms >= MIN_WORK_MS && !situation.winner) {
    situation.search = newSearch(ms, calls, now);
  } else if (ms >= minMsOf(search)) search.waited = 0;
  else if (++search.waited > MOST_WAITED && !situation.winner) [search.ms, search.waited] = [ms, 0];
}

/** Data and hardware change, so a plan that lost long ago gets another trial. */
export function searchAgainIfDue(statement: Statement, situation: Situation, now: number): void {
  const { search, calls } = situation;
  const ages = [(calls - search.startCall) / AGAIN.calls, (now - search.startTime) / AGAIN.ms];
  const isDue = Math.min(...ages) >= 1 || (ages[0] >= 0.1 && ages[1] >= 24) || (search.round === 0 && ages[0] >= 1);
  if (isDue && untried(statement, situation).length === 0) {
    situation.search = newSearch(search.ms, calls, now, search.round + 1);
  }
}
