/** The values of one column for which a predicate is true, as intervals. */
import type { Comparison, Predicate } from '../../../query/query.js';
import type { Column } from '../../../query/schema.js';
import type { Comparator, Value } from '../../../query/values.js';
import { comparatorFor, parseValue } from '../../../query/values.js';

/** A place between values: just before `value` or just after it. Without a value, an end of the line. */
export interface Cut {
  readonly value?: Value;
  readonly after: boolean;
}

export interface ValueSet {
  readonly hasNull: boolean;
  /** In order: the start and end of the first interval, then of the second, and so on. */
  readonly cuts: readonly Cut[];
}

export type SimplePredicate = Extract<Predicate, { kind: 'compare' | 'in' | 'null' }>;

const FIRST: Cut = { after: false };
const LAST: Cut = { after: true };
const OPPOSITES: Readonly<Record<Comparison, Comparison>> = {
  '=': '<>',
  '<>': '=',
  '<': '>=',
  '<=': '>',
  '>': '<=',
  '>=': '<',
};

function compareCuts(compare: Comparator, a: Cut, b: Cut): number {
  if (a.value !== undefined && b.value !== undefined)
    return compare(a.value, b.value) || Number(a.after) - Number(b.after);
  const end = (cut: Cut): number => (cut.value !== undefined ? 0 : cut.after ? 1 : -1);
  return end(a) - end(b);
}

function comparisonCuts(op: Comparison, value: Value): Cut[] {
  const [before, after] = [
    { value, after: false },
    { value, after: true },
  ];
  switch (op) {
    case '=':
      return [before, after];
    case '<>':
      return [FIRST, before, after, LAST];
    case '<':
      return [FIRST, before];
    case '<=':
      return [FIRST, after];
    case '>':
      return [after, LAST];
    case '>=':
      return [before, LAST];
  }
}

/** Where the predicate is true, or with `negated`, where it is false. NULL's unknown is neither. */
export function valueSetOf(column: Column, predicate: SimplePredicate, negated: boolean): ValueSet {
  const read = (text: string): Value => parseValue(column, text) as Value;
  switch (predicate.kind) {
    case 'null':
      return { hasNull: !negated, cuts: negated ? [FIRST, LAST] : [] };
    case 'compare':
      return {
        hasNull: false,
        cuts: comparisonCuts(negated ? OPPOSITES[predicate.op] : predicate.op, read(predicate.value)),
      };
    case 'in': {
      const values = [...new Set(predicate.values.filter((text) => text !== null).map(read))].sort(
        comparatorFor(column),
      );
      const cuts = values.flatMap((value) => comparisonCuts('=', value));
      if (!negated) return { hasNull: false, cuts };
      return {
        hasNull: predicate.values.length === 0,
        cuts: predicate.values.includes(null) ? [] : [FIRST, ...cuts, LAST],
      };
    }
  }
}

export function combineSets(column: Column, a: ValueSet, b: ValueSet, how: 'and' | 'or'): ValueSet {
  const compare = comparatorFor(column);
  const needed = how === 'and' ? 2 : 1;
  const cuts: Cut[] = [];
  for (let i = 0, j = 0; i < a.cuts.length || j < b.cuts.length; ) {
    const order = j === b.cuts.length ? -1 : i === a.cuts.length ? 1 : compareCuts(compare, a.cuts[i], b.cuts[j]);
    const cut = order <= 0 ? a.cuts[i] : b.cuts[j];
    if (order <= 0) i++;
    if (order >= 0) j++;
    // After an odd number of its cuts, the sweep is inside a set.
    if ((i % 2) + (j % 2) >= needed !== (cuts.length % 2 === 1)) cuts.push(cut);
  }
  return { hasNull: Number(a.hasNull) + Number(b.hasNull) >= needed, cuts };
}
