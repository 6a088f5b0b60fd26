/**
 * Where a table is joined to itself on a column whose values are all different, each row meets only itself. A model
 * knows few such columns as join keys, so the equality is put on a unique key that it does know.
 */
import type { ColumnRef, Equality, Query } from '../../query/query.js';
import { findColumn } from '../../query/schema.js';
import type { Estimator } from '../estimator.js';
import type { FittedTable, Misfit } from './fit.js';

/** ANALYZE counts distinct values from a sample. */
const LEAST_DISTINCT_SHARE = 0.98;

export function withSelfJoinsOnKeys(
  estimator: Estimator,
  query: Query,
  fits: readonly (FittedTable | Misfit)[],
): Query {
  const names = (join: Equality, { table, column }: ColumnRef): boolean =>
    [join.left, join.right].some((side) => side.table === table && side.column === column);

  function onKey(join: Equality): Equality {
    const { left, right } = join;
    const [fit, other] = [fits[left.table], fits[right.table]];
    if (typeof fit === 'string' || typeof other === 'string' || fit.index !== other.index) return join;
    const { index, table } = fit;
    const isKnown = (column: string): boolean => estimator.judgesJoin(index, column, index, column);
    const isUnique = (findColumn(table, left.column)?.distinct ?? 0) >= LEAST_DISTINCT_SHARE * table.rows;
    // A third table's equality with the column would lose its link to one of the two.
    const isShared = query.joins.some((one) => one !== join && (names(one, left) || names(one, right)));
    if (left.column !== right.column || !isUnique || isShared || isKnown(left.column)) return join;
    const column = table.uniqueKeys.find((key) => key.length === 1 && isKnown(key[0]))?.[0];
    return column === undefined ? join : { ...join, left: { ...left, column }, right: { ...right, column } };
  }

  const joins = query.joins.map(onKey);
  return joins.some((join, i) => join !== query.joins[i]) ? { ...query, joins } : query;
}
