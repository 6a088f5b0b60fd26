/** Draws the filters of one table. */

import { HeldTable } from '../../models/exact/held-table.js';
import type { Predicate } from '../../query/query.js';
import { columnsOf } from '../../query/query.js';
import type { TableData } from '../../query/table-data.js';
import { isQuantity } from '../../query/values.js';
import type { Random } from '../../support/random.js';
import { ColumnDraws } from './column-draws.js';

/** Longer text is prose, which queries search and do not compare. */
const LONGEST_CONSTANT = 100;
const TRIES_FOR_ROWS = 4;

export class TableDraws {
  private readonly columns = new Map<string, ColumnDraws>();
  /** The columns that random filters go on, the workload's twice. */
  private choices: ColumnDraws[] = [];
  private readonly sample: HeldTable;
  private readonly passing: Uint32Array;

  /**
   * `examples` are the workload's filters on this table, one list for each time that it appears. With
   * `staysInWorkload`, random filters go only on the columns that those filter, if there are any.
   */
  constructor(
    sample: TableData,
    keys: ReadonlySet<string>,
    private readonly examples: readonly (readonly Predicate[])[],
    staysInWorkload = false,
  ) {
    this.sample = new HeldTable(sample);
    this.passing = new Uint32Array(sample.rows);
    const used = new Set(examples.flat().flatMap(columnsOf));
    const spareKeys: ColumnDraws[] = [];
    for (const [name, data] of sample.columns) {
      if (data.column.type === 'other' || data.values.length === 0) continue;
      const draws = new ColumnDraws(data);
      this.columns.set(name, draws);
      const isProse = !isQuantity(data.column) && data.values.some((value) => `${value}`.length > LONGEST_CONSTANT);
      // A key with few values, such as a year or a team, is also what people filter on.
      const isIdentifier = keys.has(name) && data.values.length > Math.min(200, sample.rows / 4);
      if (used.has(name)) this.choices.push(draws, draws);
      else if (!isProse && !(staysInWorkload && used.size > 0)) (isIdentifier ? spareKeys : this.choices).push(draws);
    }
    if (this.choices.length === 0) this.choices = spareKeys;
  }

  private someColumns(count: number, random: Random): ColumnDraws[] {
    return this.choices.length > 0 ? [...new Set(Array.from({ length: count }, () => random.pick(this.choices)))] : [];
  }

  /** Filters on up to `count` columns, which one sampled row passes. */
  random(count: number, random: Random): Predicate[] {
    const row = random.below(this.sample.data.rows);
    return this.someColumns(count, random).flatMap((column) => column.around(row, random));
  }

  /** Filters like these or like the workload's others, with other constants. */
  like(filters: readonly Predicate[], random: Random): Predicate[] {
    let drawn: Predicate[] = [];
    for (let tries = 0; tries < TRIES_FOR_ROWS; tries++) {
      drawn = (this.examples.length === 0 || random.next() < 0.5 ? filters : random.pick(this.examples))
        .filter(() => random.next() < 0.9)
        .map((filter) => {
          const column = 'column' in filter && random.next() < 0.6 ? this.columns.get(filter.column) : undefined;
          return column?.nudged(filter, random) ?? filter;
        });
      if (random.next() < 0.15) drawn.push(...this.random(1, random));
      if (this.sample.passing(drawn, this.passing).length > 0) break;
    }
    return drawn;
  }

  /** The filters with one column's moved, resized, added or removed. */
  shifted(filters: readonly Predicate[], random: Random): Predicate[] {
    const own = filters.length > 0 && random.next() < 0.6 ? columnsOf(random.pick(filters))[0] : undefined;
    const column = (own !== undefined && this.columns.get(own)) || this.someColumns(1, random)[0];
    if (!column) return [...filters];
    const drawn = column.anywhere(random);
    const rest = filters.filter((filter) => !columnsOf(filter).includes(columnsOf(drawn[0])[0]));
    return own !== undefined && random.next() < 0.15 ? rest : [...rest, ...drawn];
  }
}
