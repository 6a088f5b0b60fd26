/** A trained network behind the estimator interface. */
import type { Block } from '../../query/block.js';
import type { TableSet } from '../../query/query.js';
import { allTables } from '../../query/query.js';
import type { Estimator, OpenBlock } from '../estimator.js';
import type { Encoder } from './encoder.js';
import { boxOf } from './features/box.js';
import type { EncodedQuery } from './inference.js';
import { Inference } from './inference.js';
import { createPredictor } from './network/predictor.js';

/** Bounds the work on one block's sub-plans, which NeuroCDF's corners would not. Larger joins are passed on. */
const MOST_ROWS_PER_BLOCK = 16_384;

export function createEstimator(encoder: Encoder, weights: Float32Array): Estimator {
  const { space, settings, architecture } = encoder;
  const predictor = createPredictor(architecture, weights);
  const inference = new Inference(encoder, predictor);

  function open(block: Block): OpenBlock {
    const boxes = block.tables.map(({ table, filters }) => boxOf(space.samples[table], filters));
    const joins = space.joinsOf(block);
    const queryOf = (set: TableSet): EncodedQuery => ({ subplan: joins.subplan(set), boxes });
    const answerAll = (): Map<TableSet, number> => {
      const queries: EncodedQuery[] = [];
      for (let cost = 0; queries.length < joins.sets.length && cost < MOST_ROWS_PER_BLOCK; ) {
        queries.push(queryOf(joins.sets[queries.length]));
        cost += inference.cost(queries[queries.length - 1]);
      }
      const rows = inference.answer(queries);
      const answers = new Map<TableSet, number>();
      for (let i = 0; i < joins.sets.length; i++) answers.set(joins.sets[i], rows[i] ?? Number.NaN);
      return answers;
    };
    let answers: Map<TableSet, number> | undefined;
    return {
      rows(set) {
        // Single tables and the whole query are asked on their own too. Any other set means that all will be.
        const isPartialJoin = (set & (set - 1)) !== 0 && set !== allTables(block);
        if (isPartialJoin) answers ??= answerAll();
        return answers?.get(set) ?? inference.answer([queryOf(set)])[0];
      },
    };
  }

  return {
    engine: predictor.engine,
    judgesFilter: (table, predicate) => space.judgesFilter(table, predicate, settings.prior),
    judgesJoin: (...columns) => space.judgesJoin(...columns),
    open,
  };
}
