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
} as const;

/** What PostgreSQL's plan has in it. The same bits as watch/plan_shape.h. */
export const FEATURE = { generic: 1, jit: 2, nestloop: 4, indexscan: 8, hashjoin: 16, seqscan: 32 } as const;

export interface Candidate {
  readonly choice: Choice;
  readonly switches: number;
  /** It can differ from PostgreSQL's plan only if that has one of these features. */
  readonly needs?: number;
  /** No estimate favours it, so it is tried only where a losing trial can be cut short. */
  readonly isBlind?: boolean;
}

const { replan, counts, feedback, cachedCosts, noNestloop, noIndexscan, noHashjoin, noSeqscan } = SWITCH;

/** In the order of their trials. */
export const CANDIDATES: readonly Candidate[] = [
  { choice: 'custom_plan', switches: replan, needs: FEATURE.generic },
  { choice: 'no_jit', switches: replan, needs: FEATURE.jit },
  { choice: 'counts', switches: replan | counts },
  { choice: 'feedback', switches: replan | counts | feedback },
  { choice: 'counts_cached_costs', switches: replan | counts | cachedCosts, isBlind: true },
  { choice: 'no_nestloop', switches: replan | noNestloop, needs: FEATURE.nestloop, isBlind: true },
  { choice: 'cached_costs', switches: replan | cachedCosts, isBlind: true },
  { choice: 'no_indexscan', switches: replan | noIndexscan, needs: FEATURE.indexscan, isBlind: true },
  { choice: 'counts_no_nestloop', switches: replan | counts | noNestloop, needs: FEATURE.nestloop, isBlind: true },
  { choice: 'no_hashjoin', switches: replan | noHashjoin, needs: FEATURE.hashjoin, isBlind: true },
  { choice: 'no_seqscan', switches: replan | noSeqscan, needs: FEATURE.seqscan, isBlind: true },
];

export function switchesOf(choice: Choice): number {
  return CANDIDATES.find((candidate) => candidate.choice === choice)?.switches ?? 0;
}

/** For each set of features. Of two candidates with the same switches, the first stands for both. */
const BY_FEATURES = Array.from({ length: 2 * FEATURE.seqscan }, (_, features) => {
  const fitting = CANDIDATES.filter(({ needs }) => needs === undefined || needs & features);
  return fitting.filter((candidate) => fitting.find(({ switches }) => switches === candidate.switches) === candidate);
});

export function candidatesFor(features: number): readonly Candidate[] {
  return BY_FEATURES[features % BY_FEATURES.length];
}

export function choiceOf(features: number, switches: number): Choice | undefined {
  return candidatesFor(features).find((candidate) => candidate.switches === switches)?.choice;
}
