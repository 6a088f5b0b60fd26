import type { ColumnData } from '../../query/table-data.js';
import { comparatorFor } from '../../query/values.js';
import type { Histogram } from './synopsis.js';

/** For each code of the column, 1 + the histogram's cell that holds its value; 0 for NULL. */
export function cellsOfCodes({ column, values }: ColumnData, { highs }: Histogram): Uint16Array {
  const compare = comparatorFor(column);
  const cells = new Uint16Array(values.length + 1);
  for (let i = 0, cell = 0; i < values.length; i++) {
    while (cell < highs.length - 1 && compare(values[i], highs[cell]) > 0) cell++;
    cells[i + 1] = cell + 1;
  }
  return cells;
}
