import { setFlagsFromString } from 'node:v8';

/**
 * A request's objects die with it, so a young generation that stays in the processor's cache is faster than a grown
 * one, and 60 MB smaller. Call this before loading anything large, since that would grow it.
 */
export function keepHeapSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
  // So little survives that waking helper threads takes longer than the collection.
  setFlagsFromString('--no-parallel-scavenge');
  // The reply cache turns over in the old generation, which V8 would otherwise let grow fourfold between collections.
  setFlagsFromString('--heap-growing-percent=50');
}
