/** A new model's q-error on queries that it was not trained on, beside PostgreSQL's. */
import type pg from 'pg';
import type { Model } from '../models/model.js';
import type { Example } from '../query/block.js';
import { fromBlock } from '../query/to-block.js';
import { fromWhereOf } from '../query/to-sql.js';
import type { Percentiles } from '../support/figures.js';
import { percentiles, qError } from '../support/figures.js';
import { plannerRows } from './database/planner-rows.js';

const MOST_EXAMPLES = 2000;

export interface HeldOutErrors {
  readonly subplans: 'tables' | 'joins';
  readonly model: Percentiles;
  readonly postgres: Percentiles;
}

export async function scoreHeldOut(client: pg.Client, model: Model, all: readonly Example[]): Promise<HeldOutErrors[]> {
  const scores: HeldOutErrors[] = [];
  for (const subplans of ['tables', 'joins'] as const) {
    const examples = all.filter(({ block }) => block.tables.length > 1 === (subplans === 'joins'));
    const step = Math.ceil(examples.length / MOST_EXAMPLES);
    const [ours, theirs]: number[][] = [[], []];
    for (const { block, rows } of examples.filter((_, i) => i % step === 0)) {
      const query = fromBlock(model.schema, block);
      ours.push(qError(model.rows(query), rows));
      theirs.push(qError(await plannerRows(client, fromWhereOf(query, undefined, model.schema)), rows));
    }
    if (ours.length > 0) scores.push({ subplans, model: percentiles(ours), postgres: percentiles(theirs) });
  }
  return scores;
}
