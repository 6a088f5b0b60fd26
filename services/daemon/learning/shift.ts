/** Whether two sets of queries come from different workloads: in their joins, their filtered columns or their bounds. */
import type { Block } from '../../query/block.js';
import type { Predicate } from '../../query/query.js';
import type { Column, Schema } from '../../query/schema.js';
import { describeKey, findColumn } from '../../query/schema.js';
import type { Value } from '../../query/values.js';
import { comparatorFor, parseValue } from '../../query/values.js';

/**
 * Kolmogorov and Smirnov's test finds a gap between two distributions. With this factor, chance passes it once in
 * 100,000 tests, and a workload has hundreds of traits that are tested again and again.
 */
const CRITICAL_FACTOR = 2.5;
/** However sure, a smaller gap is not worth a training. */
const SMALLEST_GAP = 0.2;

const SIDES: Readonly<Record<string, string>> = {
  '<': 'upper bounds',
  '<=': 'upper bounds',
  '>': 'lower bounds',
  '>=': 'lower bounds',
};

/** One thing that queries do, such as giving a column a lower bound. */
interface Trait {
  queries: number;
  column?: Column;
  readonly constants: Value[];
}

function traitsOf(schema: Schema, blocks: readonly Block[]): Map<string, Trait> {
  const traits = new Map<string, Trait>();
  for (const { tables, classes } of blocks) {
    // One constant a query, or the draws would not be independent.
    const own = new Map<string, [Column, Value] | undefined>();
    const nameOf = (at: number, column: string): string =>
      describeKey(schema, { table: tables[at].table, columns: [column] });
    const addFilter = (at: number, filter: Predicate): void => {
      if ('args' in filter) for (const arg of filter.args) addFilter(at, arg);
      else if (filter.kind === 'not') addFilter(at, filter.arg);
      else if (filter.kind === 'compare') {
        const column = findColumn(schema.tables[tables[at].table], filter.column) as Column;
        own.set(`${SIDES[filter.op] ?? 'values'} of ${nameOf(at, filter.column)}`, [
          column,
          parseValue(column, filter.value) as Value,
        ]);
      } else if ('column' in filter) own.set(`filters on ${nameOf(at, filter.column)}`, undefined);
    };
    for (const [at, { filters }] of tables.entries()) for (const filter of filters) addFilter(at, filter);
    for (const { table, column } of classes.flat()) own.set(`joins on ${nameOf(table, column)}`, undefined);
    for (const [name, constant] of own) {
      const trait = traits.get(name) ?? { queries: 0, constants: [] };
      traits.set(name, trait);
      trait.queries++;
      trait.column = constant?.[0];
      if (constant) trait.constants.push(constant[1]);
    }
  }
  return traits;
}

/** The largest distance between the cumulative distributions of two lists of constants. */
function gapBetween(column: Column, before: readonly Value[], after: readonly Value[]): number {
  const compare = comparatorFor(column);
  const steps = [
    ...before.map((value) => ({ value, step: 1 / before.length })),
    ...after.map((value) => ({ value, step: -1 / after.length })),
  ].sort((a, b) => compare(a.value, b.value));
  let [distance, gap] = [0, 0];
  for (const [i, { value, step }] of steps.entries()) {
    distance += step;
    if (i + 1 < steps.length && compare(value, steps[i + 1].value) !== 0) gap = Math.max(gap, Math.abs(distance));
  }
  return gap;
}

const isSure = (gap: number, n: number, m: number): boolean =>
  gap >= Math.max(SMALLEST_GAP, CRITICAL_FACTOR * Math.sqrt(1 / n + 1 / m));

/** What has changed, in words that hold no constant; or undefined. */
export function findShift(schema: Schema, earlier: readonly Block[], later: readonly Block[]): string | undefined {
  const [before, after] = [traitsOf(schema, earlier), traitsOf(schema, later)];
  for (const name of new Set([...before.keys(), ...after.keys()])) {
    const [then, now] = [before.get(name), after.get(name)];
    const growth = (now?.queries ?? 0) / later.length - (then?.queries ?? 0) / earlier.length;
    if (isSure(Math.abs(growth), earlier.length, later.length)) {
      return `${name} have become ${growth > 0 ? 'more' : 'less'} common`;
    }
    if (
      then &&
      now?.column &&
      isSure(gapBetween(now.column, then.constants, now.constants), then.queries, now.queries)
    ) {
      return `the ${name} have moved`;
    }
  }
  return undefined;
}
