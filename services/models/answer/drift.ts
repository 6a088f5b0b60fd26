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

function isMeasured({ selectivity }: Filter): boolean {
  const isDefault = (guess: number): boolean => Math.abs((selectivity ?? guess) - guess) < 1e-6;
  return !isDefault(DEFAULT_EQUALITY) && !isDefault(DEFAULT_INEQUALITY);
}

/** Each column's comparisons with constants, where PostgreSQL has statistics for them. */
function measuredByColumn(filters: readonly Filter[]): Filter[][] {
  const groups = new Map<string, Filter[]>();
  for (const filter of filters) {
    const { predicate } = filter;
    if (predicate.kind === 'compare' || predicate.kind === 'in') {
      groups.set(predicate.column, [...(groups.get(predicate.column) ?? []), filter]);
    }
  }
  return [...groups.values()].filter((group) => group.every(isMeasured));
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
  for (const group of measuredByColumn(filters)) {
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
