/** What the guard remembers. It is plain data, so that it can be saved as it is, and it holds no constants. */
import type { History } from './figures.js';
import { newHistory } from './figures.js';
import type { Database } from './protocol.js';
import type { Choice, GuardTotals } from './status.js';

/** A measured run of PostgreSQL's plan, without its planning. One that did not finish is a floor. */
export interface Sample {
  readonly ms: number;
  readonly isFloor: boolean;
}

/** How the winner did against PostgreSQL's plan with one set of constants. */
export interface Comparison {
  readonly values: number;
  readonly hasWon: boolean;
  readonly gainMs: number;
  /** The situation's `callerMs` at the time. */
  readonly atMs: number;
}

/** A plan that has beaten PostgreSQL's. */
export interface Winner {
  readonly switches: number;
  readonly plan: number;
  readonly skeleton?: string;
  readonly outline: string;
  /** In its latest trial, or in the rescue that found it. */
  ms: number;
  /** The latest last. Empty while only a rescue speaks for the plan. */
  readonly comparisons: Comparison[];
  /** As a rescue gave it. */
  readonly cause?: string;
  /** For the switches that a setting could replace: the share of the gain that they gave alone. */
  readonly shares: Record<number, number>;
  /** From state file 1: where an extension that speaks POST /v1/guard may use it. */
  readonly released?: { readonly plans: number[]; readonly values: number[] };
}

/** One pass through the candidates. It takes several searches if its budget is small. */
export interface Round {
  /** Rounds before this one. */
  readonly number: number;
  readonly startedAt: number;
  /** The situation's `callerMs` and `savedMs` when it began. */
  readonly startMs: number;
  readonly startSavedMs: number;
  /** The longest that PostgreSQL's plan took with any constants that it was tried with. */
  peakMs: number;
  spentMs: number;
  /** For each candidate's switches: the share of `peakMs` after which it was cut, or SETTLED. */
  readonly tried: Record<number, number>;
  /** Candidates that led to another plan, which did not win. */
  readonly losers: number[];
  /** Candidates that the budget did not reach. */
  left: number;
}

/** In `Round.tried`: no longer trial would tell more. */
export const SETTLED = 1000;

/** When the backends are to sample the next call. Times named `Ms` are on the situation's `callerMs`. */
export interface Schedule {
  dueMs: number;
  /** The gap before the next search, in units of what one costs. */
  gap: number;
  lastMs: number;
  lastSavedMs: number;
  lastAt: number;
  /** A call that takes longer is sampled at once. */
  alarmMs?: number;
  /** After a verdict was given up, nothing is searched before this. */
  heldUntilMs: number;
}

/** The executions of a statement that PostgreSQL plans alike. A verdict holds for one situation only. */
export interface Situation {
  readonly id: number;
  /** Reported on POST /v1/guard, whose ids mean nothing to a sync. */
  readonly isReleased?: true;
  /** From state file 1: the rows seen at plan nodes, which such an extension needs for the choice `feedback`. */
  readonly releasedRows?: number[];
  /** When its verdict last changed, in its database's count of changes. 0 if it has none. */
  version: number;
  indexes: number;
  features: number;
  outline: string;
  callerMs: number;
  savedMs: number;
  /** Moving averages of the callers' times. */
  postgresCallMs?: number;
  chosenCallMs?: number;
  samples: Sample[];
  /** The chosen plan's calls since the last sample. The next one shows whether too much was claimed for them. */
  unauditedCalls: number;
  /** What the last rescued call was compared with, until a search measures PostgreSQL's plan for longer. */
  rescuedAgainstMs?: number;
  winner?: Winner;
  round?: Round;
  readonly schedule: Schedule;
  /** The verdicts that were given up, the latest last. */
  setbacks: { readonly switches: number; readonly plan: number; readonly why: Setback }[];
  /** Why the last search could not judge. */
  obstacle?: 'failed' | 'quick';
}

/** `beaten` in an audit; `differs` in its rows; the others as the backends report them. */
export type Setback = 'beaten' | 'differs' | 'late' | 'failed' | 'unplannable';

export interface Statement {
  readonly database: Database;
  readonly userid: number;
  /** Absent for one that only POST /v1/guard has reported. */
  readonly shape?: string;
  /** The first that was seen, and all that are remembered. */
  readonly queryid: string;
  readonly queryids: string[];
  text: string;
  readonly history: History;
  /** The time that it takes or would take, fading from `lastCallAt` on. */
  stakeMs: number;
  lastCallAt: number;
  pin?: Choice;
  /** The switches of rewrites whose rows differed. */
  banned: number;
  /** The latest to run is last. */
  situations: Situation[];
}

export function newStatement(database: Database, userid: number, queryid: string, shape?: string): Statement {
  const counters = { history: newHistory(), stakeMs: 0, lastCallAt: 0, banned: 0 };
  return { database, userid, shape, queryid, queryids: [queryid], text: '', ...counters, situations: [] };
}

export function newSituation(id: number): Situation {
  const schedule = { dueMs: 0, gap: 1, lastMs: 0, lastSavedMs: 0, lastAt: 0, heldUntilMs: 0 };
  const counters = { version: 0, indexes: 0, features: 0, callerMs: 0, savedMs: 0, unauditedCalls: 0 };
  return { id, ...counters, outline: '', samples: [], schedule, setbacks: [] };
}

export function newTotals(): GuardTotals {
  const times = { savedMs: 0, lostMs: 0, trialMs: 0, wastedMs: 0, refreshMs: 0 };
  const trials = { won: 0, lost: 0, inconclusive: 0 };
  return { ...times, trials, reversions: 0, bannedRewrites: 0, incidents: { flip: 0, rescue: 0 } };
}

/** Adds to a list that keeps only its latest items. */
export function pushBounded<T>(list: T[], item: T, most: number): void {
  list.push(item);
  if (list.length > most) list.shift();
}
