/** One pass over a table: counts each bucket's rows exactly, and keeps the rows that a sample may want. */

import type { Column } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { countCodes } from '../../../query/table-data.js';
import { detached, parseValue } from '../../../query/values.js';
import type { Random } from '../../../support/random.js';
import type { Cell, TrainingContext } from '../../estimator.js';
import type { Buckets } from './buckets.js';

/** A column with at most this many values is a category, whose rare values the sample seeks out. */
const MOST_CATEGORIES = 500;

/** One table's side of a domain that is being built. */
export interface Side {
  readonly domain: number;
  readonly member: number;
  readonly buckets: Buckets;
  /** The key's columns, as positions in a row. */
  readonly positions: readonly number[];
}

export interface Row {
  readonly cells: readonly Cell[];
  /** One for each side. */
  readonly buckets: readonly number[];
}

export interface Candidate extends Row {
  /** How much the sample wants this row. Scores sum to about 1 over the table. */
  readonly score: number;
  /** The chance with which it became a candidate. */
  readonly chance: number;
}

export interface Candidates {
  readonly rows: readonly Candidate[];
  /** For each side, the table's rows in each bucket. */
  readonly bucketRows: readonly Float64Array[];
}

/** Half for keys of high degree, which dominate joins, and half for small buckets. Sums to 1 over the table. */
function bucketScores({ buckets, member }: Side): Float64Array {
  const { rows } = buckets.totals[member];
  const heaviness = rows.reduce((sum, count, bucket) => sum + count * buckets.heaviness[bucket], 0) || 1;
  const filled = rows.filter((count) => count > 0).length || 1;
  return rows.map((count, bucket) =>
    bucket === 0 ? 0 : (0.5 * buckets.heaviness[bucket]) / heaviness + 0.5 / filled / (count || 1),
  );
}

/** Favours rare values. Sums to 1 over the table. */
function valueScorer(pooled: ColumnData, tableRows: number): (text: string | null) => number {
  const counts = countCodes(pooled);
  const total = (counts.reduce((sum, count) => sum + Math.sqrt(count), 0) * tableRows) / pooled.codes.length;
  const scores = new Map<string | null, number>();
  return (text) => {
    let score = scores.get(text);
    if (score === undefined) {
      const code = text === null ? 0 : pooled.values.indexOf(parseValue(pooled.column, text) ?? Number.NaN) + 1 || -1;
      score = 1 / Math.sqrt(counts[code] || 0.5) / total;
      if (scores.size < 100 * MOST_CATEGORIES) scores.set(detached(text), score);
    }
    return score;
  };
}

/** Keeps about `wanted` rows, or all of a table that is no larger. */
export async function scanCandidates(
  { schema, data }: TrainingContext,
  table: number,
  pool: TableData,
  sides: readonly Side[],
  wanted: number,
  random: Random,
): Promise<Candidates> {
  const size = schema.tables[table].rows;
  const pooled = [...pool.columns.values()];
  const columns: Column[] = pooled.map(({ column }) => column);
  const keyPositions = [...new Set(sides.flatMap((side) => side.positions))];
  const categories = [...pooled.entries()]
    .filter(([position, { values }]) => values.length <= MOST_CATEGORIES && !keyPositions.includes(position))
    .map(([position, column]) => ({ position, scoreOf: valueScorer(column, size) }));
  const sideScores = sides.map(bucketScores);
  // A quarter of the sample goes to any row, a half to join keys, and a quarter to rare values.
  const shares = { any: 1, keys: sides.length > 0 ? 2 : 0, values: categories.length > 0 ? 1 : 0 };
  const total = shares.any + shares.keys + shares.values;
  const [perSide, perCategory] = [shares.keys / total / sides.length, shares.values / total / categories.length];

  const rows: Candidate[] = [];
  const bucketRows = sides.map((side) => new Float64Array(side.buckets.keys.length));
  const parsed: Cell[] = columns.map(() => null);
  const keys = sides.map((side): Cell[] => side.positions.map(() => null));
  const buckets = sides.map(() => 0);
  const parse = (text: string | null, position: number): Cell =>
    text === null ? null : (parseValue(columns[position], text) ?? null);

  await data.scan(table, [...pool.columns.keys()], (texts) => {
    let score = shares.any / total / size;
    for (const position of keyPositions) parsed[position] = parse(texts[position], position);
    for (let i = 0; i < sides.length; i++) {
      const { positions } = sides[i];
      for (let part = 0; part < positions.length; part++) keys[i][part] = parsed[positions[part]];
      buckets[i] = sides[i].buckets.bucketOf(keys[i]);
      bucketRows[i][buckets[i]]++;
      score += perSide * sideScores[i][buckets[i]];
    }
    for (const { position, scoreOf } of categories) score += perCategory * scoreOf(texts[position]);
    const chance = size <= wanted ? 1 : Math.min(1, wanted * score);
    if (random.next() >= chance) return;
    rows.push({
      cells: texts.map((text, position) => detached(parse(text, position))),
      buckets: [...buckets],
      score,
      chance,
    });
  });
  return { rows, bucketRows };
}
