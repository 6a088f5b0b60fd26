/** PostgreSQL's selectivity for clauses that a model does not judge. */
import type { Filter, Predicate } from '../../query/query.js';
import type { Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';

/** PostgreSQL's defaults (selfuncs.h), for queries that come without its estimates. */
export const DEFAULT_EQUALITY = 0.005;
export const DEFAULT_INEQUALITY = 1 / 3;
export const DEFAULT_DISTINCT = 200;
const DEFAULT_UNKNOWN = 0.5;

function defaultSelectivity(table: Table, predicate: Predicate): number {
  const oneValue = (name: string): number => 1 / (findColumn(table, name)?.distinct ?? DEFAULT_DISTINCT);
  switch (predicate.kind) {
    case 'compare':
    case 'columns': {
      const equal = predicate.kind === 'compare' ? oneValue(predicate.column) : DEFAULT_EQUALITY;
      return predicate.op === '=' ? equal : predicate.op === '<>' ? 1 - equal : DEFAULT_INEQUALITY;
    }
    case 'in':
      return Math.min(1, predicate.values.length * oneValue(predicate.column));
    case 'null':
    case 'like':
      return DEFAULT_EQUALITY;
    case 'and':
      return predicate.args.reduce((all, arg) => all * defaultSelectivity(table, arg), 1);
    case 'or':
      return 1 - predicate.args.reduce((none, arg) => none * (1 - defaultSelectivity(table, arg)), 1);
    case 'not':
      return 1 - defaultSelectivity(table, predicate.arg);
    case 'constant':
      return predicate.value ? 1 : 0;
    case 'opaque':
      return DEFAULT_UNKNOWN;
  }
}

/** Filters multiply, but a column's lower and upper bound make one range, as in clauselist_selectivity. */
export function selectivityOf(table: Table, filters: readonly Filter[]): number {
  let product = 1;
  const ranges = new Map<string, { above: number; below: number }>();
  for (const { predicate, selectivity = defaultSelectivity(table, predicate) } of filters) {
    if (predicate.kind !== 'compare' || predicate.op === '=' || predicate.op === '<>') product *= selectivity;
    else {
      const range = ranges.get(predicate.column) ?? { above: 1, below: 1 };
      const side = predicate.op[0] === '>' ? 'above' : 'below';
      ranges.set(predicate.column, { ...range, [side]: Math.min(range[side], selectivity) });
    }
  }
  for (const { above, below } of ranges.values()) {
    const overlap = above + below - 1;
    // Both bounds leave out the NULLs, so a sum well under 1 means only that the two cannot be combined.
    product *= overlap > 0 ? overlap : overlap < -0.01 ? DEFAULT_EQUALITY : 1e-10;
  }
  return product;
}
