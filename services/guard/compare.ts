/** Decides whether a trial beat PostgreSQL's plan. A tie goes to PostgreSQL. */
import type { Trial } from './protocol.js';
import type { Sample } from './state.js';

/** PostgreSQL's plan, as the one to beat. */
export interface Rival extends Sample {
  readonly cpuMs: number;
}

export interface Margin {
  readonly share: number;
  readonly ms: number;
}

/** A win takes at most this share of the other plan's time, and saves more than the noise of a short run. */
export const TO_WIN: Margin = { share: 0.9, ms: 1 };
/** A winner keeps its place with a smaller lead, so that noise does not unseat it. */
export const TO_KEEP: Margin = { share: 0.97, ms: 0 };
/** Neither a warm cache nor a new process's first planning or JIT explains such a lead. */
const CLEAR: Margin = { share: 0.5, ms: 50 };
/** More parallel workers may shorten a statement, but not at much cost to the rest of the server. */
const MOST_CPU_SHARE = 1.25;

export const cpuOf = ({ ms, cpuMs = ms }: Trial): number => cpuMs;

/** The longest time that beats `ms`. */
export function goalOf(ms: number, margin: Margin = TO_WIN): number {
  return Math.min(margin.share * ms, ms - margin.ms);
}

export function beats(trial: Trial, rival: Rival, margin: Margin = TO_WIN): boolean {
  const isSooner = trial.end === 'finished' && trial.ms <= goalOf(rival.ms, margin);
  return isSooner && cpuOf(trial) <= MOST_CPU_SHARE * rival.cpuMs;
}

/** A lead in wall time alone may come from reading what the other plan had to fetch from the disk. */
export function beatsClearly(trial: Trial, rival: Rival): boolean {
  return beats(trial, rival, CLEAR) && cpuOf(trial) <= CLEAR.share * rival.cpuMs;
}

/** How long PostgreSQL's plan must run for a floor that a trial beats clearly, and that shows a gain worth claiming. */
export function floorToBeat(trial: Trial): number {
  return Math.max(3 * trial.ms, 2.2 * cpuOf(trial)) + 1.2 * CLEAR.ms;
}

export function haveSameRows(a: Trial, b: Trial): boolean {
  return a.rows === b.rows && a.checksum === b.checksum;
}
