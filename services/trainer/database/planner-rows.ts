import type pg from 'pg';

/** PostgreSQL's own estimate of the rows of a FROM and WHERE. */
export async function plannerRows(client: pg.Client, fromWhere: string): Promise<number> {
  const { rows } = await client.query(`EXPLAIN (FORMAT JSON) SELECT ${fromWhere}`);
  return rows[0]['QUERY PLAN'][0].Plan['Plan Rows'];
}
