import type { Reply } from './reply.js';

/** A Map's slot, the reply object and its small arrays. */
const ENTRY_BYTES = 300;

/** Two generations stand in for least-recently-used order: a hit costs one lookup, and eviction nothing. */
export class ReplyCache {
  readonly #generationBytes: number;
  #young = new Map<string, Reply>();
  #old = new Map<string, Reply>();
  #youngBytes = 0;

  constructor(maxBytes: number) {
    this.#generationBytes = maxBytes / 2;
  }

  get(request: string): Reply | undefined {
    const young = this.#young.get(request);
    if (young) return young;
    const old = this.#old.get(request);
    if (old) this.set(request, old);
    return old;
  }

  set(request: string, reply: Reply): void {
    const bytes = request.length + reply.body.length + ENTRY_BYTES;
    if (bytes > this.#generationBytes / 8) return;
    if (this.#youngBytes + bytes > this.#generationBytes)
      [this.#old, this.#young, this.#youngBytes] = [this.#young, new Map(), 0];
    this.#young.set(request, reply);
    this.#youngBytes += bytes;
  }
}
