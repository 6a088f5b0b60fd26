/** From a table's drawn rows to its synopsis. */

import type { ColumnData, TableData } from '../../../query/table-data.js';
import { cellAt, encodeColumn } from '../../../query/table-data.js';
import type { Random } from '../../../support/random.js';
import { cellsOfCodes } from '../cells.js';
import type { TableSynopsis } from '../synopsis.js';
import { MOST_SAMPLED_ROWS } from '../synopsis.js';
import type { Candidates, Side } from './candidates.js';
import type { DrawnRow } from './draw.js';
import { drawRows } from './draw.js';
import type { CountedHistogram } from './histogram.js';
import { buildHistogram } from './histogram.js';
import { rake } from './rake.js';

export interface TableSource {
  readonly tableRows: number;
  readonly pool: TableData;
  readonly sides: readonly Side[];
  readonly candidates: Candidates;
}

function encodeRows(pool: TableData, rows: readonly DrawnRow[]): ColumnData[] {
  return [...pool.columns.values()].map(({ column }, position) =>
    encodeColumn(
      column,
      rows.map((row) => row.cells[position]),
    ),
  );
}

/** Rows of the pool for the cells that the sample missed, so that every cell has a row to carry its count. */
function rowsForEmptyCells(
  { pool, sides }: TableSource,
  sample: ColumnData[],
  histograms: CountedHistogram[],
): DrawnRow[] {
  const pooled = [...pool.columns.values()];
  const cellOfCode = pooled.map((column, position) => cellsOfCodes(column, histograms[position]));
  const isFilled = sample.map((column, position) => {
    const filled = new Uint8Array(histograms[position].rows.length);
    const cells = cellsOfCodes(column, histograms[position]);
    for (const code of column.codes) filled[cells[code]] = 1;
    return filled;
  });
  const added: DrawnRow[] = [];
  for (const [position, { codes }] of pooled.entries()) {
    for (let row = 0; row < pool.rows; row++) {
      if (isFilled[position][cellOfCode[position][codes[row]]]) continue;
      for (const [other, filled] of isFilled.entries()) filled[cellOfCode[other][pooled[other].codes[row]]] = 1;
      const cells = pooled.map((column) => cellAt(column, row));
      const buckets = sides.map((side) => side.buckets.bucketOf(side.positions.map((part) => cells[part])));
      added.push({ cells, buckets, weight: 2 });
    }
  }
  return added;
}

export function sampleTable(source: TableSource, wanted: number, random: Random): TableSynopsis {
  const { tableRows, pool, sides, candidates } = source;
  let rows = drawRows(candidates, wanted, random);
  const isWhole = rows.length === tableRows;
  let histograms: CountedHistogram[] = [];
  if (!isWhole) {
    const drawn = encodeRows(pool, rows);
    histograms = [...pool.columns.values()].map((column, position) =>
      buildHistogram(column, drawn[position], tableRows),
    );
    rows = [...rows, ...rowsForEmptyCells(source, drawn, histograms)].slice(0, MOST_SAMPLED_ROWS);
  }

  // Neighbours in one bucket would make each addition to its sum wait for the last.
  if (sides.length > 0) rows = random.shuffled(rows);
  const columns = encodeRows(pool, rows);
  const memberships = sides.map(({ domain, member, buckets }, side) => ({
    domain,
    member,
    buckets: Uint16Array.from(rows, (row) => row.buckets[side]),
    presence: buckets.totals[member].presence,
  }));
  const margins = [
    ...histograms.map((histogram, position) => {
      const cells = cellsOfCodes(columns[position], histogram);
      return { groupOfRow: Uint16Array.from(columns[position].codes, (code) => cells[code]), totals: histogram.rows };
    }),
    ...memberships.map(({ buckets }, side) => ({ groupOfRow: buckets, totals: candidates.bucketRows[side] })),
    { groupOfRow: new Uint8Array(rows.length), totals: [tableRows] },
  ];
  const weights = rows.map((row) => row.weight);
  return {
    sample: { rows: rows.length, columns: new Map(columns.map((data) => [data.column.name, data])) },
    unseen: isWhole ? new Float32Array(rows.length) : rake(weights, margins),
    histograms: new Map(histograms.map((histogram, position) => [columns[position].column.name, histogram])),
    missedRows: pool.rows < tableRows ? (0.5 * tableRows) / pool.rows : 0,
    memberships,
  };
}
