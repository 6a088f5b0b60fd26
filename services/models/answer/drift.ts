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
}

function isPlain(predicate: Predicate): boolean {
  if (predicate.kind === 'not') return isPlain(predicate.arg);
  if (predicate.kind === 'and' || predicate.kind === 'or') return predicate.args.every(isPlain);
  return predicate.kind === 'compare' || predicate.kind === 'in' || predicate.kind === 'null';
}

function isMeasured({ predicate, selectivity }: Filter): boolean {
  const isDefault = (guess: number): boolean => Math.abs((selectivity ?? guess) - guess) < 1e-6;
  return isPlain(predicate) && ![DEFAULT_EQUALITY, 1 - DEFAULT_EQUALITY, DEFAULT_INEQUALITY].some(isDefault);
}

function groupFilters({ table, change }: FittedTable, ref: TableRef, judged: JudgedFilters): Group[] {
  const byColumns = new Map<string, Filter[]>();
  for (const filter of judged.filters) {
    const columns = [...new Set(columnsOf(filter.predicate))].join('\0');
    if (columns && filter.selectivity !== undefined)
      byColumns.set(columns, [...(byColumns.get(columns) ?? []), filter]);
  }
  const groups = [...byColumns].map(([columns, filters]) => ({
    filters,
    selectivity: selectivityOf(table, filters),
    isMeasured: !columns.includes('\0') && filters.every(isMeasured),
  }));
  if (ref.rows === undefined || ref.tuples === undefined || groups.length === 0) return groups;

  // Autovacuum never analyzes a parent, so its selectivities can be old while `rows` comes from its partitions.
  const product = groups.reduce((rows, { selectivity }) => rows * selectivity, ref.tuples * judged.factor);
  const isPruned = Boolean(ref.pruned?.length);
  if (!isPruned && Math.abs(Math.log(Math.max(1, product) / ref.rows)) < Math.log(TOLERANCE)) return groups;
  const selectivity =
    ref.rows / (judged.factor || 1) / ((table.rows * change.rowsNow) / (change.rowsThen || table.rows));
  const isOneColumn = groups.length === 1 && !byColumns.keys().next().value?.includes('\0');
  const isPlainColumn =
    isOneColumn && judged.factor === 1 && judged.filters.every(({ predicate }) => isPlain(predicate));
  return [{ filters: judged.filters, selectivity, isMeasured: isPlainColumn }];
}

export function correctForDrift(
  estimator: Estimator,
  fitted: FittedTable,
  ref: TableRef,
  judged: JudgedFilters,
): JudgedFilters {
  const { index, table, growth, change } = fitted;
  const size = table.rows * growth;
  let { filters, factor } = judged;
  let [newShare, goneShare, isContradicted] = [0, 0, false];
  for (const group of groupFilters(fitted, ref, judged)) {
    const predicates = group.filters.map((filter) => filter.predicate);
    const trained = Math.max(
      0,
      estimator.open({ tables: [{ table: index, filters: predicates }], classes: [] }).rows(1),
    );
    if (Number.isNaN(trained)) continue;
    const [expected, planned] = [trained * growth, group.selectivity * size];
    const isClear = group.isMeasured && change.isAnalyzed && Math.abs(planned - expected) > STATISTICS_NOISE * size;

    // PostgreSQL is believed as far as the changed rows could have moved the count.
    const least = change.isAnalyzed ? trained - change.removed : expected;
    let target = Math.min(
      Math.max(planned, Math.min(least, expected)),
      Math.max(trained + possiblyAdded(change), expected),
    );
    if (isClear && change.isUncertain && ratio(planned, expected) > CONTRADICTION) {
      isContradicted ||= ratio(planned, target) > TOLERANCE;
      target = planned;
    }
    if (!isClear && trained >= 1) target = Math.min(Math.max(expected, target / TOLERANCE), target * TOLERANCE);
    if (target === expected) continue;

    if (trained < 1 || target > expected * MOSTLY_NEW) {
      filters = filters.filter((filter) => !group.filters.includes(filter));
      factor *= target / size;
    } else factor *= target / expected;
    if (isClear || trained < 1) {
      newShare = Math.max(newShare, 1 - trained / Math.max(target, 1));
      goneShare = Math.max(goneShare, 1 - target / Math.max(trained, 1));
    }
  }
  return { filters, factor, newShare, goneShare, isContradicted };
}

function ratio(a: number, b: number): number {
  return Math.max(a, b, 1) / Math.max(1, Math.min(a, b));
}
