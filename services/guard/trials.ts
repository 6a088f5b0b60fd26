/** The trials of one search. They share constants and a snapshot, so their times and rows can be compared. */
import { REWRITES } from './candidates.js';
import type { Rival } from './compare.js';
import { cpuOf, haveSameRows } from './compare.js';
import type { Trial, TrialOrder, TrialsRequest } from './protocol.js';

/** A search is a generator: it yields each trial that it wants, and is resumed with the result. */
export type Steps<T = void> = Generator<TrialOrder, T, Trial>;

/** A timer is no finer than this. */
const LEAST_LIMIT_MS = 1;

export class Trials {
  readonly #request: TrialsRequest;
  readonly #all: Trial[] = [];

  constructor(request: TrialsRequest) {
    this.#request = request;
  }

  *run(switches: number, limitMs: number, more: Partial<TrialOrder> = {}): Steps<Trial> {
    const trial = yield { switches, limitMs: Math.ceil(Math.max(limitMs, LEAST_LIMIT_MS)), skipPlans: [], ...more };
    this.#all.push(trial);
    return trial;
  }

  /** PostgreSQL's plan at its best: its quickest finished run, or else its longest unfinished one. */
  get postgres(): Rival {
    const { callerEnd, callerMs } = this.#request;
    const runs = this.#all
      .filter(({ switches, end }) => switches === 0 && end !== 'failed' && end !== 'same')
      .map((trial): Rival => {
        const isFloor = trial.end !== 'finished';
        // Parallel workers that are stopped report no CPU time.
        const cpuMs = isFloor ? Math.max(cpuOf(trial), trial.ms) : cpuOf(trial);
        return { ms: trial.ms, cpuMs, isFloor };
      })
      .sort((a, b) => a.ms - b.ms);
    const best = runs.find(({ isFloor }) => !isFloor) ?? runs.at(-1) ?? { ms: 0, cpuMs: 0, isFloor: true };
    return callerEnd === 'finished' && callerMs < best.ms ? { ...best, ms: callerMs, isFloor: false } : best;
  }

  /** The rewrites whose rows differ from those of PostgreSQL's plan, or if that never finished, of any other plain one. */
  differingRewrites(): { switches: number; rows?: number; expectedRows?: number }[] {
    const finished = this.#all.filter(({ end }) => end === 'finished');
    const plain = finished.filter(({ switches }) => !(switches & REWRITES));
    const expected = plain.find(({ switches }) => switches === 0) ?? plain[0];
    return finished
      .filter((trial) => expected && trial.switches & REWRITES && !haveSameRows(trial, expected))
      .map(({ switches, rows }) => ({ switches: switches & REWRITES, rows, expectedRows: expected.rows }));
  }
}
