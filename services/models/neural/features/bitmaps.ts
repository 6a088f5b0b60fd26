/** MSCN's sample bitmaps, and Robust-MSCN's join bitmaps (Negi et al. 2023). */
import type { Sparse } from '../network/sparse.js';
import { countRows } from './bitsets.js';
import type { Box } from './box.js';
import type { Subplan } from './joins.js';
import { JOIN_KEYS } from './sample.js';

export const BITMAP_ROWS = 1024;
export const SAMPLE_BITMAP_FEATURES = 2 * BITMAP_ROWS + 1;
/** Keeps some hundreds of bits from drowning the few other features of their element. */
const BIT = 0.1;
const KEY_WORDS = JOIN_KEYS / 32;
const keysOfBoxes = new WeakMap<Box, Map<string, number[]>>();

function addBits(out: Sparse, first: number, word: number, value = BIT): void {
  for (let rest = word; rest; rest &= rest - 1) out.add(first + 31 - Math.clz32(rest & -rest), value);
}

/** MSCN's own bitmap: a 1 for each sampled row that passes. */
export function addPlainBitmap(out: Sparse, first: number, box: Box): void {
  const rows = Math.min(BITMAP_ROWS, box.sample.parts.uniform.rows);
  const bits = box.passing();
  for (let word = 0; word * 32 < rows; word++) addBits(out, first + 32 * word, bits[word], 1);
}

/** Lists the rows that pass, or those that fail if they are fewer: the same facts at a fraction of the cost. */
export function addSampleBitmap(out: Sparse, first: number, box: Box): void {
  if (box.isUnfiltered) return;
  const { everyRow, parts } = box.sample;
  const rows = Math.min(BITMAP_ROWS, parts.uniform.rows);
  const bits = box.passing();
  const listsPassing = 2 * countRows(bits, { start: 0, rows }) < rows;
  if (listsPassing) out.add(first + 2 * BITMAP_ROWS, 1);
  for (let word = 0; word * 32 < rows; word++) {
    if (listsPassing) addBits(out, first + 32 * word, bits[word]);
    else addBits(out, first + BITMAP_ROWS + 32 * word, everyRow[word] & ~bits[word]);
  }
}

/** Which sampled keys have a passing row in the column; all of them if it has no sample. */
function passingKeys(box: Box, column: string): readonly number[] {
  const known = keysOfBoxes.get(box) ?? new Map<string, number[]>();
  keysOfBoxes.set(box, known);
  let keys = known.get(column);
  if (keys) return keys;
  const segment = box.sample.parts.keyed.find((each) => each.column === column);
  keys = new Array<number>(KEY_WORDS).fill(segment ? 0 : -1);
  known.set(column, keys);
  if (!segment) return keys;
  const bits = box.passing();
  for (let word = 0; word < segment.rows / 32; word++) keys[word % KEY_WORDS] |= bits[segment.start / 32 + word];
  return keys;
}

/** The sampled keys that have a passing row in every table of the sub-plan's class `at`. */
export function addJoinBitmap(out: Sparse, first: number, subplan: Subplan, at: number, boxes: readonly Box[]): void {
  const members = subplan.joins.block.classes[at].filter(({ table }) => subplan.set & (1 << table));
  const keys = members.map(({ table, column }) => passingKeys(boxes[table], column));
  for (let word = 0; word < KEY_WORDS; word++) {
    addBits(
      out,
      first + 32 * word,
      keys.reduce((shared, each) => shared & each[word], -1),
    );
  }
}
