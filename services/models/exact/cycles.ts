/** Joins the messages that a cycle leaves, by backtracking over their distinct keys. */
import type { Value } from '../../query/values.js';
import type { HeldKey } from './held-table.js';

/** Past this many steps PostgreSQL's hash joins are the better way, and they can be cancelled. */
const MAX_STEPS = 20_000_000;

export interface Factor {
  readonly classes: readonly number[];
  readonly key: HeldKey;
  readonly sums: Float64Array;
}

interface Entry {
  readonly values: readonly number[];
  readonly sum: number;
}

function valuesAt(key: HeldKey, row: number): Value[] {
  return [...(key.prefix ? valuesAt(key.prefix.key, row) : []), key.last.values[key.last.codes[row] - 1]];
}

/** The factor's keys that have rows, found by their values in the classes at `places`. */
function indexOf({ key, sums }: Factor, places: readonly number[], numbers: Map<Value, number>): Map<string, Entry[]> {
  const index = new Map<string, Entry[]>();
  const seen = new Uint8Array(key.size);
  for (const [row, number] of key.ofRow.entries()) {
    if (seen[number] || sums[number] === 0) continue;
    seen[number] = 1;
    const values = valuesAt(key, row).map((value) => numbers.get(value) ?? numbers.set(value, numbers.size).size - 1);
    const name = places.map((place) => values[place]).join();
    if (!index.get(name)?.push({ values, sum: sums[number] })) index.set(name, [{ values, sum: sums[number] }]);
  }
  return index;
}

/** The sum over all joined keys of the product of the factors; undefined when that would take too long. */
export function joinFactors(factors: readonly Factor[]): number | undefined {
  const numbers = new Map<Value, number>();
  const levels = factors.map((factor, at) => {
    const bound = factor.classes.filter((index) => factors.slice(0, at).some(({ classes }) => classes.includes(index)));
    const places = bound.map((index) => factor.classes.indexOf(index));
    return { classes: factor.classes, bound, index: indexOf(factor, places, numbers) };
  });
  const valueOfClass: number[] = [];
  let steps = 0;
  const descend = (depth: number): number => {
    if (depth === levels.length) return 1;
    const { classes, bound, index } = levels[depth];
    let total = 0;
    for (const { values, sum } of index.get(bound.map((each) => valueOfClass[each]).join()) ?? []) {
      if (++steps > MAX_STEPS) break;
      for (let i = 0; i < classes.length; i++) valueOfClass[classes[i]] = values[i];
      total += sum * descend(depth + 1);
    }
    return total;
  };
  const total = descend(0);
  return steps > MAX_STEPS ? undefined : total;
}
