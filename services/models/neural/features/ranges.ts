/** Predicates as ranges on a sample's axes. */
import type { Predicate } from '../../../query/query.js';
import type { Value } from '../../../query/values.js';
import { parseValue } from '../../../query/values.js';
import type { SampledColumn, TableSample } from './sample.js';

/** A member of one of the network's input sets. It caches its index, `element`, in the batch `batchId`. */
export class InputElement {
  batchId = 0;
  element = 0;
}

/** The rows between two cuts. */
export class Range extends InputElement {
  constructor(
    readonly axis: SampledColumn,
    readonly low: number,
    readonly high: number,
  ) {
    super();
  }

  get share(): number {
    return Math.max(0, this.axis.share(this.high) - this.axis.share(this.low));
  }

  get isEverything(): boolean {
    return this.low === 0 && this.high === this.axis.top;
  }
}

export function conjunctsOf(predicates: readonly Predicate[]): Predicate[] {
  return predicates.flatMap((predicate) => (predicate.kind === 'and' ? conjunctsOf(predicate.args) : [predicate]));
}

/** Undefined for a predicate that is not one range. */
export function rangeOf(sample: TableSample, predicate: Predicate): Range | undefined {
  const tested = predicate.kind === 'not' && predicate.arg.kind === 'null' ? predicate.arg : predicate;
  const axis = 'column' in tested ? sample.columns.get(tested.column) : undefined;
  if (!axis) return undefined;
  const { valuesTop, top } = axis;
  if (tested.kind === 'null')
    return tested === predicate ? new Range(axis, valuesTop, top) : new Range(axis, 0, valuesTop);
  if (predicate.kind !== 'compare' || predicate.op === '<>') return undefined;
  const value = parseValue(axis.column, predicate.value) as Value;
  if (predicate.op === '=') return new Range(axis, ...axis.around(value));
  const cut = axis.cut(value, predicate.op === '<=' || predicate.op === '>');
  return predicate.op[0] === '<' ? new Range(axis, 0, cut) : new Range(axis, cut, valuesTop);
}

/** One range for each column. A bound past the last knot is no bound, so that it makes no corner. */
export function mergeRanges(ranges: readonly Range[]): Range[] {
  const merged: Range[] = [];
  for (const axis of new Set(ranges.map((range) => range.axis))) {
    let [low, high] = [0, axis.top];
    for (const range of ranges) {
      if (range.axis === axis) [low, high] = [Math.max(low, range.low), Math.min(high, range.high)];
    }
    if (low <= 1 && high > 1 && high < axis.top) low = 0;
    if (high >= axis.valuesTop - 1 && low < axis.valuesTop - 1) high = axis.hasNulls ? axis.valuesTop : axis.top;
    const range = new Range(axis, low, high);
    if (!range.isEverything) merged.push(range);
  }
  return merged;
}

/** The share of rows that pass, from the axes alone; undefined where they cannot tell. */
export function guessShare(sample: TableSample, predicate: Predicate): number | undefined {
  const range = rangeOf(sample, predicate);
  if (range) return range.share;
  const shareOf = (each: Predicate): number => guessShare(sample, each) ?? Number.NaN;
  const equalTo = (column: string, value: string | null): number =>
    value === null ? 0 : shareOf({ kind: 'compare', column, op: '=', value });
  let share = Number.NaN;
  if (predicate.kind === 'in') {
    share = [...new Set(predicate.values)].reduce((sum, value) => sum + equalTo(predicate.column, value), 0);
  } else if (predicate.kind === 'or') {
    share = predicate.args.reduce((sum, arg) => sum + shareOf(arg), 0);
  } else if (predicate.kind === 'and') {
    share = predicate.args.reduce((product, arg) => product * shareOf(arg), 1);
  }
  return Number.isNaN(share) ? undefined : Math.min(1, share);
}
