/** Answers many sub-plans with one pass through the network. */
import { Random } from '../../support/random.js';
import type { Encoder } from './encoder.js';
import type { Box } from './features/box.js';
import type { CornerCache } from './features/corners.js';
import { forEachCorner, twoSidedRanges } from './features/corners.js';
import type { Subplan } from './features/joins.js';
import type { Predictor } from './network/batch.js';
import { Batch } from './network/batch.js';
import { linkedValue } from './network/layout.js';
import { Sparse } from './network/sparse.js';

export interface EncodedQuery {
  readonly subplan: Subplan;
  readonly boxes: readonly Box[];
}

/** NeuroCDF sums all of a query's corners up to this many, and a sample of them beyond. */
const MOST_CORNERS = 1024;
const MOST_ROWS_AT_ONCE = 2048;

export class Inference {
  private readonly batch: Batch;
  /** For each query, the rows whose values it sums. */
  private readonly sums = new Sparse();
  private readonly corners: CornerCache = new Map();

  constructor(
    private readonly encoder: Encoder,
    private readonly predictor: Predictor,
  ) {
    this.batch = new Batch(encoder.architecture.features.length);
  }

  /** The rows of the network that a query takes. */
  cost({ subplan, boxes }: EncodedQuery): number {
    return this.encoder.method.predictsCdf ? Math.min(MOST_CORNERS, 2 ** twoSidedRanges(boxes, subplan.positions)) : 1;
  }

  /** Each query's rows. A corner sum may be negative; an unknown shape gives NaN. */
  answer(queries: readonly EncodedQuery[]): number[] {
    const answers: number[] = [];
    while (answers.length < queries.length) {
      const first = answers.length;
      this.batch.clear();
      this.sums.clear();
      this.corners.clear();
      while (answers.length < queries.length && this.batch.rows < MOST_ROWS_AT_ONCE) {
        answers.push(this.ask(queries[answers.length]));
        this.sums.endRow();
      }
      if (this.batch.rows > 0) this.collect(queries, answers, first);
    }
    return answers;
  }

  /** Answers at once, or adds the query's rows to the batch and returns 0. */
  private ask({ subplan, boxes }: EncodedQuery): number {
    const { encoder, batch, sums } = this;
    const { positions, size } = subplan;
    if (size === 0 || positions.some((at) => boxes[at].isEmpty)) return 0;
    if (Number.isNaN(size)) return size;
    const trustsPrior = encoder.settings.prior && !encoder.method.predictsCdf && isKnownFromSamples(positions, boxes);
    if (trustsPrior || !encoder.covers(subplan, boxes)) {
      return Math.exp(encoder.logPrior(subplan, boxes)) * encoder.scaleOf(subplan);
    }
    if (!encoder.method.predictsCdf) sums.add(encoder.addRow(batch, subplan, boxes), 1);
    else {
      const options = { limit: MOST_CORNERS, extra: 'sample', random: new Random(0) } as const;
      const add = (corner: readonly Box[], weight: number): void =>
        sums.add(encoder.addRow(batch, subplan, corner), weight);
      forEachCorner(boxes, positions, options, add, this.corners);
    }
    return 0;
  }

  private collect(queries: readonly EncodedQuery[], answers: number[], first: number): void {
    const { encoder, batch, sums } = this;
    const outputs = this.predictor.forward(batch);
    for (let query = 0; query < sums.rows; query++) {
      if (sums.starts[query] === sums.starts[query + 1]) continue;
      let selectivity = 0;
      for (let entry = sums.starts[query]; entry < sums.starts[query + 1]; entry++) {
        const row = sums.indexes[entry];
        selectivity +=
          sums.values[entry] * linkedValue(encoder.architecture, outputs[row], batch.offsets[row], batch.gains[row]);
      }
      const { subplan } = queries[first + query];
      const rows = selectivity * encoder.scaleOf(subplan);
      answers[first + query] = encoder.method.predictsCdf ? rows : Math.min(rows, subplan.size);
    }
  }
}

/** A join without filters has its shape's size; one range, or a table that is wholly sampled, its measured share. */
function isKnownFromSamples(positions: readonly number[], boxes: readonly Box[]): boolean {
  if (positions.length > 1) return positions.every((at) => boxes[at].isUnfiltered);
  const { ranges, others, sample } = boxes[positions[0]];
  return (ranges.length <= 1 && !others) || sample.parts.uniform.rows >= sample.table.rows;
}
