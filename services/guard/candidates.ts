/** The other ways in which a statement can be planned, and when each is worth a trial. */
import type { Choice } from './status.js';

/** The same bits as in the extension. Every candidate is planned with its parameters' values, and without JIT. */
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
  cachedSubquery: 1024,
  splitOr: 2048,
  impliedBound: 4096,
  hashedNotIn: 8192,
  joinLimits: 16384,
  moreMemory: 32768,
  lastGood: 65536,
} as const;

/** The switches that change the statement itself. Their rows are checked. */
export const REWRITES = SWITCH.cachedSubquery | SWITCH.splitOr | SWITCH.impliedBound | SWITCH.hashedNotIn;
/** The switches that are tried only where the extension says that they apply. */
const OFFERED = REWRITES | SWITCH.joinLimits | SWITCH.moreMemory;

/** What PostgreSQL's plan has in it, and whether it could use workers. The same bits as in the extension. */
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
}

function candidate(choice: Choice, switches: number, needs?: number): Candidate {
  return { choice, switches: SWITCH.replan | switches, needs };
}

/** In the order of their trials, where nothing has won yet. */
export const CANDIDATES: readonly Candidate[] = [
  candidate('custom_plan', 0, FEATURE.generic),
  candidate('no_jit', 0, FEATURE.jit),
  candidate('counts', SWITCH.counts),
  candidate('cached_subquery', SWITCH.cachedSubquery),
  candidate('hashed_not_in', SWITCH.hashedNotIn),
  candidate('implied_bound', SWITCH.impliedBound),
  candidate('split_or', SWITCH.splitOr),
  candidate('join_limits', SWITCH.joinLimits),
  candidate('feedback', SWITCH.counts | SWITCH.feedback),
  candidate('no_nestloop', SWITCH.noNestloop, FEATURE.nestloop),
  candidate('cached_costs', SWITCH.cachedCosts),
  candidate('counts_cached_costs', SWITCH.counts | SWITCH.cachedCosts),
  candidate('no_indexscan', SWITCH.noIndexscan, FEATURE.indexscan),
  candidate('more_memory', SWITCH.moreMemory),
  candidate('counts_serial', SWITCH.counts | SWITCH.serial, FEATURE.workers),
  candidate('counts_no_hashjoin', SWITCH.counts | SWITCH.noHashjoin, FEATURE.hashjoin),
  candidate('no_seqscan', SWITCH.noSeqscan, FEATURE.seqscan),
  candidate('counts_parallel', SWITCH.counts | SWITCH.parallel, FEATURE.workers),
];

export function switchesOf(choice: Choice): number {
  return CANDIDATES.find((one) => one.choice === choice)?.switches ?? 0;
}

/** The switches that are worth a trial. A rewrite may need the counts, or another rewrite, so all are also tried at once. */
export function candidatesFor(features: number, offered: number): number[] {
  const fitting = CANDIDATES.filter(
    ({ switches, needs }) => (needs === undefined || needs & features) && !(switches & OFFERED & ~offered),
  ).map(({ switches }) => switches);
  const together = SWITCH.replan | SWITCH.counts | (offered & OFFERED & ~SWITCH.moreMemory);
  const afterOffered = fitting.indexOf(switchesOf('feedback'));
  return [...new Set(fitting.toSpliced(afterOffered, 0, together))];
}

/** A set of switches that is no candidate's, as a rescue may use, is named for the one that changes most. */
export function choiceOf(switches: number, features: number): Choice {
  if (switches === 0) return 'postgres';
  if (switches & SWITCH.lastGood) return 'last_good';
  if (switches === SWITCH.replan) return features & FEATURE.generic ? 'custom_plan' : 'no_jit';
  const within = CANDIDATES.filter((one) => one.switches !== SWITCH.replan && !(one.switches & ~(switches | 1)));
  const rewrite = within.find((one) => one.switches & REWRITES);
  return (rewrite ?? within.toSorted((a, b) => b.switches - a.switches)[0])?.choice ?? 'feedback';
}
