/** Join keys of any type as plain numbers, so that millions of them fit in typed arrays. */
import type { Value } from '../../query/values.js';

const bits = new Float64Array(1);
const words = new Int32Array(bits.buffer);
let [low, high] = [0, 0];

function start(): void {
  low = 0x243f6a88;
  high = 0x13198a2e;
}

function mix(word: number): void {
  low = Math.imul(low ^ word, 0x85ebca6b);
  low ^= low >>> 15;
  high = Math.imul(high ^ word, 0xc2b2ae35) + low;
  high ^= high >>> 13;
}

/** 52 bits, so that a sum or difference of two hashes is still exact. */
function finish(): number {
  mix(-1);
  return (high >>> 12) * 2 ** 32 + (low >>> 0);
}

/** A finite number stands for itself, any other value is hashed, and NULL is NaN. Model files depend on this hash. */
export function keyNumber(value: Value | null): number {
  if (value === null) return Number.NaN;
  if (typeof value === 'number' && Number.isFinite(value)) return value;
  const text = String(value);
  start();
  for (let i = 0; i < text.length; i++) mix(text.charCodeAt(i));
  return finish();
}

/** One number for two parts of a composite key. NaN if either is. */
export function pairNumber(first: number, second: number): number {
  if (Number.isNaN(first + second)) return Number.NaN;
  start();
  bits[0] = first + 0;
  mix(words[1]);
  mix(words[0]);
  bits[0] = second + 0;
  mix(words[1]);
  mix(words[0]);
  return finish();
}
