/** Builds a column's cells from a large uniform pool of its rows and from the weighted sample. */
import type { ColumnData } from '../../../query/table-data.js';
import { countCodes } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { comparatorFor } from '../../../query/values.js';
import type { Histogram } from '../synopsis.js';

const SAMPLED_ROWS_PER_CELL = 64;
const MOST_RANGES = 256;

export interface CountedHistogram extends Histogram {
  /** The table's rows in each cell, after those that are NULL. */
  readonly rows: readonly number[];
}

interface Cell {
  readonly low: Value;
  high: Value;
  values: number;
  sampled: number;
  /** Of the pool: rows, distinct values, and values with one row. */
  pooled: number;
  seen: number;
  seenOnce: number;
}

/** Visits, in order, each value of either column with its rows in both. */
function forEachValue(
  pool: ColumnData,
  sample: ColumnData,
  visit: (value: Value, pooled: number, sampled: number) => void,
): void {
  const compare = comparatorFor(pool.column);
  const [inPool, inSample] = [countCodes(pool), countCodes(sample)];
  for (let p = 0, s = 0; p < pool.values.length || s < sample.values.length; ) {
    const order =
      s === sample.values.length ? -1 : p === pool.values.length ? 1 : compare(pool.values[p], sample.values[s]);
    visit(order <= 0 ? pool.values[p] : sample.values[s], order <= 0 ? inPool[++p] : 0, order >= 0 ? inSample[++s] : 0);
  }
}

/** The distinct values in all the rows, from a `share` of them: Haas and Stokes's estimator, which ANALYZE also uses. */
export function distinctFromSample(rows: number, seen: number, seenOnce: number, share: number): number {
  return (rows * seen) / (rows - seenOnce + seenOnce * share || 1);
}

function distinctIn({ values, pooled, seen, seenOnce }: Cell, poolShare: number): number {
  return values === 1 ? 1 : Math.max(values, Math.round(distinctFromSample(pooled, seen, seenOnce, poolShare)));
}

/** The pooled rows above which a value gets a cell of its own. A column of few values gives one to each. */
function commonAbove(pool: ColumnData, ranges: number, poolShare: number): number {
  const repeated = countCodes(pool)
    .subarray(1)
    .filter((count) => count > 1);
  if (pool.values.length <= 2 * Math.min(ranges, repeated.length)) return -1;
  // In a sample, some values of any column come up more often by chance alone.
  const mean = pool.codes.length / pool.values.length;
  const chance = poolShare < 1 ? mean + 4 * Math.sqrt(mean) : 0;
  return Math.max(2, chance, repeated.sort().at(-1 - ranges) ?? 0);
}

/** A range closes once it is full of either kind of row, so cells are finer where the sample is denser. */
function cut(pool: ColumnData, sample: ColumnData, poolShare: number): Cell[] {
  const ranges = Math.min(MOST_RANGES, Math.ceil(sample.codes.length / SAMPLED_ROWS_PER_CELL));
  const common = commonAbove(pool, ranges, poolShare);
  const cells: Cell[] = [];
  let isOpen = false;
  forEachValue(pool, sample, (value, pooled, sampled) => {
    const standsAlone = pooled > common || (typeof value === 'number' && !Number.isFinite(value));
    if (standsAlone || !isOpen)
      cells.push({ low: value, high: value, values: 0, sampled: 0, pooled: 0, seen: 0, seenOnce: 0 });
    const cell = cells[cells.length - 1];
    cell.high = value;
    cell.values++;
    cell.sampled += sampled;
    cell.pooled += pooled;
    cell.seen += Number(pooled > 0);
    cell.seenOnce += Number(pooled === 1);
    isOpen = !standsAlone && cell.pooled * ranges < pool.codes.length && cell.sampled * ranges < sample.codes.length;
  });
  return cells;
}

export function buildHistogram(pool: ColumnData, sample: ColumnData, tableRows: number): CountedHistogram {
  const poolShare = Math.max(1, pool.codes.length) / tableRows;
  const cells = cut(pool, sample, poolShare);
  return {
    lows: cells.map((cell) => cell.low),
    highs: cells.map((cell) => cell.high),
    distinct: cells.map((cell) => distinctIn(cell, poolShare)),
    rows: [countCodes(pool)[0], ...cells.map((cell) => cell.pooled)].map((rows) => rows / poolShare),
  };
}
