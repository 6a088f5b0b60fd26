/** Filters rearranged for evaluation: NOT pushed to the leaves, and each column's comparisons merged. */
import type { Predicate } from '../../../query/query.js';
import type { Column } from '../../../query/schema.js';
import type { ValueSet } from './value-set.js';
import { combineSets, valueSetOf } from './value-set.js';

/** True where all its parts are. */
export interface Conjunction {
  readonly sets: Map<Column, ValueSet>;
  /** Predicates that only a row's own values can decide. */
  readonly tests: Predicate[];
  /** Each is an OR. */
  readonly choices: Conjunction[][];
}

type ColumnFinder = (name: string) => Column;

const empty = (): Conjunction => ({ sets: new Map(), tests: [], choices: [] });

function addSet(into: Conjunction, column: Column, set: ValueSet, how: 'and' | 'or'): void {
  const earlier = into.sets.get(column);
  into.sets.set(column, earlier ? combineSets(column, earlier, set, how) : set);
}

function addChoice(into: Conjunction, options: readonly Conjunction[]): void {
  const [unions, others] = [empty(), [] as Conjunction[]];
  for (const option of options) {
    if (option.sets.size !== 1 || option.tests.length + option.choices.length > 0) others.push(option);
    else for (const [column, set] of option.sets) addSet(unions, column, set, 'or');
  }
  if (others.length === 0 && unions.sets.size === 1) {
    for (const [column, set] of unions.sets) addSet(into, column, set, 'and');
  } else into.choices.push([...[...unions.sets].map((entry) => ({ ...empty(), sets: new Map([entry]) })), ...others]);
}

function add(into: Conjunction, predicate: Predicate, negated: boolean, find: ColumnFinder): Conjunction {
  switch (predicate.kind) {
    case 'compare':
    case 'in':
    case 'null': {
      const column = find(predicate.column);
      addSet(into, column, valueSetOf(column, predicate, negated), 'and');
      return into;
    }
    case 'not':
      return add(into, predicate.arg, !negated, find);
    case 'and':
    case 'or':
      if ((predicate.kind === 'and') !== negated) for (const arg of predicate.args) add(into, arg, negated, find);
      else {
        const options = predicate.args.map((arg) => add(empty(), arg, negated, find));
        addChoice(into, options);
      }
      return into;
    default:
      into.tests.push(negated ? { kind: 'not', arg: predicate } : predicate);
      return into;
  }
}

export function conjunctionOf(filters: readonly Predicate[], find: ColumnFinder): Conjunction {
  return add(empty(), { kind: 'and', args: filters }, false, find);
}
