/** Corrects a changed table's filters by PostgreSQL's newer one-column statistics, and keeps the learned correlations. */
import type { Filter, Predicate, TableRef } from '../../query/query.js';
import { columnsOf } from '../../query/query.js';
import type { Estimator } from '../estimator.js';
import { possiblyAdded } from './changed-rows.js';
import type { FittedTable } from './fit.js';
import { DEFAULT_EQUALITY, DEFAULT_INEQUALITY, selectivityOf } from './selectivity.js';

/** PostgreSQL's one-column estimates are good to about this share of the table. */
const STATISTICS_NOISE = 0.02;
/** Within that noise, either side may be right, so the model is only brought within this factor of PostgreSQL. */
const TOLERANCE = 1.5;
/** Beyond the noise and this factor, the statistics prove a change that nothing else has shown. */
const CONTRADICTION = 2;
/** Past this ratio, the trained rows that pass say little about those that pass now. */
const MOSTLY_NEW = 4;

export interface JudgedFilters {
  /** What the estimator is asked. */
  readonly filters: readonly Filter[];
  /** What its answer is multiplied by. */
  readonly factor: number;
  /** The share of the passing rows that the statistics show to be new, and of the trained ones to be gone. */
  readonly newShare?: number;
  readonly goneShare?: number;
  /** The statistics show more change than the rest of the evidence. */
  readonly isContradicted?: boolean;
}

/** Filters for which PostgreSQL has one selectivity. */
interface Group {
  readonly filters: readonly Filter[];
  readonly selectivity: number;
  /** The selectivity is read off one column's statistics, with no guess or independence assumed. */
  readonly isMeasured: boolean;
  /** The selectivity is rougher than that, and is believed only where it is the higher. */
  readonly isRough?: boolean;
}

function isPlain(predicate: Predicate): boolean {
  if (predicate.kind === 'not') return isPlain(predicate.arg);
  if (predicate.kind === 'and' || predicate.kind === 'or') return predicate.args.every(isPlain);
  return predicate.kind === 'compare' || predicate.kind === 'in' || predicate.kind === 'null';
}

function hasPattern(predicate: Predicate): boolean {
  if (predicate.kind === 'not') return hasPattern(predicate.arg);
  return predicate.kind === 'and' || predicate.kind === 'or'
    ? predicate.args.some(hasPattern)
    : predicate.kind === 'like';
}

function isMeasured({ predicate, selectivity }: Filter): boolean {
  const isDefault = (guess: number): boolean => Math.abs((selectivity ?? guess) - guess) < 1e-6;
  return isPlain(predicate) && ![DEFAULT_EQUALITY, 1 - DEFAULT_EQUALITY, DEFAULT_INEQUALITY].some(isDefault);
}

function groupByColumns({ table }: FittedTable, filters: readonly Filter[]): Group[] {
  const byColumns = new Map<string, Filter[]>();
  for (const filter of filters) {
    const columns = [...new Set(columnsOf(filter.predicate))].join('\0');
    if (!columns || filter.selectivity === undefined) continue;
    byColumns.set(columns, [...(byColumns.get(columns) ?? []), filter]);
  }
  return [...byColumns].map(([columns, members]) => ({
    filters: members,
    selectivity: selectivityOf(table, members),
    isMeasured: !columns.includes('\0') && members.every(isMeasured),
    isRough: members.some(({ predicate }) => hasPattern(predicate)),
  }));
}

/**
 * Autovacuum never analyzes a partitioned table, so its selectivities can be old or mere defaults, while its `rows`
 * come from its partitions' statistics. Where the two disagree, only `rows` is evidence, for all the filters at once.
 */
function groupFilters(fitted: FittedTable, ref: TableRef, { filters, factor }: JudgedFilters): Group[] {
  const groups = groupByColumns(fitted, filters);
  if (ref.rows === undefined || ref.tuples === undefined || groups.length === 0) return groups;
  const product = groups.reduce((rows, { selectivity }) => rows * selectivity, ref.tuples * factor);
  const agrees = ratio(product, ref.rows) < TOLERANCE;
  if (agrees && !ref.pruned?.length) return groups;

  const selectivity = ref.rows / (factor || 1) / (fitted.table.rows * fitted.growth);
  const isPlainTable = factor === 1 && filters.every(({ predicate }) => isPlain(predicate));
  const isOneColumn = new Set(filters.flatMap(({ predicate }) => columnsOf(predicate))).size === 1;
  return [{ filters, selectivity, isMeasured: isPlainTable && isOneColumn, isRough: !agrees && ref.rows > product }];
}

function trainedRows(estimator: Estimator, { index }: FittedTable, { filters }: Group): number {
  const predicates = filters.map((filter) => filter.predicate);
  return Math.max(0, estimator.open({ tables: [{ table: index, filters: predicates }], classes: [] }).rows(1));
}

export function correctForDrift(
  estimator: Estimator,
  fitted: FittedTable,
  ref: TableRef,
  judged: JudgedFilters,
): JudgedFilters {
  const { table, growth, change } = fitted;
  const size = table.rows * growth;
  let { filters, factor } = judged;
  let [newShare, goneShare, isContradicted] = [0, 0, false];
  for (const group of groupFilters(fitted, ref, judged)) {
    const trained = trainedRows(estimator, fitted, group);
    if (Number.isNaN(trained)) continue;
    const [expected, planned] = [trained * growth, group.selectivity * size];
    const isEvidence = change.isAnalyzed && (group.isMeasured || (group.isRough && planned > expected));
    const isClear = isEvidence && Math.abs(planned - expected) > STATISTICS_NOISE * size;

    // PostgreSQL is believed as far as the changed rows could have moved the count.
    const least = change.isAnalyzed ? Math.min(expected, trained - change.removed) : expected;
    let target = clamp(planned, least, Math.max(expected, trained + possiblyAdded(change)));
    if (isClear && change.isUncertain && ratio(planned, expected) > CONTRADICTION) {
      isContradicted ||= group.isMeasured && ratio(planned, target) > TOLERANCE;
      target = planned;
    }
    if (!isClear && trained >= 1) target = clamp(expected, target / TOLERANCE, target * TOLERANCE);
    if (target === expected) continue;

    if (trained < 1 || target > expected * MOSTLY_NEW) {
      filters = filters.filter((filter) => !group.filters.includes(filter));
      factor *= target / size;
    } else factor *= target / expected;
    if (isClear || trained < 1) {
      newShare = Math.max(newShare, 1 - trained / Math.max(target, 1));
      goneShare = Math.max(goneShare, 1 - Math.max(target, 1) / Math.max(trained, 1));
    }
  }
  return { filters, factor, newShare, goneShare, isContradicted };
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}

function ratio(a: number, b: number): number {
  return Math.max(a, b, 1) / Math.max(1, Math.min(a, b));
}
