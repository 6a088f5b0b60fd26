/** What the guard remembers. It is plain data, so that it can be saved as it is, and it holds no constants. */
import type { Result } from './compare.js';
import type { Database, ObservedRows, Repeatability, Run, Usage } from './protocol.js';
import type { Choice } from './status.js';

/** A run of PostgreSQL's plan. A cancelled one would have taken longer. */
export interface Sample extends Usage {
  readonly values: number;
  readonly cancelled?: boolean;
}

/** The search for a faster plan. */
export interface Search {
  /** How long the runs take that it is made for. Much quicker ones are left alone. */
  ms: number;
  /** Runs in a row that were too quick. */
  waited: number;
  /** The situation's calls, and the time, when it began. */
  readonly startCall: number;
  readonly startTime: number;
  /** Searches before this one. The first is in a hurry, and the later ones are thorough. */
  readonly round: number;
  tried: Choice[];
  /** Candidates whose trial was spoiled. Each has an entry for each time. */
  spoiled: Choice[];
  /** Plans that did not win, and how many were run to find that out. */
  losers: number[];
  trials: number;
  observed?: ObservedRows[];
}

/** How the chosen plan did against PostgreSQL's with one set of constants. */
export interface Comparison {
  readonly values: number;
  readonly result: Result;
  /** Null where PostgreSQL's plan was cut short. */
  readonly postgresMs: number | null;
}

/** A plan that has beaten PostgreSQL's. */
export interface Winner {
  readonly choice: Choice;
  /** False if it was compared by running in the place of PostgreSQL's plan, and not after it. */
  readonly isPaired: boolean;
  /** The plans that the choice has led to and that have won. No other is run. */
  plans: number[];
  outline: string;
  readonly rows?: readonly ObservedRows[];
  /** The latest last. */
  comparisons: Comparison[];
  /** It has lost with some constants, so it is used only with those with which it has won. */
  isMixed: boolean;
  recentMs: number[];
  /** By how much other work has lately lengthened its runs. Limits on wall time allow for that. */
  stretch: number;
  runs: number;
  /** In `runs`. An audit runs PostgreSQL's plan again, to see that the winner is still the faster. */
  nextAudit: number;
  lastAudit: number;
  lastAuditTime: number;
  /** Runs that must pass between two audits that a slow run brings forward. */
  auditGap: number;
  isObserved: boolean;
}

/** The executions of a statement that PostgreSQL plans alike. A verdict holds for one situation only. */
export interface Situation {
  readonly id: number;
  indexes: number;
  features: number;
  repeatable?: Repeatability;
  blocked?: Run['blocked'];
  outline: string;
  calls: number;
  totalMs: number;
  savedMs: number;
  planMs: number;
  samples: Sample[];
  /** The quickest that PostgreSQL's plan has been. */
  fastestMs: number | null;
  search: Search;
  winner?: Winner;
  /** The choice that was last given up. */
  reverted?: Choice;
  /** Until this time, trials are in the hands of one backend. */
  offeredUntil: number;
}

export interface Statement {
  readonly database: Database;
  readonly userid: number;
  readonly queryid: string;
  text: string;
  calls: number;
  /** Without trials. */
  totalMs: number;
  /** The part of it in runs long enough to gain, and the longest of those. */
  slowMs: number;
  peakMs: number;
  trialMs: number;
  savedMs: number;
  pin?: Choice;
  /** The latest to run is last. */
  situations: Situation[];
}

export interface Totals {
  savedMs: number;
  lostMs: number;
  trialMs: number;
  readonly trials: { won: number; lost: number; inconclusive: number };
  reversions: number;
}

/** Adds to a list that keeps only its latest items. */
export function pushBounded<T>(list: T[], item: T, most: number): void {
  list.push(item);
  if (list.length > most) list.shift();
}

/** The lower of the middle two, where there are two. */
export function medianBy<T>(items: readonly T[], value: (item: T) => number): T | undefined {
  return items.toSorted((a, b) => value(a) - value(b))[(items.length - 1) >> 1];
}
