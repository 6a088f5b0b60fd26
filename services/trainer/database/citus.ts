import type pg from 'pg';

/** The OIDs of the tables that Citus manages. Reading one scans the whole cluster, and only its shards are planned. */
export async function readCitusTables(client: pg.Client): Promise<number[]> {
  const { rowCount } = await client.query("SELECT WHERE to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL");
  const tables = rowCount ? (await client.query('SELECT logicalrelid::oid FROM pg_dist_partition')).rows : [];
  return tables.map(({ logicalrelid }) => logicalrelid);
}
