/** Draws filters on one column, with constants taken from a sample of its table. */
import type { Comparison, Predicate } from '../../query/query.js';
import type { Column } from '../../query/schema.js';
import type { ColumnData } from '../../query/table-data.js';
import { rankOf } from '../../query/table-data.js';
import type { Value } from '../../query/values.js';
import { formatValue, isQuantity, parseValue } from '../../query/values.js';
import type { Random } from '../../support/random.js';

/** A column with no more values than this is filtered mostly by equality. */
const FEW_VALUES = 12;
const STEPS: Partial<Record<Column['type'], number>> = {
  integer: 1,
  date: 86_400e6,
  timestamp: 1e6,
  timestamptz: 1e6,
  time: 1e6,
};

/** The smallest difference between two constants that a person would write for the column; 0 if there is none. */
export function stepOf(column: Column): number {
  return STEPS[column.type] ?? 0;
}

export function roundToStep(column: Column, value: number): number {
  const step = stepOf(column);
  return step > 0 ? Math.round(value / step) * step : Number(value.toPrecision(7));
}

export function comparison(column: Column, op: Comparison, value: Value): Predicate {
  return { kind: 'compare', column: column.name, op, value: formatValue(column, value) };
}

const at = <T>(items: ArrayLike<T>, share: number): T =>
  items[Math.max(0, Math.min(items.length - 1, Math.floor(share * items.length)))];

export class ColumnDraws {
  private readonly column: Column;
  /** The sample's codes in order, without NULLs. */
  private readonly sortedCodes: Uint32Array;
  private readonly finite: readonly number[];

  /** `data` has at least one value. */
  constructor(private readonly data: ColumnData) {
    this.column = data.column;
    this.sortedCodes = Uint32Array.from(data.codes.filter((code) => code > 0)).sort();
    this.finite = isQuantity(data.column) ? data.values.map(Number).filter(Number.isFinite) : [];
  }

  private valueAtRows(share: number): Value {
    return this.data.values[at(this.sortedCodes, share) - 1];
  }

  /** A map from 0..1 onto the column: evenly by rows, by distinct values, or by distance. */
  private scale(random: Random): (share: number) => Value {
    const choice = random.below(this.finite.length > 1 ? 3 : 2);
    if (choice === 0) return (share) => this.valueAtRows(share);
    if (choice === 1) return (share) => at(this.data.values, share);
    const [low, high] = [at(this.finite, 0), at(this.finite, 1)];
    return (share) => roundToStep(this.column, low * (1 - share) + high * share);
  }

  private among(value: Value, random: Random): Predicate {
    if (random.next() < 0.85) return comparison(this.column, '=', value);
    const others = Array.from({ length: 1 + random.below(3) }, () => random.pick(this.data.values));
    const values = [...new Set([value, ...others])].map((each) => formatValue(this.column, each));
    return { kind: 'in', column: this.column.name, values };
  }

  private prefersEquality(random: Random): boolean {
    return !isQuantity(this.column) || random.next() < (this.data.values.length <= FEW_VALUES ? 0.6 : 0.08);
  }

  /** Filters that the sample's `row` passes, so that filters on several columns leave some rows. */
  around(row: number, random: Random): Predicate[] {
    const code = this.data.codes[row];
    if (code === 0) return random.next() < 0.2 ? [{ kind: 'null', column: this.column.name }] : [];
    const { values } = this.data;
    if (this.prefersEquality(random)) return [this.among(values[code - 1], random)];
    const reach = random.next();
    const low = comparison(this.column, '>=', values[code - 1 - Math.floor(reach * random.next() * code)]);
    const high = comparison(
      this.column,
      '<=',
      values[code - 1 + Math.floor(reach * random.next() * (values.length - code + 1))],
    );
    return random.pick([[low], [high], [low, high]]);
  }

  /** Filters with any centre and any width, whether or not rows lie there. */
  anywhere(random: Random): Predicate[] {
    const valueAt = this.scale(random);
    if (this.prefersEquality(random)) return [comparison(this.column, '=', valueAt(random.next()))];
    if (random.next() < 0.4) return [comparison(this.column, random.pick(['<=', '>=']), valueAt(random.next()))];
    const width = random.next() < 0.5 ? random.next() : 100 ** -random.next();
    const start = random.next() * (1 - width);
    return [comparison(this.column, '>=', valueAt(start)), comparison(this.column, '<=', valueAt(start + width))];
  }

  /** The same kind of filter with other constants; a bound stays near where it was. */
  nudged(filter: Predicate, random: Random): Predicate {
    const anyValue = (): string => formatValue(this.column, this.valueAtRows(random.next()));
    if (filter.kind === 'in') return { ...filter, values: filter.values.map(anyValue) };
    if (filter.kind !== 'compare') return filter;
    if (filter.op === '=' || filter.op === '<>') return { ...filter, value: anyValue() };
    if (!isQuantity(this.column)) return filter;
    const { values } = this.data;
    // In odds, so that a bound far out in a tail moves within that tail.
    const rank = rankOf(this.data, parseValue(this.column, filter.value) as Value, false);
    const odds = ((rank + 0.5) / (values.length - rank + 0.5)) * Math.exp(random.normal());
    return comparison(this.column, filter.op, at(values, odds / (1 + odds)));
  }
}
