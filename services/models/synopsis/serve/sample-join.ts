/** Joins two samples by their values, for equalities that no stored key covers together. */
import { KeyIndex } from '../key-index.js';
import { keyNumbers } from '../key-number.js';
import type { ColumnPair } from './port.js';
import type { SampledTable } from './sampled-table.js';

/** One pair of sampled rows can meet by chance. */
const FEWEST_MATCHES = 2;

/** The rows of the whole tables' join. `guess` stands where the samples are too small to contradict it. */
export function joinSamples(a: SampledTable, b: SampledTable, pairs: readonly ColumnPair[], guess: number): number {
  const [left, right] = [a, b].map((table, side) =>
    keyNumbers(
      table.synopsis.sample,
      pairs.map((pair) => pair[side]),
    ),
  );
  const index = new KeyIndex(a.size);
  const weights = new Float64Array(a.size);
  for (let row = 0; row < a.size; row++) if (!Number.isNaN(left[row])) weights[index.add(left[row])] += a.weights[row];
  let [rows, matches] = [0, 0];
  for (let row = 0; row < b.size; row++) {
    const key = index.find(right[row]);
    if (key < 0) continue;
    matches++;
    // In a self-join a row meets itself, and so does each row that it stands for: once, not once for each other.
    const partners = a === b && left[row] === right[row] ? weights[key] - a.weights[row] + 1 : weights[key];
    rows += partners * b.weights[row];
  }
  const rowsOfOneMatch = (a.rows / (a.size || 1)) * (b.rows / (b.size || 1));
  return matches >= FEWEST_MATCHES ? rows : Math.min(guess, Math.max(rows, rowsOfOneMatch));
}
