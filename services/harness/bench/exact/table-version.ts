/** Tells whether a table still holds the rows that a cached count was made from. */
import type pg from 'pg';
import { attempt } from '../../../trainer/database/connection.js';

/**
 * Every write changes the place or the transaction of some row, and hashing those is twenty times quicker than hashing
 * the rows. The first row of each page is hashed whole, which tells apart physical copies that went different ways.
 * age() is the one way to read a transaction id as a number, and its starting point cancels.
 */
const rowsOf = (table: string): string => `
  SELECT count(*), sum(hashtidextended(t.ctid, (age('3'::xid) - age(t.xmin)::int8) # (t.tableoid::int8 << 32))) AS places,
    sum(hashtextextended(ROW(t.*)::text COLLATE "C", 0)) FILTER (WHERE get_byte(tidsend(t.ctid), 5) = 1) AS samples
  FROM ${table} t`;

/** Whatever else decides what a sub-plan's text counts. A foreign table's rows have no place or transaction. */
const DEFINITION = `
  WITH RECURSIVE tree AS (SELECT $1::regclass::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = oid)
  SELECT (SELECT system_identifier FROM pg_control_system()), current_database(), current_user,
    current_setting('TimeZone') AS zone, bool_or(relkind = 'f' OR relrowsecurity) AS "isOpaque",
    array_agg(relfilenode ORDER BY oid) AS files,
    (SELECT array_agg(ROW(attnum, attname, atttypid, attcollation)::text ORDER BY attnum)
      FROM pg_attribute WHERE attrelid = $1::regclass) AS columns
  FROM tree JOIN pg_class USING (oid)`;

/** Undefined where it cannot be told. `table` is a quoted name. */
export async function tableVersion(client: pg.Client, table: string): Promise<string | undefined> {
  const version = await attempt(client, async () => {
    const [definition] = (await client.query(DEFINITION, [table])).rows;
    return definition.isOpaque ? undefined : JSON.stringify([definition, (await client.query(rowsOf(table))).rows[0]]);
  });
  return version instanceof Error ? undefined : version;
}
