/** Whether a model's live error has risen since it took over. */

const WINDOW = 100;
/** The geometric mean q-error must rise by this factor, and by this many standard errors. */
const NOTABLE_RISE = 1.25;
const STANDARD_ERRORS = 4;

function summary(logs: readonly number[]): { mean: number; varianceOfMean: number } {
  const mean = logs.reduce((sum, each) => sum + each, 0) / logs.length;
  return { mean, varianceOfMean: logs.reduce((sum, each) => sum + (each - mean) ** 2, 0) / logs.length ** 2 };
}

export class ErrorTrend {
  /** The logs of the first q-errors, and of the latest. */
  readonly #first: number[] = [];
  readonly #latest: number[] = [];

  add(qError: number): void {
    (this.#first.length < WINDOW ? this.#first : this.#latest).push(Math.log(qError));
    if (this.#latest.length > WINDOW) this.#latest.shift();
  }

  get hasRisen(): boolean {
    if (this.#latest.length < WINDOW) return false;
    const [then, now] = [summary(this.#first), summary(this.#latest)];
    const noise = STANDARD_ERRORS * Math.sqrt(then.varianceOfMean + now.varianceOfMean);
    return now.mean - then.mean > Math.max(Math.log(NOTABLE_RISE), noise);
  }
}
