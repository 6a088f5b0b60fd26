/** For join bitmaps: every table of a domain keeps rows for the same few key values. */
import type { ColumnRef } from '../../../query/query.js';
import type { TableData } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import type { Random } from '../../../support/random.js';
import { JOIN_KEYS } from '../features/sample.js';

const ROWS_PER_KEY = 4;
const MOST_KEYS_PER_TABLE = 6;

export interface KeyedRows {
  readonly column: string;
  /** Laid out as SampleParts.keyed is, with -1 where a key has no further row. */
  readonly rows: readonly number[];
}

/** For each table, its rows for each of its join columns. */
export function drawKeyedRows(
  samples: readonly TableData[],
  domains: readonly (readonly ColumnRef[])[],
  random: Random,
): KeyedRows[][] {
  const keyed = samples.map((): KeyedRows[] => []);
  for (const members of domains) {
    const columns = members.map(({ table, column }) => samples[table].columns.get(column));
    const values = [...new Set(columns.flatMap((data): readonly Value[] => data?.values ?? []))];
    const keys = new Map(
      random
        .shuffled(values)
        .slice(0, JOIN_KEYS)
        .map((value, key) => [value, key]),
    );
    for (const [i, { table, column }] of members.entries()) {
      const data = columns[i];
      if (!data || keyed[table].length === MOST_KEYS_PER_TABLE) continue;
      const rows: number[] = new Array(ROWS_PER_KEY * JOIN_KEYS).fill(-1);
      for (const [row, code] of data.codes.entries()) {
        let slot = keys.get(data.values[code - 1]) ?? rows.length;
        while (rows[slot] >= 0) slot += JOIN_KEYS;
        if (slot < rows.length) rows[slot] = row;
      }
      keyed[table].push({ column, rows });
    }
  }
  return keyed;
}
