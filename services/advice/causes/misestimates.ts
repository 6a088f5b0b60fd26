/** The nodes at which a plan's estimates first go wrong. */
import { qError } from '../../support/figures.js';
import type { Step } from '../plans/nodes.js';
import { ancestorsOf, inputsOf, isJoin, limitOver, ownMs, textAt } from '../plans/nodes.js';
import type { Profile } from '../plans/profile.js';

export interface Misestimate {
  readonly step: Step;
  /** By how many times the node is off, beyond what its inputs explain. */
  readonly error: number;
  /** A join above it was chosen for the wrong count, and takes much of the time. */
  readonly isHarmful: boolean;
}

export const LEAST_ERROR = 8;
const HARMFUL_SHARE = 0.3;
const ESTIMATING = /Scan$|Join$|^(?:Nested Loop|Aggregate|Group|Unique|Recursive Union|ProjectSet|SetOp)$/;

/** Whether the node's reader may not have asked for all of its rows. */
function mayStopEarly(step: Step): boolean {
  const { parent } = step;
  if (!parent || parent.type === 'Sort' || parent.type === 'Hash') return false;
  const role = textAt(step, 'Parent Relationship');
  const wantsOne = parent.node['Inner Unique'] || /Semi|Anti/.test(textAt(parent, 'Join Type'));
  if (role === 'SubPlan' || (role === 'Inner' && wantsOne) || parent.type === 'Merge Join') return true;
  return !!limitOver(step) || (parent.type === 'Materialize' && mayStopEarly(parent));
}

/** Above 1 where more rows came than were expected. */
function ratioOf(step: Step): number {
  const ratio = step.rows === undefined ? 1 : Math.max(step.rows, 1) / Math.max(step.expected, 1);
  return ratio < 1 && mayStopEarly(step) ? 1 : ratio;
}

function ownError(step: Step, steps: readonly Step[]): number {
  const ratio = ratioOf(step);
  const cte = steps.filter((other) => textAt(other, 'Subplan Name') === `CTE ${textAt(step, 'CTE Name')}`);
  const inputs = step.type === 'Bitmap Heap Scan' ? [] : [...inputsOf(step), ...cte];
  // Only an error in the same direction explains this one.
  const explained = inputs.map(ratioOf).filter((one) => one > 1 === ratio > 1);
  return qError(ratio > 1 ? ratio : 1 / ratio, 1) / explained.reduce((all, one) => all * Math.max(one, 1 / one), 1);
}

function isHarmful(step: Step, totalMs: number): boolean {
  const isUnder = ratioOf(step) > 1;
  const path = [step, ...ancestorsOf(step)];
  return path.some((join, i) => {
    // The result of a CTE or a subquery may be joined anywhere.
    if (i > 0 && textAt(path[i - 1], 'Parent Relationship') === 'InitPlan') return true;
    if (!isJoin(join) || isUnder !== (join.type === 'Nested Loop')) return false;
    const others = inputsOf(join).filter((input) => (isUnder ? input !== inputsOf(join)[0] : input !== path[i - 1]));
    return (i > 0 || !isUnder) && others.reduce((ms, input) => ms + input.ms, ownMs(join)) >= HARMFUL_SHARE * totalMs;
  });
}

/** The harmful first, and then by size. */
export function misestimatesOf({ steps, ms }: Profile): Misestimate[] {
  return steps
    .filter(({ type }) => ESTIMATING.test(type) && type !== 'Bitmap Index Scan' && type !== 'WorkTable Scan')
    .map((step) => ({ step, error: ownError(step, steps), isHarmful: isHarmful(step, ms) }))
    .filter(({ error }) => error >= LEAST_ERROR)
    .sort((a, b) => Number(b.isHarmful) - Number(a.isHarmful) || b.error - a.error);
}
