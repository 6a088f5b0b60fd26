/** The one interface behind which every kind of model sits. */
import type { Block, Example } from '../query/block.js';
import type { Predicate, TableSet } from '../query/query.js';
import type { Schema } from '../query/schema.js';
import type { Random } from '../support/random.js';
import type { DataSource } from './data-source.js';

export type { Cell, DataSource } from './data-source.js';

export type Tensor = Float64Array | Float32Array | Int32Array | Uint32Array | Uint16Array | Uint8Array;

/** What a kind keeps in the model file. `details` is JSON. */
export interface StoredState {
  readonly details: unknown;
  readonly tensors: Readonly<Record<string, Tensor>>;
}

/**
 * A trained model. It sees only inner equi-joins and filters that it said it can judge; model.ts adds
 * PostgreSQL's selectivities for the rest, special joins, and the growth of tables since training.
 */
export interface Estimator {
  /** Asked only of predicates that pass `canEvaluate`. `table` indexes the schema. */
  judgesFilter(table: number, predicate: Predicate): boolean;
  /** Whether the two columns may share a class of a block. Must be transitive. */
  judgesJoin(tableA: number, columnA: string, tableB: number, columnB: string): boolean;
  /** Does the work that all of a block's sub-plans share. The result is valid until the next call. */
  open(block: Block): OpenBlock;
  /** Which code path computes estimates, such as `native (avx2)`. */
  readonly engine?: string;
}

export interface OpenBlock {
  /**
   * The rows, at training size, of a set of tables that the block's classes connect. Signed measures
   * may return a negative number. NaN leaves this sub-plan's joins to PostgreSQL's selectivities.
   */
  rows(set: TableSet): number;
  /** The rows of `left` that have a partner in `right`, for kinds that know better than independence. */
  matched?(left: TableSet, right: TableSet): number;
}

/** Labelled and unlabelled queries for the kinds that learn from them. */
export interface TrainingQueries {
  readonly train: readonly Example[];
  /** Those of `train` that are a whole query, and not only a sub-plan of one. */
  readonly whole?: readonly Example[];
  /** Held out and shifted away from `train`, for choosing hyper-parameters. */
  readonly validation: readonly Example[];
  /** A fresh random query, for the consistency loss. */
  unlabelled(random: Random): Block;
  /** The exact rows of any block, such as a join shape without filters. */
  count(block: Block): Promise<number>;
}

export type Settings = Readonly<Record<string, number | boolean | string>>;

export interface TrainingContext {
  readonly schema: Schema;
  readonly seed: number;
  /** The kind's defaults, overlaid with the user's `--set NAME=VALUE`. */
  readonly settings: Settings;
  readonly data: DataSource;
  /** Made and labelled on first use. */
  queries(): Promise<TrainingQueries>;
  progress(message: string): void;
  /** Reports the share of the work that is done, from 0 to 1. */
  advance?(share: number): void;
  /** The model being refreshed. `changed` indexes `schema`; every other table is as it was. A kind may ignore this. */
  readonly previous?: { readonly schema: Schema; readonly state: StoredState; readonly changed: ReadonlySet<number> };
  /** A model of this kind and these settings, from whose weights training goes on. Only the live kinds are given one. */
  readonly startFrom?: { readonly schema: Schema; readonly state: StoredState };
}

/** The module of one kind. Whatever only training needs is imported inside `train`, so serving never loads it. */
export interface Kind {
  /** Every setting that the kind takes, with its default. */
  readonly defaults: Settings;
  /** True for kinds that give base-table counts and leave joins to PostgreSQL's selectivities. */
  readonly singleTable: boolean;
  train(context: TrainingContext): Promise<StoredState>;
  load(state: StoredState, schema: Schema): Estimator;
}
