/** Reduces a column of a large sample to some of its rows, and a histogram (an axis) of all of them. */
import type { ColumnData } from '../../../query/table-data.js';
import { codeArray } from '../../../query/table-data.js';
import type { AxisShares } from '../features/axis.js';

const MOST_VALUES_KEPT_WHOLE = 1024;

/** Knots are the kept rows' values, the common values, and ever more values toward either end. */
function knotsOf({ values, codes }: ColumnData, counts: Uint32Array, rows: readonly number[]): Uint8Array {
  const isKnot = new Uint8Array(values.length + 1).fill(+(values.length <= MOST_VALUES_KEPT_WHOLE));
  for (const row of rows) if (row >= 0) isKnot[codes[row]] = 1;
  for (let code = 1; code <= values.length; code++) if (counts[code] > codes.length / 1000) isKnot[code] = 1;
  for (let depth = 1; depth <= values.length; depth = Math.ceil(depth * 1.1)) {
    isKnot[depth] = 1;
    isKnot[values.length + 1 - depth] = 1;
  }
  return isKnot;
}

/** `rows` index the large sample; -1 is a row of NULLs. */
export function thinColumn(
  large: ColumnData,
  rows: readonly number[],
  tableRows: number,
): { data: ColumnData; shares: AxisShares } {
  const { column, values, codes } = large;
  const counts = new Uint32Array(values.length + 1);
  for (const code of codes) counts[code]++;
  const isKnot = knotsOf(large, counts, rows);
  const isWhole = codes.length >= tableRows;
  const unit = 1 / Math.max(1, codes.length);

  // Values seen once stand for the unseen ones too (Good and Turing), so most of their share belongs to the gaps.
  const singles = counts.subarray(1).filter((count) => count === 1).length;
  const rare = Math.max(singles, (column.distinct ?? values.length) - (values.length - singles), 1);
  const single = isWhole ? unit : Math.max(1 / tableRows, (unit * singles) / rare);
  const cells = [0];
  const newCodes = new Uint32Array(values.length + 1);
  for (let code = 1; code <= values.length; code++) {
    if (isKnot[code]) {
      const share = counts[code] === 1 ? Math.min(single, unit) : counts[code] * unit;
      cells.push(share, counts[code] * unit - share);
      newCodes[code] = cells.length >> 1;
    } else cells[cells.length - 1] += counts[code] * unit;
  }
  const knots = values.filter((_, i) => isKnot[i + 1]);
  const inGaps = cells.reduce((sum, share, cell) => sum + (cell % 2 === 0 ? share : 0), 0);
  const gapValues = values.length - knots.length + (isWhole ? 0 : rare - singles);
  const point = inGaps > 0 && gapValues > 0 ? inGaps / gapValues : single;
  cells.push(counts[0] * unit);
  if (!isWhole) {
    // No gap is known to be empty. What is added here is too little to matter to a range.
    for (let cell = 0; cell < cells.length; cell += 2) cells[cell] ||= Math.min(point, unit / knots.length);
  }
  const kept = codeArray(rows.length, knots.length);
  rows.forEach((row, i) => {
    kept[i] = row < 0 ? 0 : newCodes[codes[row]];
  });
  return { data: { column, values: knots, codes: kept }, shares: { cells: Float32Array.from(cells), point } };
}
