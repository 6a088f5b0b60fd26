/** Exact row counts of joins, without forming them: in memory where the tables fit, else inside PostgreSQL. */
import pg from 'pg';
import { MessagePassing, Scratch } from '../../models/exact/message-passing.js';
import type { Block } from '../../query/block.js';
import type { Query, TableSet } from '../../query/query.js';
import { allTables, tablesIn } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { isFormedIn } from '../../query/subplans.js';
import { isPlainBlock, toBlock } from '../../query/to-block.js';
import { queryToSql } from '../../query/to-sql.js';
import { RowcastError } from '../../support/errors.js';
import { attempt } from '../database/connection.js';
import { groupedCountSql } from './grouped-sql.js';
import { TableStore } from './table-store.js';

/** About 700 MB with keys and distinct values. */
const DEFAULT_MEMORY_CELLS = 64_000_000;
const NO_ACTIVE_TRANSACTION = '25P01';

/** Calls may overlap: each waits for those before it. Counts above 2^53 are rounded. */
export interface Counter {
  count(block: Block): Promise<number>;
  /** Several sub-plans of one block, which share their work. */
  countSubplans(block: Block, sets: readonly TableSet[]): Promise<number[]>;
  /** Any sub-plan of any query. Undefined when a clause has no text, or the server refuses that text. */
  countQuery(query: Query, set?: TableSet): Promise<number | undefined>;
  /** Optional: reads the columns of many blocks in one pass. */
  preload(blocks: readonly Block[]): Promise<void>;
  /** Whether the schema's table is in memory now, where counting is far cheaper. */
  holds(table: number): boolean;
}

/** The query with what lies outside `set` emptied, so that a clause elsewhere does not spoil a plain sub-plan. */
function innerPart(query: Query, set: TableSet): Query | undefined {
  if (query.specialJoins?.some((join) => isFormedIn(join, set))) return undefined;
  return {
    tables: query.tables.map((table, i) => (set & (1 << i) ? table : { ...table, filters: [] })),
    joins: query.joins.filter((join) => join.on === undefined),
    conditions: query.conditions?.filter(({ tables, on }) => on === undefined && (tables & ~set) === 0),
  };
}

/** Runs a statement that may fail, whether or not the client is in a transaction. */
async function countOrNothing(client: pg.Client, sql: string): Promise<number | undefined> {
  const run = (): Promise<pg.QueryResult> => client.query({ text: sql, queryMode: 'extended' } as pg.QueryConfig);
  const result = await attempt(client, run).catch(async (error: unknown) => {
    if (!(error instanceof pg.DatabaseError) || error.code !== NO_ACTIVE_TRANSACTION) throw error;
    await client.query('BEGIN READ ONLY');
    return attempt(client, run).finally(() => client.query('ROLLBACK'));
  });
  return result instanceof Error ? undefined : Number(result.rows[0].count);
}

/** `memoryCells` bounds the cells held in memory; with 0, PostgreSQL does all the counting. */
export function createCounter(client: pg.Client, schema: Schema, memoryCells = DEFAULT_MEMORY_CELLS): Counter {
  const store = new TableStore(client, schema, memoryCells);
  const scratch = new Scratch();
  let queue: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
    const result = queue.then(work);
    queue = result.catch(() => {});
    return result;
  };

  async function countSubplans(block: Block, sets: readonly TableSet[]): Promise<number[]> {
    let tables = store.tablesOf(block);
    if (tables.includes(undefined)) {
      await store.load([block]);
      tables = store.tablesOf(block);
    }
    const inMemory = new MessagePassing(block, tables, scratch);
    const counts: number[] = [];
    for (const set of sets) {
      const rows = tablesIn(set).every((table) => tables[table]) ? inMemory.count(set) : undefined;
      counts.push(rows ?? Number((await client.query(groupedCountSql(schema, block, set))).rows[0].n));
    }
    return counts;
  }

  async function countQuery(query: Query, set: TableSet): Promise<number | undefined> {
    const inner = innerPart(query, set);
    if (inner && isPlainBlock(schema, inner)) return (await countSubplans(toBlock(schema, inner), [set]))[0];
    try {
      return await countOrNothing(client, queryToSql(query, set, schema));
    } catch (error) {
      if (error instanceof RowcastError) return undefined;
      throw error;
    }
  }

  return {
    count: (block) => inTurn(async () => (await countSubplans(block, [allTables(block)]))[0]),
    countSubplans: (block, sets) => inTurn(() => countSubplans(block, sets)),
    countQuery: (query, set = allTables(query)) => inTurn(() => countQuery(query, set)),
    preload: (blocks) => inTurn(() => store.load(blocks)),
    holds: (table) => store.holding(table, []) !== undefined,
  };
}
