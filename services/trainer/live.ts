/** Training on an application's own queries, and judging the new model by those that were kept back. */
import type { Model } from '../models/model.js';
import type { Block, Example } from '../query/block.js';
import type { Query, SubplanRows } from '../query/query.js';
import type { Schema } from '../query/schema.js';
import { fromBlock, isPlainBlock, toBlock } from '../query/to-block.js';
import { qError } from '../support/figures.js';
import { subplanNamer } from './queries/block-name.js';

/** Rows seen longer ago may have changed since. */
const SEEN_LASTS_MS = 3_600_000;

export interface LiveQuery {
  readonly query: Query;
  /** The rows that an execution or a trial saw, and when, in milliseconds since 1970. */
  readonly seen?: { readonly at: number; readonly subplans: readonly SubplanRows[] };
}

export interface LiveWorkload {
  /** The sample's number for its latest query. */
  readonly upTo: number;
  /** Recent queries that no model has learned from. If there are any, the new model must not do worse on them. */
  readonly heldOut: readonly LiveQuery[];
  /** The other recent ones, the latest first. */
  readonly recent: readonly LiveQuery[];
  /** The rest, those with the most time at stake first. */
  readonly others: readonly LiveQuery[];
  /** Rows that were seen before this time are counted again. */
  readonly seenSince?: number;
}

/** Both models' geometric mean q-errors. */
export interface Contest {
  readonly subplans: number;
  readonly present: number;
  readonly candidate: number;
  readonly isWon: boolean;
}

export function liveBlocks(schema: Schema, queries: readonly LiveQuery[]): Block[] {
  return queries.map(({ query }) => toBlock(schema, query)).filter(({ tables }) => tables.length > 0);
}

/** By the name of their sub-plan. */
export function seenRows(
  schema: Schema,
  { heldOut, recent, others, seenSince = 0 }: LiveWorkload,
): Map<string, number> {
  const since = Math.max(seenSince, Date.now() - SEEN_LASTS_MS);
  const byName = new Map<string, number>();
  for (const { query, seen } of [...heldOut, ...recent, ...others]) {
    if (!seen || seen.at < since || !isPlainBlock(schema, query)) continue;
    const nameOf = subplanNamer(toBlock(schema, query));
    for (const { tables, rows } of seen.subplans) byName.set(nameOf(tables), rows);
  }
  return byName;
}

/** `examples` are in the candidate's schema, whose tables the present model must have too. Without any, it stays. */
export function holdContest(present: Model, candidate: Model, examples: readonly Example[]): Contest {
  const [before, after] = [present, candidate].map((model) => {
    const logs = examples.map(({ block, rows }) =>
      Math.log(qError(model.rows(fromBlock(candidate.schema, block)), rows)),
    );
    return Math.exp(logs.reduce((sum, each) => sum + each, 0) / Math.max(1, logs.length));
  });
  return {
    subplans: examples.length,
    present: before,
    candidate: after,
    isWon: examples.length > 0 && after <= before,
  };
}
