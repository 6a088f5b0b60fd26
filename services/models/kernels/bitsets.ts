/** Operations on bitsets that are long enough to repay a call into C. */
import { countRows, intersect } from '../neural/features/bitsets.js';
import { loadAddon } from './addon.js';

export interface BitsetKernels {
  intersect(bits: Int32Array, other: Int32Array, flip?: number): void;
  count(bits: Int32Array): number;
}

export const portableBitsetKernels: BitsetKernels = {
  intersect,
  count: (bits) => countRows(bits, { start: 0, rows: 32 * bits.length }),
};

let loaded: BitsetKernels | undefined;

export function bitsetKernels(): BitsetKernels {
  loaded ??= loadAddon<BitsetKernels>('bitsets') ?? portableBitsetKernels;
  return loaded;
}
