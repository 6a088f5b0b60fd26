import type pg from 'pg';
import { attempt } from './connection.js';

const MOST_VIEWS = 5000;
/** Printing a view locks its tables until the statement ends, so each statement prints only a few. */
const VIEWS_AT_ONCE = 20;

const VIEWS = `
  SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('v', 'm') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
  ORDER BY nspname, relname LIMIT ${MOST_VIEWS}`;

/** Leaves out a view over a table that is locked: joins found in views are not worth waiting for. */
const DEFINITIONS = `
  WITH locked AS MATERIALIZED (SELECT relation FROM pg_catalog.pg_locks WHERE mode = 'AccessExclusiveLock')
  SELECT pg_catalog.pg_get_viewdef(id) AS definition FROM pg_catalog.unnest($1::pg_catalog.oid[]) id
  WHERE NOT EXISTS (
    SELECT FROM pg_catalog.pg_rewrite r
      JOIN pg_catalog.pg_depend ON classid = 'pg_catalog.pg_rewrite'::pg_catalog.regclass AND objid = r.oid
    WHERE ev_class = id AND refobjid IN (SELECT relation FROM locked))`;

/** The text of the views' queries. None is run. */
export async function readViewDefinitions(client: pg.Client): Promise<string[]> {
  const oids = (await client.query<{ oid: number }>(VIEWS)).rows.map(({ oid }) => oid);
  const definitions: string[] = [];
  for (let at = 0; at < oids.length; at += VIEWS_AT_ONCE) {
    const found = await attempt(client, () => client.query(DEFINITIONS, [oids.slice(at, at + VIEWS_AT_ONCE)]));
    if (!(found instanceof Error)) definitions.push(...found.rows.flatMap(({ definition }) => definition ?? []));
  }
  return definitions;
}
