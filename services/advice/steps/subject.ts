/** A statement as it goes through the steps, and the rules by which its times are judged. */
import type { Effect } from '../advice.js';
import type { Suspect } from '../causes/suspect.js';
import type { Candidate } from '../fixes/candidate.js';
import type { Profile } from '../plans/profile.js';
import type { Timing } from '../plans/stopwatch.js';
import type { Statement } from '../statements/statement.js';

export interface Subject {
  /** Its place by time at stake, from 1. */
  number: number;
  readonly statement: Statement;
  /** For each call: as the database is, and with the fixes chosen so far. */
  readonly baseline: readonly Timing[];
  current: readonly Timing[];
  profile?: Profile;
  isFinished: boolean;
  readonly suspects: Suspect[];
  /** The candidates that made the slowest call faster, each tried alone. */
  readonly helpful: Map<Candidate, Timing>;
  /** The share of the slowest call's time that each index saves, or is estimated to. */
  readonly indexSavings: Map<Candidate, number>;
  readonly notes: Set<string>;
}

/** Timings of one plan differ by less than this factor, and than this many milliseconds. */
export const LEAST_SPEEDUP = 1.5;
const NOISE_MS = 0.5;
/** After a speedup this large, blunter fixes are not tried. */
export const MENDED = 5;

export function isFaster(ms: number, thanMs: number): boolean {
  return ms * LEAST_SPEEDUP + NOISE_MS < thanMs;
}

export function meanMs(timings: readonly Timing[]): number {
  return timings.reduce((sum, { ms }) => sum + ms, 0) / Math.max(timings.length, 1);
}

export function stakeMs({ statement: { shape }, baseline }: Subject): number {
  return shape.totalMs ?? shape.calls * meanMs(baseline);
}

export function effectOf({ number }: Subject, before: readonly Timing[], afterMs: number): Effect {
  return { statement: number, beforeMs: meanMs(before), afterMs, timedOut: before.some(({ timedOut }) => timedOut) };
}
