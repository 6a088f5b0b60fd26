/** A table's filters as a region: for each filtered column, a list of disjoint ranges on its axis. */
import type { Predicate } from '../../query/query.js';
import { columnsOf } from '../../query/query.js';
import type { Axis } from '../neural/features/axis.js';
import { conjunctsOf, rangeOf } from '../neural/features/ranges.js';
import type { TableSample } from '../neural/features/sample.js';

/** Rising pairs of low and high. */
export type Ranges = readonly number[];

export interface Side {
  /** An index into the table's axes. */
  readonly axis: number;
  readonly ranges: Ranges;
}

export type Region = readonly Side[];

function intersection(a: Ranges, b: Ranges): Ranges {
  const shared: number[] = [];
  for (let i = 0, j = 0; i < a.length && j < b.length; ) {
    const [low, high] = [Math.max(a[i], b[j]), Math.min(a[i + 1], b[j + 1])];
    if (low < high) shared.push(low, high);
    if (a[i + 1] < b[j + 1]) i += 2;
    else j += 2;
  }
  return shared;
}

function complement(ranges: Ranges, top: number): Ranges {
  return intersection([0, ...ranges, Infinity], [0, top]);
}

function union(all: readonly Ranges[]): Ranges {
  const pairs = all.flatMap((ranges) => ranges.flatMap((low, i) => (i % 2 === 0 ? [[low, ranges[i + 1]]] : [])));
  const merged: number[] = [];
  for (const [low, high] of pairs.sort((a, b) => a[0] - b[0])) {
    if (merged.length > 0 && low <= merged[merged.length - 1]) merged.push(Math.max(merged.pop() as number, high));
    else merged.push(low, high);
  }
  return merged;
}

function rangesOf(sample: TableSample, axis: Axis, predicate: Predicate): Ranges | undefined {
  const range = rangeOf(sample, predicate);
  if (range) return range.low < range.high ? [range.low, range.high] : [];
  const ofAll = (args: readonly Predicate[], combine: (all: Ranges[]) => Ranges): Ranges | undefined => {
    const all = args.map((arg) => rangesOf(sample, axis, arg));
    return all.includes(undefined) ? undefined : combine(all as Ranges[]);
  };
  const otherValues = ([ranges]: Ranges[]): Ranges => complement(ranges, axis.valuesTop);
  switch (predicate.kind) {
    case 'compare':
      return ofAll([{ ...predicate, op: '=' }], otherValues);
    case 'in': {
      const { column, values } = predicate;
      return ofAll(
        values.flatMap((value) => (value === null ? [] : [{ kind: 'compare', column, op: '=', value }])),
        union,
      );
    }
    case 'or':
      return ofAll(predicate.args, union);
    case 'and':
      return ofAll(predicate.args, (all) => all.reduce(intersection, [0, axis.top]));
    case 'not':
      return isUnknownOnlyForNull(predicate.arg) ? ofAll([predicate.arg], otherValues) : undefined;
    default:
      return undefined;
  }
}

/** Only then is its negation true for just the other values. */
function isUnknownOnlyForNull(predicate: Predicate): boolean {
  if ('args' in predicate) return predicate.args.length > 0 && predicate.args.every(isUnknownOnlyForNull);
  if (predicate.kind === 'in') return predicate.values.length > 0 && !predicate.values.includes(null);
  return predicate.kind === 'compare';
}

/** Undefined when a filter is not a set of ranges on one of the sample's columns. */
export function regionOf(sample: TableSample, filters: readonly Predicate[]): Region | undefined {
  const axes = [...sample.columns.values()];
  const sides = new Map<number, Ranges>();
  for (const filter of conjunctsOf(filters)) {
    const names = new Set(columnsOf(filter));
    const axis = names.size === 1 ? axes.findIndex(({ column }) => names.has(column.name)) : -1;
    const ranges = axis < 0 ? undefined : rangesOf(sample, axes[axis], filter);
    if (!ranges) return undefined;
    sides.set(axis, intersection(ranges, sides.get(axis) ?? ranges));
  }
  return [...sides].map(([axis, ranges]) => ({ axis, ranges }));
}

/** How many values lie below the cut, with NULL as the last of them. */
export function valuesBelow(axis: Axis, cut: number): number {
  return cut >= axis.top ? axis.values.length + Number(axis.hasNulls) : cut >> 1;
}

/** The region with each cut replaced by its place on another scale. */
export function rescaled(region: Region, placeOf: (axis: number, cut: number) => number): Region {
  return region.map(({ axis, ranges }) => ({ axis, ranges: ranges.map((cut) => placeOf(axis, cut)) }));
}
