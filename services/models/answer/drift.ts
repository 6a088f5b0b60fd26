/** Corrects a table's filters for the data that arrived after training, from PostgreSQL's newer statistics. */
import type { Filter, Predicate } from '../../query/query.js';
import { findColumn } from '../../query/schema.js';
import { isQuantity } from '../../query/values.js';
import type { Estimator } from '../estimator.js';
import type { FittedTable } from './fit.js';
import { DEFAULT_EQUALITY, DEFAULT_INEQUALITY, selectivityOf } from './selectivity.js';

/** PostgreSQL's one-column estimates are good to about this share of the table. */
const STATISTICS_NOISE = 0.02;
/** Past this ratio, the trained rows that pass say little about those that pass now. */
const MOSTLY_NEW = 4;

export interface JudgedFilters {
  /** What the estimator is asked. */
  readonly filters: readonly Filter[];
  /** What its answer is multiplied by. */
  readonly factor: number;
}

function byColumn(filters: readonly Filter[]): Map<string, Filter[]> {
  const groups = new Map<string, Filter[]>();
  for (const filter of filters) {
    const { predicate, selectivity } = filter;
    const isMeasured =
      selectivity !== undefined && selectivity !== DEFAULT_EQUALITY && selectivity !== DEFAULT_INEQUALITY;
    if (isMeasured && (predicate.kind === 'compare' || predicate.kind === 'in')) {
      groups.set(predicate.column, [...(groups.get(predicate.column) ?? []), filter]);
    }
  }
  return groups;
}

export function correctForDrift(estimator: Estimator, fitted: FittedTable, judged: JudgedFilters): JudgedFilters {
  const { index, table, growth } = fitted;
  const trainedRows = (filters: readonly Predicate[]): number =>
    estimator.open({ tables: [{ table: index, filters }], classes: [] }).rows(1);
  const isPastNewest = ({ predicate }: Filter): boolean => {
    if (predicate.kind !== 'compare' || predicate.op[0] === '<') return false;
    const column = findColumn(table, predicate.column);
    const fromHere: Predicate = predicate.op === '=' ? { ...predicate, op: '>=' } : predicate;
    return !!column && isQuantity(column) && estimator.judgesFilter(index, fromHere) && trainedRows([fromHere]) < 1;
  };

  let { filters, factor } = judged;
  for (const group of byColumn(filters).values()) {
    const rowsThen = trainedRows(group.map((filter) => filter.predicate));
    const [then, now] = [rowsThen / table.rows, selectivityOf(table, group)];
    const hasMoved = growth !== 1 && Math.abs(now - then) > STATISTICS_NOISE;
    const wasEmpty = rowsThen < 1 && (growth > 1 || group.some(isPastNewest));
    if (wasEmpty || (hasMoved && now > then * MOSTLY_NEW)) {
      filters = filters.filter((filter) => !group.includes(filter));
      factor *= now;
    } else if (hasMoved) factor *= now / then;
  }
  return { filters, factor };
}
