/** The other ways in which a statement can be planned, and when each is worth a trial. */
import type { Choice } from './status.js';

/** The same bits as watch/candidate.h. Every candidate is planned with its parameters' values, and without JIT. */
export const SWITCH = {
  replan: 1,
  counts: 2,
  feedback: 4,
  cachedCosts: 8,
  noNestloop: 16,
  noIndexscan: 32,
  noHashjoin: 64,
  noSeqscan: 128,
  serial: 256,
  parallel: 512,
} as const;

/** What PostgreSQL's plan has in it, and whether it could use workers. The same bits as watch/plan_shape.h. */
export const FEATURE = {
  generic: 1,
  jit: 2,
  nestloop: 4,
  indexscan: 8,
  hashjoin: 16,
  seqscan: 32,
  workers: 64,
} as const;

export interface Candidate {
  readonly choice: Choice;
  readonly switches: number;
  /** It is of use only if PostgreSQL's plan has one of these features. */
  readonly needs?: number;
  /**
   * What it changes. No estimate favours one that changes `costs` or bans a `method`, so those are tried only where a
   * losing trial can be cut short.
   */
  readonly changes: 'estimates' | 'costs' | 'method';
}

function candidate(choice: Choice, changes: Candidate['changes'], switches: number, needs?: number): Candidate {
  return { choice, changes, switches: SWITCH.replan | switches, needs };
}

/** In the order of their trials. */
export const CANDIDATES: readonly Candidate[] = [
  candidate('custom_plan', 'estimates', 0, FEATURE.generic),
  candidate('no_jit', 'estimates', 0, FEATURE.jit),
  candidate('counts', 'estimates', SWITCH.counts),
  candidate('feedback', 'estimates', SWITCH.counts | SWITCH.feedback),
  candidate('counts_serial', 'costs', SWITCH.counts | SWITCH.serial, FEATURE.workers),
  candidate('counts_cached_costs', 'costs', SWITCH.counts | SWITCH.cachedCosts),
  candidate('no_nestloop', 'method', SWITCH.noNestloop, FEATURE.nestloop),
  candidate('no_indexscan', 'method', SWITCH.noIndexscan, FEATURE.indexscan),
  candidate('counts_parallel', 'costs', SWITCH.counts | SWITCH.parallel, FEATURE.workers),
  candidate('cached_costs', 'costs', SWITCH.cachedCosts),
  candidate('counts_no_hashjoin', 'method', SWITCH.counts | SWITCH.noHashjoin, FEATURE.hashjoin),
  candidate('no_seqscan', 'method', SWITCH.noSeqscan, FEATURE.seqscan),
];

export function switchesOf(choice: Choice): number {
  return CANDIDATES.find((one) => one.choice === choice)?.switches ?? 0;
}

/** For each set of features. Of two candidates with the same switches, the first stands for both. */
const BY_FEATURES = Array.from({ length: 2 * FEATURE.workers }, (_, features) => {
  const fitting = CANDIDATES.filter(({ needs }) => needs === undefined || needs & features);
  return fitting.filter((one) => fitting.find(({ switches }) => switches === one.switches) === one);
});

export function candidatesFor(features: number): readonly Candidate[] {
  return BY_FEATURES[features % BY_FEATURES.length];
}

export function choiceOf(features: number, switches: number): Choice | undefined {
  return candidatesFor(features).find((one) => one.switches === switches)?.choice;
}
