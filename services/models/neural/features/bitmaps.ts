/** MSCN's sample bitmaps, and Robust-MSCN's join bitmaps (Negi et al. 2023). */
import type { Sparse } from '../network/sparse.js';
import type { Box } from './box.js';
import type { Subplan } from './joins.js';
import { countRows, JOIN_KEYS } from './sample.js';

const BITMAP_ROWS = 1024;
export const SAMPLE_BITMAP_FEATURES = 2 * BITMAP_ROWS + 1;
/** Keeps some hundreds of bits from drowning the few other features of their element. */
const BIT = 0.1;

function addBits(out: Sparse, first: number, word: number): void {
  for (let rest = word; rest; rest &= rest - 1) out.add(first + 31 - Math.clz32(rest & -rest), BIT);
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

/** The sampled keys that have a passing row in every table of the class. */
export function addJoinBitmap(out: Sparse, first: number, subplan: Subplan, at: number, boxes: readonly Box[]): void {
  const words = JOIN_KEYS / 32;
  const shared: number[] = new Array(words).fill(-1);
  for (const { table, column } of subplan.joins.block.classes[at]) {
    if (!(subplan.set & (1 << table))) continue;
    const segment = boxes[table].sample.parts.keyed.find((each) => each.column === column);
    if (!segment) return;
    const bits = boxes[table].passing();
    for (let word = 0; word < words; word++) {
      let found = 0;
      for (let slot = word; slot < segment.rows / 32; slot += words) found |= bits[segment.start / 32 + slot];
      shared[word] &= found;
    }
  }
  for (let word = 0; word < words; word++) addBits(out, first + 32 * word, shared[word]);
}
