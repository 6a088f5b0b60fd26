/** Describes each key value by its rows: how many there are in each table, and what they typically hold. */
import type { Key } from '../../../query/schema.js';
import type { ColumnData } from '../../../query/table-data.js';
import { keyNumbers } from '../key-number.js';
import type { Degrees, MemberCounts } from './degrees.js';
import { SURE_COUNT } from './degrees.js';
import type { Pool } from './pool.js';
import type { Points } from './split.js';

/** Steps of a coordinate for each unit of a degree's logarithm. */
const DEGREE_STEPS = 12;
/** What the whole range of a column counts for, in such units. */
const COLUMN_RANGE = 1;
const PARENT_RANGE = 1;
const MOST_COLUMNS = 64;
/** The degrees of a key in more tables than this count for no more in all. */
const FULL_DEGREES = 8;

export interface DescribedMember {
  readonly key: Key;
  readonly isUnique: boolean;
  readonly pool: Pool;
}

/** Where each code stands among the weighted rows, from 0 to 255. */
function ranksOf({ values, codes }: ColumnData, weights: Float32Array): Float64Array {
  const ranks = new Float64Array(values.length + 1);
  let total = 0;
  for (let row = 0; row < codes.length; row++) {
    ranks[codes[row]] += weights[row];
    total += weights[row];
  }
  for (let code = 0, below = 0; code < ranks.length; code++) {
    const weight = ranks[code];
    ranks[code] = (255 * (below + weight / 2)) / (total || 1);
    below += weight;
  }
  return ranks;
}

/** Writes a coordinate for each of the member's columns, from `first` on: the mean rank of each key's rows. */
function writeMeanRanks(points: Points, first: number, pointOfRow: Int32Array, member: DescribedMember): void {
  const { coordinates, dimensions, mass } = points;
  const [sums, rows] = [new Float32Array(mass.length), new Float32Array(mass.length)];
  for (const point of pointOfRow) if (point >= 0) rows[point]++;
  // A calendar's few used days should span the whole range, so a unique key's rows count as much as they are used.
  const weights = new Float32Array(pointOfRow.length).fill(1);
  if (member.isUnique) for (const [row, point] of pointOfRow.entries()) weights[row] = point < 0 ? 0 : mass[point];
  for (const [i, column] of [...member.pool.columns.values()].entries()) {
    const ranks = ranksOf(column, weights);
    sums.fill(0);
    for (let row = 0; row < pointOfRow.length; row++) {
      if (pointOfRow[row] >= 0) sums[pointOfRow[row]] += ranks[column.codes[row]];
    }
    // A key without rows sits in the middle, where it adds no variance to speak of.
    for (let point = 0, at = first + i; point < sums.length; point++, at += dimensions) {
      coordinates[at] = rows[point] > 0 ? sums[point] / rows[point] : 128;
    }
  }
}

function writeDegrees(points: Points, dimension: number, kept: Int32Array, { counts, share }: MemberCounts): void {
  // A small table's keys count for more than its size, or no bucket would be spent on them.
  const rows = counts.reduce((sum, count) => sum + count, 0) / share;
  const weight = Math.max(1, rows) ** -0.5 / share;
  for (let point = 0; point < kept.length; point++) {
    const count = kept[point] < counts.length ? counts[kept[point]] : 0;
    points.mass[point] += count * weight;
    if (count === 0 || (share < 1 && count < SURE_COUNT)) continue;
    points.coordinates[point * points.dimensions + dimension] = Math.min(255, DEGREE_STEPS * (1 + Math.log(count)));
  }
}

/** As many members as fit in `room` columns, those with one row for a key first. A thin pool describes too few keys. */
function membersToDescribe(members: readonly DescribedMember[], keys: number, room: number): DescribedMember[] {
  let left = room;
  return members
    .filter(({ pool }) => pool.rows === pool.tableRows || pool.rows >= keys / 2)
    .sort((a, b) => Number(b.isUnique) - Number(a.isUnique) || b.pool.tableRows - a.pool.tableRows)
    .filter(({ pool }) => {
      left -= pool.columns.size;
      return left >= 0;
    });
}

/** One point for each key whose number is in `kept`, in about `bytes` in all. */
export function describeKeys(
  degrees: Degrees,
  kept: Int32Array,
  members: readonly DescribedMember[],
  bytes: number,
): Points {
  const described = membersToDescribe(
    members,
    kept.length,
    Math.min(MOST_COLUMNS, bytes / kept.length - members.length),
  );
  const importance = [
    ...members.map(() => DEGREE_STEPS ** -2 * Math.min(1, FULL_DEGREES / members.length)),
    ...described.flatMap(({ pool, isUnique }) =>
      new Array<number>(pool.columns.size).fill(((isUnique ? PARENT_RANGE : COLUMN_RANGE) / 255) ** 2),
    ),
  ];
  const points: Points = {
    dimensions: importance.length,
    coordinates: new Uint8Array(kept.length * importance.length),
    importance: Float64Array.from(importance),
    mass: new Float32Array(kept.length),
  };
  for (const position of members.keys())
    writeDegrees(points, position, kept, degrees.members[position] as MemberCounts);

  const pointOfKey = new Int32Array(described.length > 0 ? degrees.index.size : 0).fill(-1);
  for (let point = 0; point < kept.length && described.length > 0; point++) pointOfKey[kept[point]] = point;
  let dimension = members.length;
  for (const member of described) {
    const keys = keyNumbers(member.pool, member.key.columns);
    const pointOfRow = new Int32Array(keys.length);
    for (let row = 0; row < keys.length; row++) {
      const number = Number.isNaN(keys[row]) ? -1 : degrees.index.find(keys[row]);
      pointOfRow[row] = number < 0 ? -1 : pointOfKey[number];
    }
    writeMeanRanks(points, dimension, pointOfRow, member);
    dimension += member.pool.columns.size;
  }
  return points;
}
