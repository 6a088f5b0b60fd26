/** Puts the caches in the same state before every arm, so that none gains from those that ran before it. */
import type pg from 'pg';
import { attempt } from '../../../trainer/database/connection.js';

/** Planning locks each table that a statement reads, through views too, and each index of those. */
const LOCKED = `
  SELECT c.oid, pg_relation_size(c.oid)::float8 AS bytes,
    (SELECT format('SELECT FROM %s WHERE %I IS NULL', c.oid::regclass, attname) FROM pg_attribute
      WHERE attrelid = c.oid AND c.relkind <> 'i' AND attnum > 0 AND NOT attisdropped LIMIT 1) AS filter
  FROM pg_class c
  WHERE c.oid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid())
    AND c.relkind IN ('r', 'm', 'i') AND c.relnamespace <> 'pg_catalog'::regnamespace`;
const PREWARM = "SELECT extnamespace::regnamespace::text AS schema FROM pg_extension WHERE extname = 'pg_prewarm'";

export interface Relation {
  readonly oid: number;
  /** For a table, a statement that the extension would ask the daemon about. */
  readonly filter: string | null;
  readonly bytes: number;
}

async function rolledBack<T>(client: pg.Client, work: () => Promise<T>): Promise<T | Error> {
  await client.query('BEGIN');
  const result = await attempt(client, work);
  await client.query('ROLLBACK');
  return result;
}

/** The tables and indexes that any plan of these statements could read, smallest first. */
export async function relationsOf(client: pg.Client, statements: Iterable<string>): Promise<Relation[]> {
  const relations = new Map<number, Relation>();
  for (const sql of statements) {
    await rolledBack(client, async () => {
      await client.query({ text: `EXPLAIN ${sql}`, queryMode: 'extended' } as pg.QueryConfig);
      for (const relation of (await client.query<Relation>(LOCKED)).rows) relations.set(relation.oid, relation);
    });
  }
  return [...relations.values()].sort((a, b) => a.bytes - b.bytes || a.oid - b.oid);
}

/**
 * Reads as many of the relations as `memoryBytes` holds. The smallest come last, and so stay in shared_buffers.
 * pg_prewarm is created only for the length of a transaction. Returns the error if it cannot be had.
 */
export async function prewarm(
  client: pg.Client,
  relations: readonly Relation[],
  memoryBytes: number,
): Promise<Error | undefined> {
  let total = 0;
  const fitting = relations.filter(({ bytes }) => {
    total += bytes;
    return total <= memoryBytes;
  });
  return rolledBack(client, async () => {
    if ((await client.query(PREWARM)).rowCount === 0) await client.query('CREATE EXTENSION pg_prewarm');
    const [{ schema }] = (await client.query(PREWARM)).rows;
    const oids = fitting.map(({ oid }) => oid).reverse();
    await client.query(`SELECT ${schema}.pg_prewarm(oid) FROM unnest($1::oid[]) oid`, [oids]);
    return undefined;
  });
}
