import type { ColumnData } from '../../query/table-data.js';
import { rankOf } from '../../query/table-data.js';
import type { Histogram } from './synopsis.js';

/** The column's first code in each cell of the histogram, and then the code after the last cell. */
export function firstCodes(data: ColumnData, { highs }: Histogram): Int32Array {
  return Int32Array.of(1, ...highs.map((high) => 1 + rankOf(data, high, true)));
}

/** For each code of the column, 1 + the cell that holds its value; 0 for NULL. */
export function cellsOfCodes(data: ColumnData, histogram: Histogram): Uint16Array {
  const starts = firstCodes(data, histogram);
  const cells = new Uint16Array(data.values.length + 1);
  for (let cell = 1; cell < starts.length; cell++) cells.fill(cell, starts[cell - 1], starts[cell]);
  return cells;
}
