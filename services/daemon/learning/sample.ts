/** A bounded sample of one database's query blocks: the latest, and others by the time at stake in them. */
import type { Query } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { fromBlock, isPlainBlock, toBlock } from '../../query/to-block.js';
import { Random } from '../../support/random.js';
import type { LiveQuery } from '../../trainer/live.js';
import type { SeenRows } from './observations.js';

/** Time at stake counts half as much a day later. */
const DECAY_MS = 86_400_000 / Math.LN2;
/** The latest are kept whatever their stake, since they show a shift. */
const LATEST_SHARE = 0.25;
/** Evicting sorts the sample, so it makes room for this share at once. */
const EVICTED_SHARE = 0.05;
/** As JSON. A longer block has lists of constants that would crowd out many others. */
const LONGEST_BLOCK = 8192;

export interface SampledQuery extends LiveQuery {
  /** Counts up from 1, in order of arrival. */
  readonly number: number;
  /** The log of its milliseconds, each scaled up by how late it came. That needs no pass to decay the others. */
  readonly stake: number;
  /** Gumbel noise. Keeping the largest sums of stake and luck draws in proportion to the time at stake. */
  readonly luck: number;
}

/** `status` and `doctor` ask about each table by comparing its columns with themselves. That is no part of the workload. */
const isFreshnessCheck = ({ tables }: Query): boolean =>
  tables.some(({ filters }) =>
    filters.some(({ predicate }) => predicate?.kind === 'columns' && predicate.left === predicate.right),
  );

const priorityOf = ({ stake, luck }: SampledQuery): number => stake + luck;
const addLogs = (a: number, b: number): number => Math.max(a, b) + Math.log1p(Math.exp(-Math.abs(a - b)));

/** Only what the model may know: no table or column that it leaves out, no alias, and no SQL text. */
function reduced(schema: Schema, query: Query): Query | undefined {
  const block = toBlock(schema, query);
  const hasFilter = block.tables.some(({ filters }) => filters.length > 0);
  return hasFilter || block.classes.length > 0 ? fromBlock(schema, block) : undefined;
}

export class WorkloadSample {
  lastNumber = 0;
  /** By the query's JSON, in order of arrival. */
  #queries = new Map<string, SampledQuery>();
  readonly #capacity: number;
  readonly #random: Random;

  constructor(capacity: number, earlier: readonly SampledQuery[] = [], seed = Date.now()) {
    this.#capacity = capacity;
    this.#random = new Random(seed, 'workload sample');
    this.#replace(earlier);
    for (const { number } of earlier) this.lastNumber = Math.max(this.lastNumber, number);
    if (this.size > capacity) this.#evict();
  }

  get size(): number {
    return this.#queries.size;
  }

  /** The earliest first. */
  list(): SampledQuery[] {
    return [...this.#queries.values()];
  }

  byStake(): SampledQuery[] {
    return this.list().sort((a, b) => priorityOf(b) - priorityOf(a));
  }

  add(schema: Schema, asked: Query, ms: number, seen: readonly SeenRows[] = [], now = Date.now()): void {
    const query = reduced(schema, asked);
    const key = query && JSON.stringify(query);
    if (!key || key.length > LONGEST_BLOCK || isFreshnessCheck(asked)) return;
    const known = this.#queries.get(key);
    const stake = Math.log(Math.max(ms, 1e-3)) + now / DECAY_MS;
    // With a clause left out, the rows are those of another query.
    const hasRows = seen.length > 0 && isPlainBlock(schema, asked);
    this.#queries.set(key, {
      ...(known ?? { query, number: ++this.lastNumber, luck: -Math.log(-Math.log(this.#random.next() || 0.5)) }),
      stake: known ? addLogs(known.stake, stake) : stake,
      ...(hasRows && { seen: { at: now, subplans: seen.map(({ tables, rows }) => ({ tables, rows })) } }),
    });
    if (this.size > this.#capacity) this.#evict();
  }

  /** Forgets the constants of whatever a new model leaves out. */
  restrictTo(schema: Schema): void {
    this.#replace(
      this.list().flatMap((each) => {
        if (isPlainBlock(schema, each.query)) return each;
        const query = reduced(schema, each.query);
        return query ? { ...each, query, seen: undefined } : [];
      }),
    );
  }

  #replace(queries: readonly SampledQuery[]): void {
    this.#queries = new Map(queries.map((each) => [JSON.stringify(each.query), each]));
  }

  #evict(): void {
    const older = [...this.#queries].slice(0, -Math.ceil(LATEST_SHARE * this.#capacity));
    const excess = this.size - this.#capacity + Math.floor(EVICTED_SHARE * this.#capacity);
    older.sort(([, a], [, b]) => priorityOf(a) - priorityOf(b));
    for (const [key] of older.slice(0, excess)) this.#queries.delete(key);
  }
}
