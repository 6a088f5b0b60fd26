import type { ColumnData } from '../../../query/table-data.js';
import { rankOf } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';

/** `rankOf` for one sorted list. Plain numbers are searched in one block of memory, which saves most cache misses. */
export class Ranker {
  private readonly numbers?: Float64Array;

  constructor(private readonly sorted: Pick<ColumnData, 'column' | 'values'>) {
    const isPlain = sorted.values.every((value) => typeof value === 'number' && !Number.isNaN(value));
    this.numbers = isPlain ? new Float64Array(sorted.values as number[]) : undefined;
  }

  rankOf(value: Value, inclusive: boolean): number {
    const { numbers } = this;
    if (!numbers || typeof value !== 'number' || Number.isNaN(value)) return rankOf(this.sorted, value, inclusive);
    let low = 0;
    for (let high = numbers.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (inclusive ? numbers[middle] <= value : numbers[middle] < value) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
