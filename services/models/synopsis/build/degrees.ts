/** Counts each key value's rows in every table that has the key, in bounded memory. */
import type { Column, Key, Schema } from '../../../query/schema.js';
import { findColumn } from '../../../query/schema.js';
import { parseValue } from '../../../query/values.js';
import type { Cell, TrainingContext } from '../../estimator.js';
import type { Correlation } from '../synopsis.js';
import { KeyTable } from './key-table.js';

const MOST_COUNTERS = 40e6;
const CORRELATION_KEYS = 200_000;

export interface Degrees {
  readonly keys: KeyTable;
  /** For each member, the rows of each key. */
  readonly rows: readonly Float32Array[];
  /** For each member, the keys that there was no room to tell apart, and their rows. */
  readonly untracked: readonly { keys: number; rows: number }[];
  /** The share of the ordinary keys that are told apart. */
  readonly rate: number;
}

export function columnsOfKey(schema: Schema, key: Key): Column[] {
  return key.columns.map((name) => findColumn(schema.tables[key.table], name) as Column);
}

/** A guess from the catalog, to plan memory by. */
export function expectedKeys(schema: Schema, members: readonly Key[]): number {
  const distinctOf = (key: Key): number =>
    Math.min(
      schema.tables[key.table].rows,
      columnsOfKey(schema, key).reduce((product, column) => product * (column.distinct ?? Infinity), 1),
    );
  return Math.max(1, ...members.map(distinctOf));
}

/** Tracks about `room` keys: those that a hash picks, and with `keepHeavy`, all that have many rows. */
export async function countDegrees(
  { schema, data }: TrainingContext,
  members: readonly Key[],
  room: number,
  keepHeavy: boolean,
): Promise<Degrees> {
  const planned = Math.min(room, MOST_COUNTERS / members.length);
  const rate = Math.min(1, planned / expectedKeys(schema, members));
  const keys = new KeyTable();
  const rows: Float32Array[] = [];
  const untracked = members.map(() => ({ keys: 0, rows: 0 }));
  for (const [position, member] of members.entries()) {
    const columns = columnsOfKey(schema, member);
    const heavy = keepHeavy ? Math.max(2, (4 * members.length * schema.tables[member.table].rows) / planned) : Infinity;
    const cells: Cell[] = [];
    let counts = new Float32Array(keys.size + 1024);
    await data.degrees(member, (texts, count) => {
      for (let i = 0; i < columns.length; i++) cells[i] = parseValue(columns[i], texts[i]) ?? null;
      if (!keys.select(cells)) return;
      let key = keys.find();
      if (key < 0 && (count >= heavy || (keys.fraction < rate && keys.size < 1.5 * planned))) key = keys.add();
      if (key < 0) {
        untracked[position].keys++;
        untracked[position].rows += count;
        return;
      }
      if (key >= counts.length) counts = resized(counts, Math.ceil(1.5 * key));
      counts[key] += count;
    });
    rows.push(counts);
  }
  for (const position of rows.keys()) rows[position] = resized(rows[position], keys.size);
  return { keys, rows, untracked, rate };
}

function resized(counts: Float32Array<ArrayBuffer> | Float32Array, length: number): Float32Array<ArrayBuffer> {
  const copy = new Float32Array(length);
  copy.set(counts.subarray(0, length));
  return copy;
}

export async function measureCorrelation(context: TrainingContext, members: readonly Key[]): Promise<Correlation> {
  const { rows, rate } = await countDegrees(context, members, CORRELATION_KEYS, false);
  const sizes = members.map(({ table }) => Math.max(1, context.schema.tables[table].rows));
  const joined = (a: Float32Array, b: Float32Array): number => a.reduce((sum, count, key) => sum + count * b[key], 0);
  return {
    members,
    selectivities: rows.map((a, i) => rows.map((b, j) => Math.max(0.5, joined(a, b)) / rate / sizes[i] / sizes[j])),
  };
}
