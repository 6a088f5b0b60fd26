/** Reads a statement of state file 1, which knew it by its query id alone. */
import { switchesOf } from './candidates.js';
import type { Database } from './protocol.js';
import type { Usage } from './released.js';
import { ownMs } from './released.js';
import type { Sample, Situation, Statement, Winner } from './state.js';
import { newSituation, newStatement } from './state.js';
import type { Choice } from './status.js';

type ObservedRows = readonly (readonly number[])[];

interface Winner1 {
  readonly choice: Choice;
  readonly plans: number[];
  readonly outline: string;
  readonly rows?: ObservedRows;
  readonly comparisons: readonly { values: number; result: string; postgresMs: number | null }[];
  readonly recentMs: readonly number[];
}

interface Sample1 extends Usage {
  readonly cancelled?: boolean;
}

interface Situation1 {
  readonly id: number;
  readonly features: number;
  readonly outline: string;
  readonly totalMs: number;
  readonly savedMs: number;
  readonly planMs: number;
  readonly samples: readonly Sample1[];
  readonly search: { readonly observed?: ObservedRows };
  readonly winner?: Winner1;
}

export interface Statement1 {
  readonly database: Database;
  readonly userid: number;
  readonly queryid: string;
  readonly text: string;
  readonly calls: number;
  readonly totalMs: number;
  readonly peakMs: number;
  readonly trialMs: number;
  readonly savedMs: number;
  readonly pin?: Choice;
  readonly situations: readonly Situation1[];
}

const medianOf = (times: readonly number[]): number | undefined =>
  times.toSorted((a, b) => a - b)[(times.length - 1) >> 1];

function baselineOf({ winner, samples, planMs }: Situation1): Sample[] {
  const finished = winner
    ? winner.comparisons.flatMap(({ result, postgresMs }) => (result === 'win' ? (postgresMs ?? []) : []))
    : samples.filter(({ cancelled }) => !cancelled).map(ownMs);
  const ms = medianOf(finished);
  return ms === undefined ? [] : [{ ms: ms + planMs, isFloor: false }];
}

function winnerOf({ choice, plans, outline, comparisons, recentMs }: Winner1, planMs: number): Winner {
  const ms = (medianOf(recentMs) ?? 0) + planMs;
  const values = comparisons.filter(({ result }) => result === 'win').map((comparison) => comparison.values);
  const released = { plans, values };
  return { switches: switchesOf(choice), plan: plans.at(-1) ?? 0, outline, ms, comparisons: [], shares: {}, released };
}

function situationOf(old: Situation1): Situation {
  const { id, features, outline, totalMs, savedMs, winner, search, planMs } = old;
  return {
    ...newSituation(id),
    ...{ features, outline, callerMs: totalMs, savedMs, samples: baselineOf(old) },
    isReleased: true,
    releasedRows: (winner?.rows ?? search.observed)?.flat(),
    winner: winner && winnerOf(winner, planMs),
  };
}

export function migrate(old: Statement1, now: number): Statement {
  const { database, userid, queryid, text, calls, totalMs, peakMs, trialMs, savedMs, pin } = old;
  return {
    ...newStatement(database, userid, queryid),
    text,
    pin,
    history: { all: { calls, callerMs: totalMs, trialMs, savedMs, maxMs: peakMs }, periods: [] },
    stakeMs: totalMs + Math.max(savedMs, 0),
    lastCallAt: now,
    situations: old.situations.map(situationOf),
  };
}
