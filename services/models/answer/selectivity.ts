/** PostgreSQL's selectivity for clauses that a model does not judge. */
import type { Filter, Predicate } from '../../query/query.js';
import type { Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';

/** PostgreSQL's defaults (selfuncs.h), for queries that come without its estimates. */
export const DEFAULT_EQUALITY = 0.005;
export const DEFAULT_INEQUALITY = 1 / 3;
export const DEFAULT_DISTINCT = 200;
const DEFAULT_RANGE = 0.005;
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

/** The planner's selectivities multiply as they come. Of the defaults, a column's two bounds make one range. */
export function selectivityOf(table: Table, filters: readonly Filter[]): number {
  let product = 1;
  const bounds = new Map<string, Set<string>>();
  for (const { predicate, selectivity } of filters) {
    if (selectivity === undefined && predicate.kind === 'compare' && predicate.op !== '=' && predicate.op !== '<>') {
      bounds.set(predicate.column, (bounds.get(predicate.column) ?? new Set<string>()).add(predicate.op[0]));
    } else product *= selectivity ?? defaultSelectivity(table, predicate);
  }
  for (const sides of bounds.values()) product *= sides.size === 2 ? DEFAULT_RANGE : DEFAULT_INEQUALITY;
  return product;
}
