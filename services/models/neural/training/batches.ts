/** Fills batches with the terms of the paper's three losses. */
import type { Random } from '../../../support/random.js';
import type { Encoder } from '../encoder.js';
import { Box } from '../features/box.js';
import type { CornerOptions } from '../features/corners.js';
import { forEachCorner, twoSidedRanges } from '../features/corners.js';
import type { EncodedQuery } from '../inference.js';
import type { Loss } from '../network/batch.js';
import { Batch } from '../network/batch.js';
import type { EncodedExample } from './examples.js';

/** The weights of the CDF prediction loss and of the consistency loss. 0 leaves one out. */
export type Omegas = readonly [number, number];

export interface TrainingSet {
  readonly examples: readonly EncodedExample[];
  /** Draws a query for the consistency loss; undefined when it found none that the network can encode. */
  unlabelled(random: Random): EncodedQuery | undefined;
}

/** Neighbouring examples are sub-plans of one query and share embeddings, so they are shuffled in runs. */
const RUN = 4;

export class BatchMaker {
  private readonly batch: Batch;
  private readonly corners: CornerOptions;
  private readonly twoSided: readonly EncodedExample[];
  private waiting: EncodedExample[] = [];

  constructor(
    private readonly encoder: Encoder,
    private readonly trainingSet: TrainingSet,
    private readonly omegas: Omegas,
    private readonly random: Random,
  ) {
    const { settings, method, architecture } = encoder;
    this.batch = new Batch(architecture.features.length);
    const extra = method.predictsCdf ? 'sample' : settings.extraCorners;
    this.corners = { limit: settings.corners, extra, random, ignoresNulls: !settings.nullCorners };
    this.twoSided = trainingSet.examples.filter(hasTwoSides);
  }

  private weighLosses(ramp: number): void {
    const { settings, space } = this.encoder;
    // The paper divides log counts by their span, and its ω are relative to that.
    const hasLogOutput = settings.prior || settings.output !== 'selectivity';
    const perLog = hasLogOutput ? 1 / Math.log(Math.max(2, space.largestSize)) : 1;
    const isRelative = settings.cdfError === 'relative';
    const hardest =
      settings.consistencyDraws > 1 ? { terms: settings.cdfBatch, leastValue: 1 / space.largestSize } : undefined;
    const isMeanAbsolute = settings.loss === 'absolute';
    const [direct, cdf, consistency] = this.batch.losses;
    const extra = { isRelative, isMeanAbsolute: isRelative && isMeanAbsolute, sparesLast: false };
    const unit = ramp * (isRelative ? perLog : 1);
    direct.options = { weight: perLog, isRelative: true, isMeanAbsolute, sparesLast: false };
    cdf.options = { ...extra, weight: unit * this.omegas[0] };
    consistency.options = { ...extra, weight: unit * this.omegas[1], sparesLast: settings.spareNegative, hardest };
  }

  /** The same object every time. `ramp` scales both ω. */
  next(ramp = 1): Batch {
    const { batch, encoder, random, omegas, twoSided } = this;
    const { settings, method } = encoder;
    const [direct, cdf, consistency] = batch.losses;
    const isFresh = settings.cdfQueries === 'fresh';
    this.weighLosses(ramp);
    batch.clear();
    for (let i = 0; i < settings.batch; i++) {
      const example = this.nextExample();
      if (method.predictsCdf) this.addCornerTerm(cdf, example, example.rows);
      else {
        direct.terms.add(encoder.addRow(batch, example.subplan, example.boxes, random), 1);
        this.endTerm(direct, example, Math.max(1, example.rows));
        if (isFresh && omegas[0] > 0 && i < settings.cdfBatch) this.addCornerTerm(cdf, example, example.rows);
      }
    }
    if (!method.predictsCdf && omegas.some((omega) => omega > 0)) this.addAnchors(direct);
    for (let i = 0; i < settings.cdfBatch && !method.predictsCdf; i++) {
      if (!isFresh && omegas[0] > 0 && twoSided.length > 0) {
        const example = random.pick(twoSided);
        this.addCornerTerm(cdf, example, example.rows);
      }
      for (let draw = 0; omegas[1] > 0 && draw < settings.consistencyDraws; draw++) {
        const query = this.trainingSet.unlabelled(random);
        if (!query) continue;
        this.addCorners(consistency, query);
        consistency.terms.add(encoder.addRow(batch, query.subplan, query.boxes), -1);
        this.endTerm(consistency, query, 0);
      }
    }
    return batch;
  }

  /**
   * A CDF ends at 1: a join without filters has its counted size. Relative errors do not change when all of a term's
   * rows shrink together, so without this the CDF losses let the estimates sink wherever no query has a label.
   */
  private addAnchors(loss: Loss): void {
    for (let i = 0; i < this.encoder.settings.anchors; i++) {
      const { subplan, boxes } = this.random.pick(this.trainingSet.examples);
      const unfiltered = boxes.map(({ sample }) => new Box(sample, []));
      loss.terms.add(this.encoder.addRow(this.batch, subplan, unfiltered), 1);
      this.endTerm(loss, { subplan, boxes: unfiltered }, subplan.size);
    }
  }

  private nextExample(): EncodedExample {
    const { examples } = this.trainingSet;
    if (this.waiting.length === 0) {
      const runs = Array.from({ length: Math.ceil(examples.length / RUN) }, (_, run) => run * RUN);
      this.waiting = this.random.shuffled(runs).flatMap((start) => examples.slice(start, start + RUN));
    }
    return this.waiting.pop() as EncodedExample;
  }

  private addCorners({ terms }: Loss, { subplan, boxes }: EncodedQuery): void {
    forEachCorner(boxes, subplan.positions, this.corners, (corner, weight) =>
      terms.add(this.encoder.addRow(this.batch, subplan, corner), weight),
    );
  }

  private addCornerTerm(loss: Loss, query: EncodedQuery, rows: number): void {
    this.addCorners(loss, query);
    this.endTerm(loss, query, rows);
  }

  private endTerm({ terms, targets }: Loss, { subplan }: EncodedQuery, rows: number): void {
    terms.endRow();
    targets.push(rows / this.encoder.scaleOf(subplan));
  }
}

export function hasTwoSides({ subplan, boxes }: EncodedQuery): boolean {
  return twoSidedRanges(boxes, subplan.positions) > 0;
}
