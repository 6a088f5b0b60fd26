/** Describes each key value by its rows: how many there are in each table, and what they typically hold. */
import type { Key } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { cellAt, countCodes } from '../../../query/table-data.js';
import type { Degrees } from './degrees.js';
import type { Points } from './split.js';

/** Steps of a coordinate for each unit of a degree's logarithm. */
const DEGREE_STEPS = 12;
/** What the whole range of a column counts for, in such units. */
const COLUMN_RANGE = 1;
const MOST_COORDINATES = 32e6;

/** Where each code stands among the rows, from 0 to 255. */
function ranksOf(column: ColumnData): Float64Array {
  const ranks = countCodes(column);
  for (let code = 0, below = 0; code < ranks.length; code++) {
    const count = ranks[code];
    ranks[code] = (255 * (below + count / 2)) / column.codes.length;
    below += count;
  }
  return ranks;
}

function keysOfRows({ keys }: Degrees, member: Key, pool: TableData): Int32Array {
  const columns = member.columns.map((name) => pool.columns.get(name) as ColumnData);
  const keyOf = (row: number): number => (keys.select(columns.map((column) => cellAt(column, row))) ? keys.find() : -1);
  return new Int32Array(pool.rows).map((_, row) => keyOf(row));
}

/** A key without rows sits in the middle, where it adds no variance to speak of. */
function writeMeanRanks(points: Points, dimension: number, keyOfRow: Int32Array, column: ColumnData): void {
  const ranks = ranksOf(column);
  const [sums, counts] = [new Float32Array(points.mass.length), new Float32Array(points.mass.length)];
  for (let row = 0; row < keyOfRow.length; row++) {
    if (keyOfRow[row] < 0) continue;
    sums[keyOfRow[row]] += ranks[column.codes[row]];
    counts[keyOfRow[row]]++;
  }
  for (let key = 0; key < sums.length; key++) {
    points.coordinates[key * points.dimensions + dimension] = counts[key] > 0 ? sums[key] / counts[key] : 128;
  }
}

/** `pools` holds a uniform sample of each table of the schema. */
export function describeKeys(degrees: Degrees, members: readonly Key[], pools: readonly TableData[]): Points {
  const size = degrees.keys.size;
  const described = members.map(({ table }) => [...pools[table].columns.values()]);
  const isDescribed = size * described.flat().length <= MOST_COORDINATES;
  const dimensions = members.length + (isDescribed ? described.flat().length : 0);
  const points: Points = {
    dimensions,
    coordinates: new Uint8Array(size * dimensions),
    importance: new Float64Array(dimensions)
      .fill((COLUMN_RANGE / 255) ** 2)
      .fill(DEGREE_STEPS ** -2, 0, members.length),
    mass: new Float32Array(size),
  };
  for (const [position, rows] of degrees.rows.entries()) {
    // A small table's keys count for more than its size, or no bucket would be spent on them.
    const weight =
      Math.max(
        1,
        rows.reduce((sum, count) => sum + count, 0),
      ) ** -0.5;
    for (let key = 0; key < size; key++) {
      if (rows[key] === 0) continue;
      points.coordinates[key * dimensions + position] = Math.min(255, DEGREE_STEPS * (1 + Math.log(rows[key])));
      points.mass[key] += rows[key] * weight;
    }
  }
  let dimension = members.length;
  for (const [position, member] of isDescribed ? members.entries() : []) {
    const keyOfRow = keysOfRows(degrees, member, pools[member.table]);
    for (const column of described[position]) writeMeanRanks(points, dimension++, keyOfRow, column);
  }
  return points;
}
