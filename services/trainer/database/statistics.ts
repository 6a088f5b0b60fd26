import type pg from 'pg';
import { CATALOG, inSafeTransaction } from './session.js';

// Only shares and widths go in, never a column's values. A partitioned table has no statistics until someone asks.
const HASHES = `
  WITH RECURSIVE tree (root, member) AS (
    SELECT oid, oid FROM unnest($1::oid[]) oid UNION SELECT root, inhrelid FROM tree JOIN pg_inherits ON inhparent = member)
  SELECT root, sum(hashtext(concat_ws(' ', null_frac, n_distinct, avg_width, correlation, most_common_freqs)))::text AS hash
  FROM tree JOIN pg_class c ON c.oid = member JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (SELECT * FROM pg_stats WHERE schemaname = nspname AND tablename = relname OFFSET 0) s
  GROUP BY root`;

/** By OID. A standby has no write counters, but it does receive the statistics that follow many writes. */
export async function hashStatistics(client: pg.Client, oids: readonly number[]): Promise<Record<number, string>> {
  const { rows } = await inSafeTransaction(client, CATALOG, (inside) => inside.query(HASHES, [oids]));
  return Object.fromEntries(rows.map(({ root, hash }) => [root, hash]));
}
