/** What PostgreSQL's plan is measured to take, and so what a chosen plan may be said to save. */
import type { Sample, Situation } from './state.js';
import { pushBounded } from './state.js';

const KEPT_SAMPLES = 7;

/** The median, and the lower of two. Without a trial, the callers' own times stand in. */
export function baselineOf({ samples, postgresCallMs }: Situation): Sample | undefined {
  const median = samples.toSorted((a, b) => a.ms - b.ms)[(samples.length - 1) >> 1];
  return median ?? (postgresCallMs === undefined ? undefined : { ms: postgresCallMs, isFloor: false });
}

/** Returns false for a floor under the baseline, which says nothing new. A longer run replaces the floors under it. */
export function addSample(situation: Situation, sample: Sample): boolean {
  if (sample.isFloor && situation.samples.length > 0 && sample.ms <= (baselineOf(situation)?.ms ?? 0)) return false;
  situation.samples = situation.samples.filter(({ ms, isFloor }) => !isFloor || ms > sample.ms);
  pushBounded(situation.samples, sample, KEPT_SAMPLES);
  return true;
}

/**
 * The saving of one call that took `chosenMs`; negative for a loss. A caller's time includes writing and sending rows,
 * and a trial's does not. So the gain is measured both ways, and the smaller is claimed.
 */
export function savingOf(situation: Situation, chosenMs: number): Sample {
  const { winner, postgresCallMs = 0 } = situation;
  const baseline = baselineOf(situation);
  if (!baseline) return { ms: 0, isFloor: false };
  const amongCallers = Math.max(baseline.ms, postgresCallMs) - chosenMs;
  const ms = winner ? Math.min(amongCallers, baseline.ms - winner.ms) : amongCallers;
  // To outlast a run that was stopped is no measured loss.
  return { ms: baseline.isFloor ? Math.max(0, ms) : ms, isFloor: baseline.isFloor };
}
