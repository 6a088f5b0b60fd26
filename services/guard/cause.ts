/** Says in a sentence why PostgreSQL's plan lost, from the switches that won and the steps in which the plans differ. */
import { FEATURE, SWITCH } from './candidates.js';
import type { Situation, Winner } from './state.js';

/** The first whose switch is set names the cause. */
const CAUSES: readonly (readonly [number, string])[] = [
  [SWITCH.lastGood, 'PostgreSQL changed to a slower plan'],
  [SWITCH.cachedSubquery, 'A correlated subquery is run again for the same outer values'],
  [SWITCH.hashedNotIn, 'NOT IN reads its subquery again for each row, because that does not fit work_mem'],
  [SWITCH.impliedBound, 'An OR hides a bound that an index could use'],
  [SWITCH.splitOr, 'An OR keeps the planner from using an index for each of its arms'],
  [SWITCH.moreMemory, 'The plan spills to disk at this work_mem'],
  [SWITCH.joinLimits, 'It has more tables than the collapse limits let the planner reorder'],
  [SWITCH.serial, 'Parallel workers cost it more than they save'],
  [SWITCH.parallel, 'The planner overrates the cost of parallel workers'],
  [SWITCH.noNestloop, 'The planner underrates the cost of a nested loop'],
  [SWITCH.noIndexscan, 'The planner underrates the cost of an index scan'],
  [SWITCH.noHashjoin, 'The planner overrates the cost of nested loops'],
  [SWITCH.noSeqscan, 'The planner underrates the cost of a sequential scan'],
  [SWITCH.cachedCosts, 'The planner costs random reads as from a disk, and they are cheaper here'],
  [SWITCH.counts | SWITCH.feedback, "The planner's row estimates are wrong"],
];

const JOIN = /Nested Loop|Hash Join|Merge Join/;
const SCAN = / Scan .*on /;
const SHOWN_STEPS = 2;

/** The steps of `plan` that `other` lacks. */
function stepsOnlyIn(plan: string, other: string, kind: RegExp): string[] {
  const stepsOf = (outline: string): string[] => outline.split('\n').map((line) => line.trim());
  const unmatched = stepsOf(other);
  const own = stepsOf(plan).filter(
    (step) => !(unmatched.includes(step) && unmatched.splice(unmatched.indexOf(step), 1)),
  );
  return [...new Set(own.filter((step) => kind.test(step)))].slice(0, SHOWN_STEPS);
}

function differenceOf(postgres: string, chosen: string): string {
  for (const kind of [JOIN, SCAN]) {
    const [theirs, ours] = [stepsOnlyIn(postgres, chosen, kind), stepsOnlyIn(chosen, postgres, kind)];
    if (theirs.length > 0 && ours.length > 0) {
      return `: the faster plan has ${ours.join(' and ')} in place of ${theirs.join(' and ')}`;
    }
  }
  return '';
}

export function causeOf({ features, outline }: Situation, winner: Winner): string {
  if (winner.cause) return winner.cause;
  // Where a smaller change gave nearly all of the gain, that is the cause.
  const [simplest] = Object.entries(winner.shares).filter(([, share]) => share >= 0.95);
  const switches = simplest ? Number(simplest[0]) : winner.switches;
  const plain =
    features & FEATURE.generic
      ? 'The generic plan does not suit these parameters'
      : 'JIT compilation takes longer than it saves';
  const cause = CAUSES.find(([bits]) => switches & bits)?.[1] ?? plain;
  return `${cause}${differenceOf(outline, winner.outline)}.`;
}
