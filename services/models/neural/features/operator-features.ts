/** MSCN's own encoding of a filter: a one-hot column, a one-hot operator and one min-max value. */
import type { Sparse } from '../network/sparse.js';
import type { Range } from './ranges.js';

const [AT_MOST, AT_LEAST, EQUALS] = [0, 1, 2];
const OPERATORS = 3;
/** A range over no more cells of its axis than this holds at most one known value. */
const POINT_CELLS = 2;

export interface Comparison {
  readonly slot: number;
  readonly operator: number;
  readonly value: number;
}

export function operatorFeatures(columns: number): number {
  return columns + OPERATORS + 1;
}

/** A range is one comparison, or two if it has both bounds and is not a single value. */
export function comparisonsOf({ axis, low, high }: Range): Comparison[] {
  const at = (operator: number, cut: number): Comparison => ({ slot: axis.slot, operator, value: axis.position(cut) });
  if (low === 0) return [at(AT_MOST, high)];
  if (high >= axis.valuesTop) return [at(AT_LEAST, low)];
  return high - low <= POINT_CELLS ? [at(EQUALS, low)] : [at(AT_LEAST, low), at(AT_MOST, high)];
}

/** Equal for equal comparisons. Values lie from 0 to 1. */
export function keyOf({ slot, operator, value }: Comparison): number {
  return 2 * (slot * OPERATORS + operator) + value;
}

export function addComparison(out: Sparse, columns: number, { slot, operator, value }: Comparison): void {
  out.add(slot, 1);
  out.add(columns + operator, 1);
  out.add(columns + OPERATORS, value);
}
