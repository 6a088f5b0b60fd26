/** Finds join keys that have piled up or spread out, where training recorded no skew to compare with. */
import type { ColumnRef, Query } from '../../query/query.js';
import { findColumn } from '../../query/schema.js';
import type { Estimator } from '../estimator.js';
import type { FittedTable } from './fit.js';

/** PostgreSQL is seldom wrong by this factor on a join without filters, since it knows the heavy keys. */
const MOVED_RATIO = 3;

/** The selectivity at training of each pair of columns that was asked about. The schema bounds their number. */
const trainedSelectivities = new WeakMap<Estimator, Map<string, number>>();

function trainedSelectivity(estimator: Estimator, sides: readonly FittedTable[], columns: readonly string[]): number {
  const [a, b] = sides;
  const known = trainedSelectivities.get(estimator) ?? new Map<string, number>();
  trainedSelectivities.set(estimator, known);
  const key = [a.index, b.index, ...columns].join('\0');
  let selectivity = known.get(key);
  if (selectivity === undefined) {
    const block = estimator.open({
      tables: sides.map(({ index }) => ({ table: index, filters: [] })),
      classes: [columns.map((column, table) => ({ table, column }))],
    });
    selectivity = Math.max(block.rows(3), 1) / (a.table.rows * b.table.rows);
    known.set(key, selectivity);
  }
  return selectivity;
}

/** The tables, with the columns of each such join added to their `movedKeys`. */
export function markMovedKeys(
  estimator: Estimator,
  query: Query,
  tables: readonly FittedTable[],
): readonly FittedTable[] {
  const isSuspect = ({ table, column }: ColumnRef): boolean => {
    const { change, table: trained } = tables[table];
    const isComparable = trained.state && query.tables[table].storage?.length;
    const isUnique = trained.uniqueKeys.some((key) => key.length === 1 && key[0] === column);
    return change.isAnalyzed && (change.isUncertain || change.added > 0) && !isComparable && !isUnique;
  };
  let result = tables;
  for (const { left, right, selectivity = 1 } of query.joins) {
    if (selectivity === 1 || !(isSuspect(left) || isSuspect(right))) continue;
    const [a, b] = [tables[left.table], tables[right.table]];
    if (!findColumn(a.table, left.column) || !findColumn(b.table, right.column)) continue;
    if (!estimator.judgesJoin(a.index, left.column, b.index, right.column)) continue;
    const trained = trainedSelectivity(estimator, [a, b], [left.column, right.column]);
    const hasPiledUp = selectivity * Math.min(1, a.growth, b.growth) > trained * MOVED_RATIO;
    const hasSpread = selectivity * Math.max(1, a.growth, b.growth) < trained / MOVED_RATIO;
    if (!hasPiledUp && !hasSpread) continue;
    for (const { table, column } of [left, right].filter(isSuspect)) {
      result = result.with(table, { ...result[table], movedKeys: [...result[table].movedKeys, column] });
    }
  }
  return result;
}
