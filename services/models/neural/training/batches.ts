/** Fills batches with the terms of the paper's three losses. */
import type { Random } from '../../../support/random.js';
import type { Question } from '../answerer.js';
import type { Encoder } from '../encoder.js';
import type { CornerOptions } from '../features/corners.js';
import { forEachCorner, twoSidedRanges } from '../features/corners.js';
import type { Loss } from '../network/batch.js';
import { Batch } from '../network/batch.js';
import type { Lesson } from './examples.js';

/** The weights of the CDF prediction loss and of the consistency loss. 0 leaves one out. */
export type Omegas = readonly [number, number];

export interface Curriculum {
  readonly lessons: readonly Lesson[];
  /** Each has a range with two sides, or its corner sum would be its direct answer. */
  readonly unlabelled: readonly Question[];
}

/** Neighbouring examples are sub-plans of one query and share embeddings, so they are shuffled in runs. */
const RUN = 4;

export class BatchMaker {
  private readonly batch: Batch;
  private readonly corners: CornerOptions;
  private readonly twoSided: readonly Lesson[];
  private waiting: Lesson[] = [];

  constructor(
    private readonly encoder: Encoder,
    private readonly curriculum: Curriculum,
    private readonly omegas: Omegas,
    private readonly random: Random,
  ) {
    const { settings, recipe, architecture } = encoder;
    this.batch = new Batch(architecture.features.length);
    this.corners = { limit: settings.corners, extra: recipe.predictsCdf ? 'sample' : settings.extraCorners, random };
    this.twoSided = curriculum.lessons.filter(hasTwoSides);
  }

  private weighLosses(strength: number): void {
    const { settings, space } = this.encoder;
    // The paper divides log counts by their span, and its ω are relative to that.
    const perLog = 1 / Math.log(Math.max(2, space.largestSize));
    const isRelative = settings.cdfError === 'relative';
    const isMeanAbsolute = settings.loss === 'absolute';
    const [direct, cdf, consistency] = this.batch.losses;
    const extra = { isRelative, isMeanAbsolute: isRelative && isMeanAbsolute, sparesLast: false };
    const unit = strength * (isRelative ? perLog : 1);
    direct.options = { weight: perLog, isRelative: true, isMeanAbsolute, sparesLast: false };
    cdf.options = { ...extra, weight: unit * this.omegas[0] };
    consistency.options = { ...extra, weight: unit * this.omegas[1], sparesLast: settings.spareNegative };
  }

  /** The same object every time. `strength` scales both ω. */
  next(strength = 1): Batch {
    const { batch, encoder, random, omegas, twoSided } = this;
    const { settings, recipe } = encoder;
    const [direct, cdf, consistency] = batch.losses;
    this.weighLosses(strength);
    batch.clear();
    for (let i = 0; i < settings.batch; i++) {
      const lesson = this.nextLesson();
      if (recipe.predictsCdf) this.addCornerTerm(cdf, lesson, lesson.rows);
      else {
        direct.terms.add(encoder.addRow(batch, lesson.subplan, lesson.boxes, random), 1);
        this.endTerm(direct, lesson, Math.max(1, lesson.rows));
      }
    }
    for (let i = 0; i < settings.cdfBatch && !recipe.predictsCdf; i++) {
      if (omegas[0] > 0 && twoSided.length > 0) {
        const lesson = random.pick(twoSided);
        this.addCornerTerm(cdf, lesson, lesson.rows);
      }
      if (omegas[1] > 0 && this.curriculum.unlabelled.length > 0) {
        const question = random.pick(this.curriculum.unlabelled);
        this.addCorners(consistency, question);
        consistency.terms.add(encoder.addRow(batch, question.subplan, question.boxes), -1);
        this.endTerm(consistency, question, 0);
      }
    }
    return batch;
  }

  private nextLesson(): Lesson {
    const { lessons } = this.curriculum;
    if (this.waiting.length === 0) {
      const runs = Array.from({ length: Math.ceil(lessons.length / RUN) }, (_, run) => run * RUN);
      this.waiting = this.random.shuffled(runs).flatMap((start) => lessons.slice(start, start + RUN));
    }
    return this.waiting.pop() as Lesson;
  }

  private addCorners({ terms }: Loss, { subplan, boxes }: Question): void {
    forEachCorner(boxes, subplan.positions, this.corners, (corner, weight) =>
      terms.add(this.encoder.addRow(this.batch, subplan, corner), weight),
    );
  }

  private addCornerTerm(loss: Loss, question: Question, rows: number): void {
    this.addCorners(loss, question);
    this.endTerm(loss, question, rows);
  }

  private endTerm({ terms, targets }: Loss, { subplan }: Question, rows: number): void {
    terms.endRow();
    targets.push(rows / this.encoder.scaleOf(subplan));
  }
}

export function hasTwoSides({ subplan, boxes }: Question): boolean {
  return twoSidedRanges(boxes, subplan.positions) > 0;
}
