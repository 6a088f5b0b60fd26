/** The one interface behind which every kind of model sits. */
import type { Block, Example } from '../query/block.js';
import type { Predicate, TableSet } from '../query/query.js';
import type { Key, Schema } from '../query/schema.js';
import type { TableData } from '../query/table-data.js';
import type { Value } from '../query/values.js';
import type { Random } from '../support/random.js';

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

export type Cell = Value | null;

/** One snapshot of the database. Rows come in an order that is the same from run to run. */
export interface DataSource {
  /** At most `rows` uniformly drawn rows, with all the table's columns. */
  sample(table: number, rows: number): Promise<TableData>;
  /** Streams every row as text, with `null` for NULL. The array is reused between calls. */
  scan(table: number, columns: readonly string[], onRow: (cells: readonly (string | null)[]) => void): Promise<void>;
  /** Streams each value of the key, without NULLs, with its number of rows. */
  degrees(key: Key, onKey: (cells: readonly string[], rows: number) => void): Promise<void>;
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
