/** Builds a column's cells from a large uniform pool of its rows and from the weighted sample. */
import type { ColumnData } from '../../../query/table-data.js';
import { countCodes } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { comparatorFor } from '../../../query/values.js';
import type { Histogram } from '../synopsis.js';

const SAMPLED_ROWS_PER_CELL = Number(process.env.X_CELL ?? 64);
const MOST_RANGES = 256;

export interface CountedHistogram extends Histogram {
  /** The table's rows in each cell, after those that are NULL. */
  readonly rows: readonly number[];
}

interface Tally {
  readonly value: Value;
  readonly pooled: number;
  readonly sampled: number;
}

function merged(pool: ColumnData, sample: ColumnData): Tally[] {
  const compare = comparatorFor(pool.column);
  const [inPool, inSample] = [countCodes(pool), countCodes(sample)];
  const tallies: Tally[] = [];
  for (let p = 0, s = 0; p < pool.values.length || s < sample.values.length; ) {
    const order =
      s === sample.values.length ? -1 : p === pool.values.length ? 1 : compare(pool.values[p], sample.values[s]);
    const value = order <= 0 ? pool.values[p] : sample.values[s];
    tallies.push({ value, pooled: order <= 0 ? inPool[++p] : 0, sampled: order >= 0 ? inSample[++s] : 0 });
  }
  return tallies;
}

/** Haas and Stokes's estimator, which ANALYZE also uses. */
function distinctIn(tallies: readonly Tally[], poolShare: number): number {
  const rows = tallies.reduce((sum, { pooled }) => sum + pooled, 0);
  const seen = tallies.filter(({ pooled }) => pooled > 0).length;
  const once = tallies.filter(({ pooled }) => pooled === 1).length;
  return tallies.length === 1
    ? 1
    : Math.max(tallies.length, Math.round((rows * seen) / (rows - once + once * poolShare || 1)));
}

/** A range closes once it is full of either kind of row, so cells are finer where the sample is denser. */
function cut(tallies: readonly Tally[], poolRows: number, sampleRows: number): Tally[][] {
  const ranges = Math.min(MOST_RANGES, Math.ceil(sampleRows / SAMPLED_ROWS_PER_CELL));
  const repeated = tallies.filter(({ pooled }) => pooled > 1);
  if (tallies.length <= 2 * ranges && repeated.length * 2 >= tallies.length) return tallies.map((tally) => [tally]);
  const counts = Float64Array.from(repeated, ({ pooled }) => -pooled).sort();
  const common = Math.max(2, -(counts[ranges] ?? 0));

  const cells: Tally[][] = [];
  let [pooled, sampled] = [Infinity, 0];
  for (const tally of tallies) {
    const standsAlone = tally.pooled > common || (typeof tally.value === 'number' && !Number.isFinite(tally.value));
    if (standsAlone || pooled >= poolRows / ranges || sampled >= sampleRows / ranges) {
      cells.push([]);
      [pooled, sampled] = [0, 0];
    }
    cells[cells.length - 1].push(tally);
    pooled += standsAlone ? Infinity : tally.pooled;
    sampled += tally.sampled;
  }
  return cells;
}

export function buildHistogram(pool: ColumnData, sample: ColumnData, tableRows: number): CountedHistogram {
  const poolShare = pool.codes.length / tableRows;
  const cells = cut(merged(pool, sample), pool.codes.length, sample.codes.length);
  return {
    lows: cells.map((cell) => cell[0].value),
    highs: cells.map((cell) => cell[cell.length - 1].value),
    distinct: cells.map((cell) => distinctIn(cell, poolShare)),
    rows: [
      countCodes(pool)[0] / poolShare,
      ...cells.map((cell) => cell.reduce((sum, { pooled }) => sum + pooled, 0) / poolShare),
    ],
  };
}
