/** One model file's live workload: keeps its sample, and says when and on what the model should train again. */
import { existsSync, rmSync } from 'node:fs';
import type { Logger } from 'pino';
import { LIVE_KINDS } from '../../models/kinds.js';
import type { Model } from '../../models/model.js';
import type { Query } from '../../query/query.js';
import { toBlock } from '../../query/to-block.js';
import { messageOf } from '../../support/errors.js';
import type { Contest, LiveWorkload } from '../../trainer/live.js';
import { ErrorTrend } from './error-trend.js';
import type { SeenRows } from './observations.js';
import type { SampledQuery } from './sample.js';
import { WorkloadSample } from './sample.js';
import { readSampleFile, sampleFileOf, writeSampleFile } from './sample-file.js';
import { findShift } from './shift.js';

/** Fewer new queries could not both teach a model and judge it. */
const FEWEST_NEW = 20;
const HELD_OUT = { every: 4, most: 100 };
/** How many queries stand for the workload before a shift, and after it. */
const COMPARED = 300;
/** Once no more arrive, new queries are worth a training if they add this share to the sample. */
const SETTLED_GROWTH = 0.25;
/** A workload that always drifts, as "the last hour" does, must not train for nothing. After each such training, a shift waits twice as long. */
const WAIT_AFTER_NO_GAIN_MS = { first: 60_000, longest: 3_600_000 };
const NOTABLE_GAIN = 1.02;

export class Learner {
  readonly #path: string;
  readonly #modelOf: () => Model | undefined;
  readonly #capacity: number;
  readonly #log?: Logger;
  #sample: WorkloadSample;
  #trainedUpTo = 0;
  #models: readonly string[] = [];
  /** The model to whose tables and columns the sample was last restricted. */
  #fitted?: Model;
  #trend = new ErrorTrend();
  #numberAtLastLook = 0;
  #noGain = { at: 0, waitMs: 0 };
  #hasNews = false;
  #saving = Promise.resolve();

  constructor(modelFile: string, modelOf: () => Model | undefined, capacity: number, log?: Logger) {
    this.#path = sampleFileOf(modelFile);
    this.#modelOf = modelOf;
    this.#capacity = capacity;
    this.#log = log;
    this.#sample = new WorkloadSample(capacity);
    if (capacity === 0) this.#forget();
    if (!existsSync(this.#path)) return;
    try {
      const { trainedUpTo, models, queries } = readSampleFile(this.#path);
      this.#sample = new WorkloadSample(capacity, queries);
      [this.#trainedUpTo, this.#models] = [trainedUpTo, models];
    } catch (error) {
      log?.warn(
        { file: this.#path, reason: messageOf(error) },
        "cannot read the workload's sample; starting a new one",
      );
    }
  }

  get size(): number {
    return this.#sample.size;
  }

  /** The model being served, if it learns. The sample follows it: what the model may not hold, the sample may not. */
  get model(): Model | undefined {
    const model = this.#modelOf();
    const learns = this.#capacity > 0 && model !== undefined && LIVE_KINDS.includes(model.kind);
    if (model && model !== this.#fitted) {
      this.#fitted = model;
      this.#trend = new ErrorTrend();
      this.#hasNews = learns && this.size > 0;
      if (learns) this.#sample.restrictTo(model.schema);
      else this.#forget();
    }
    return learns ? model : undefined;
  }

  #forget(): void {
    this.#sample = new WorkloadSample(this.#capacity);
    this.#trainedUpTo = 0;
    const remove = (): void => {
      try {
        rmSync(this.#path, { force: true });
      } catch (error) {
        this.#log?.warn({ file: this.#path, reason: messageOf(error) }, "cannot remove the workload's sample");
      }
    };
    remove();
    // A save may be under way.
    this.#saving = this.#saving.then(remove);
  }

  add(query: Query, ms: number, seen?: readonly SeenRows[]): void {
    const { model } = this;
    if (!model) return;
    this.#sample.add(model.schema, query, ms, seen);
    this.#hasNews = true;
  }

  addError(qError: number): void {
    this.#trend.add(qError);
  }

  #split(): { old: SampledQuery[]; fresh: SampledQuery[] } {
    const all = this.#sample.list();
    const old = all.filter(({ number }) => number <= this.#trainedUpTo);
    return { old, fresh: all.filter(({ number }) => number > this.#trainedUpTo) };
  }

  /** Why the model should train again now, in words that hold no constant; or undefined. */
  reasonToTrain(now = Date.now()): string | undefined {
    const { model } = this;
    if (!model) return undefined;
    // Somebody else has trained this one, without the sample.
    if (!this.#models.includes(model.checksum)) this.#trainedUpTo = 0;
    const isSettled = this.#numberAtLastLook === this.#sample.lastNumber;
    this.#numberAtLastLook = this.#sample.lastNumber;
    const { old, fresh } = this.#split();
    if (fresh.length < FEWEST_NEW) return undefined;
    const hasGrown = fresh.length >= (isSettled ? SETTLED_GROWTH : 1) * this.#trainedUpTo;
    if (hasGrown && this.#trainedUpTo < this.#capacity) return `${fresh.length} queries are new`;
    if (this.#trend.hasRisen) return 'the live error has risen';
    if (now < this.#noGain.at + this.#noGain.waitMs) return undefined;
    if (old.length < FEWEST_NEW) return 'new queries have replaced the sample';
    const [earlier, later] = [old, fresh].map((queries) =>
      queries.slice(-COMPARED).map(({ query }) => toBlock(model.schema, query)),
    );
    return findShift(model.schema, earlier, later);
  }

  /** With `holdsOut`, some of the latest queries, which no model has had, are kept back to judge the new one by. */
  workload(holdsOut: boolean): LiveWorkload | undefined {
    if (!this.model || this.size === 0) return undefined;
    const latest = this.#split()
      .fresh.toReversed()
      .slice(0, HELD_OUT.every * HELD_OUT.most);
    const heldOut = new Set(latest.filter((_, i) => holdsOut && i % HELD_OUT.every === 0));
    const isRecent = new Set(latest);
    return {
      upTo: this.#sample.lastNumber,
      heldOut: [...heldOut],
      recent: latest.filter((each) => !heldOut.has(each)),
      others: this.#sample.byStake().filter((each) => !isRecent.has(each)),
    };
  }

  /** After a training on `workload`, whatever came of it. `checksum` is that of the model file now. */
  trained({ upTo }: LiveWorkload, checksum?: string, contest?: Contest, now = Date.now()): void {
    this.#trainedUpTo = upTo;
    this.#models = [this.#modelOf()?.checksum, checksum].flatMap((each) => each ?? []);
    this.#trend = new ErrorTrend();
    this.#hasNews = true;
    if (!contest) return;
    const { first, longest } = WAIT_AFTER_NO_GAIN_MS;
    const hasGained = contest.present > NOTABLE_GAIN * contest.candidate;
    this.#noGain = { at: now, waitMs: hasGained ? 0 : Math.min(longest, 2 * this.#noGain.waitMs || first) };
  }

  /** Never rejects. */
  save(): Promise<void> {
    this.#saving = this.#saving.then(async () => {
      if (!this.model || !this.#hasNews) return;
      this.#hasNews = false;
      const stored = { trainedUpTo: this.#trainedUpTo, models: this.#models, queries: this.#sample.list() };
      await writeSampleFile(this.#path, stored).catch((error: unknown) =>
        this.#log?.warn({ reason: messageOf(error) }, "cannot save the workload's sample"),
      );
    });
    return this.#saving;
  }
}
