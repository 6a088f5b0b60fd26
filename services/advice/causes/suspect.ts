/** Chooses among the causes that a plan suggests, by what was measured to help. */
import type { Cause, CauseKind } from '../advice.js';
import type { Candidate } from '../fixes/candidate.js';

export interface Suspect {
  readonly cause: Cause;
  /** If one of these helps, that confirms the cause. */
  readonly fixes: readonly Candidate[];
  /** The plan alone is evidence enough. */
  readonly isLikely: boolean;
}

const ESTIMATES: readonly CauseKind[] = [
  'stale-statistics',
  'statistics',
  'correlation',
  'expression',
  'derived',
  'join-estimate',
];

/** Many fixes mend one slow plan. The cause that says most comes first: a wrong estimate before the index that hides it. */
const ORDER: readonly (CauseKind | 'confirmed estimate' | 'likely estimate')[] = [
  'generic-plan',
  'jit',
  'sql',
  'limit',
  'confirmed estimate',
  'too-many-tables',
  'spill',
  'likely estimate',
  'cost-settings',
  'missing-index',
  'plan-choice',
];

/** A cause whose fix gains less than this share of the best gain is a lesser one. */
const MAIN_SHARE = 0.7;
const MOST_CAUSES = 3;

/** `savings` has the share of the time that each helpful candidate saves. The main cause is first. */
export function causesAmong(suspects: readonly Suspect[], savings: ReadonlyMap<Candidate, number>): Cause[] {
  const best = Math.max(0, ...savings.values());
  const ranked = suspects.flatMap(({ cause, fixes, isLikely }) => {
    const saving = Math.max(0, ...fixes.map((fix) => savings.get(fix) ?? 0));
    if (saving === 0 && !isLikely) return [];
    const isConfirmed = saving > 0 && saving >= MAIN_SHARE * best;
    const group = ESTIMATES.includes(cause.kind)
      ? (`${isConfirmed ? 'confirmed' : 'likely'} estimate` as const)
      : cause.kind;
    return [{ cause, rank: ORDER.indexOf(group) + (isConfirmed || isLikely ? 0 : ORDER.length) }];
  });
  const causes = ranked.sort((a, b) => a.rank - b.rank).map(({ cause }) => cause);
  const isNew = (cause: Cause, i: number): boolean => causes.findIndex(({ kind }) => kind === cause.kind) === i;
  // That another plan is faster says nothing more, once the reason is known.
  return causes
    .filter((cause, i) => isNew(cause, i) && (i === 0 || cause.kind !== 'plan-choice'))
    .slice(0, MOST_CAUSES);
}
