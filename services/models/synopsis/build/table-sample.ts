/** From a table's candidate rows to its synopsis. */
import type { Random } from '../../../support/random.js';
import { cellsOfCodes } from '../cells.js';
import type { TableSynopsis } from '../synopsis.js';
import { MOST_SAMPLED_ROWS } from '../synopsis.js';
import type { Candidates, Side } from './candidates.js';
import type { DrawnRow } from './draw.js';
import { ADDED_WEIGHT, drawRows } from './draw.js';
import type { CountedHistogram } from './histogram.js';
import { buildHistogram } from './histogram.js';
import type { Pool } from './pool.js';
import { pickRows } from './pool.js';
import type { Margin } from './rake.js';
import { mergeGroups, rake } from './rake.js';

export interface TableSource {
  readonly pool: Pool;
  readonly sides: readonly Side[];
  readonly candidates: Candidates;
}

/** Rows for the cells that the sample missed, so that every cell has a row to carry its count. */
function rowsForEmptyCells(
  { data }: Candidates,
  drawn: readonly DrawnRow[],
  histograms: CountedHistogram[],
): DrawnRow[] {
  const columns = [...data.columns.values()].map((column, position) => ({
    codes: column.codes,
    cellOfCode: cellsOfCodes(column, histograms[position]),
    isFilled: Uint8Array.from(histograms[position].rows, (rows) => Number(rows === 0)),
  }));
  for (const { codes, cellOfCode, isFilled } of columns)
    for (const { row } of drawn) isFilled[cellOfCode[codes[row]]] = 1;
  const added: DrawnRow[] = [];
  for (const { codes, cellOfCode, isFilled } of columns) {
    for (let row = isFilled.includes(0) ? 0 : data.rows; row < data.rows; row++) {
      if (isFilled[cellOfCode[codes[row]]]) continue;
      for (const other of columns) other.isFilled[other.cellOfCode[other.codes[row]]] = 1;
      added.push({ row, weight: ADDED_WEIGHT });
    }
  }
  return added;
}

export function sampleTable({ pool, sides, candidates }: TableSource, wanted: number, random: Random): TableSynopsis {
  const { tableRows } = pool;
  const isWhole = pool.rows === tableRows && tableRows <= wanted;
  const positionsOf = (drawn: readonly DrawnRow[]): Int32Array => Int32Array.from(drawn.map(({ row }) => row));
  let rows: DrawnRow[];
  let histograms: CountedHistogram[] = [];
  if (isWhole) rows = Array.from({ length: tableRows }, (_, row) => ({ row, weight: 1 }));
  else {
    rows = drawRows(candidates, sides, wanted, random);
    const drawn = [...pickRows(candidates.data, positionsOf(rows)).columns.values()];
    histograms = [...pool.columns.values()].map((column, position) =>
      buildHistogram(column, drawn[position], tableRows),
    );
    rows = [...rows, ...rowsForEmptyCells(candidates, rows, histograms)].slice(0, MOST_SAMPLED_ROWS);
  }

  // Neighbours in one bucket would make each addition to its sum wait for the last.
  if (sides.length > 0) rows = random.shuffled(rows);
  const sample = pickRows(candidates.data, positionsOf(rows));
  const memberships = sides.map(({ domain, member, buckets: { keys }, totals }, side) => ({
    domain,
    member,
    buckets: Uint16Array.from(
      rows.map(({ row, standsIn }) => (standsIn?.side === side ? standsIn.bucket : candidates.buckets[side][row])),
    ),
    presence: Float32Array.from(keys, (count, bucket) => Math.min(1, totals.present[bucket] / (count || 1))),
  }));
  if (isWhole)
    return { sample, unseen: new Float32Array(tableRows), histograms: new Map(), missedRows: 0, memberships };

  const columns = [...sample.columns.values()];
  const margins: Margin[] = [
    ...histograms.map((histogram, position) => {
      const [{ codes }, cells] = [columns[position], cellsOfCodes(columns[position], histogram)];
      return { groupOfRow: new Uint16Array(codes).map((code) => cells[code]), totals: histogram.rows };
    }),
    // Fitting many keys bucket by bucket would make a few rows carry most of the weight.
    ...memberships.map(({ buckets }, side) =>
      mergeGroups({ groupOfRow: buckets, totals: sides[side].totals.rows }, sides.length - 3),
    ),
    { groupOfRow: new Uint16Array(rows.length), totals: [tableRows] },
  ];
  const weights = rows.map(({ weight }) => weight);
  return {
    sample,
    unseen: rake(weights, margins),
    histograms: new Map(histograms.map((histogram, position) => [columns[position].column.name, histogram])),
    missedRows: pool.rows < tableRows ? (0.5 * tableRows) / Math.max(1, pool.rows) : 0,
    memberships,
  };
}
