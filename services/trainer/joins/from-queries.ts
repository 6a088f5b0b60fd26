/** Joins that queries make: a workload's, those in pg_stat_statements, and those in views. */
import type pg from 'pg';
import type { Query } from '../../query/query.js';
import type { JoinSource, KnownJoin, Schema } from '../../query/schema.js';
import { quoteName } from '../../query/schema.js';
import { loadParser, queryBlocks } from '../../query/sql/parse.js';
import { toBlock } from '../../query/to-block.js';
import { RowcastError } from '../../support/errors.js';
import { attempt } from '../database/connection.js';

const MOST_STATEMENTS = 5000;

/** All the equalities between two tables of a query make one join, implied ones included. */
export function joinsOfQuery(schema: Schema, query: Query, source: JoinSource): KnownJoin[] {
  const block = toBlock(schema, query);
  const joins: KnownJoin[] = [];
  for (let a = 0; a < block.tables.length; a++) {
    for (let b = a + 1; b < block.tables.length; b++) {
      const pairs = block.classes
        .map((members) => [a, b].map((table) => members.find((member) => member.table === table)?.column))
        .filter((pair): pair is string[] => pair.every((column) => column !== undefined));
      if (pairs.length === 0) continue;
      const [left, right] = [a, b].map((position, side) => ({
        table: block.tables[position].table,
        columns: pairs.map((pair) => pair[side]),
      }));
      joins.push({ left, right, source });
    }
  }
  return joins;
}

export async function joinsOfSql(schema: Schema, texts: readonly string[], source: JoinSource): Promise<KnownJoin[]> {
  if (texts.length > 0) await loadParser();
  return texts.flatMap((sql) => {
    try {
      return queryBlocks(sql, schema).flatMap((query) => joinsOfQuery(schema, query, source));
    } catch (error) {
      if (error instanceof RowcastError) return [];
      throw error;
    }
  });
}

/** Empty where the extension is absent or not preloaded. */
export async function readStatements(client: pg.Client): Promise<string[]> {
  const { rows } = await client.query<{ nspname: string }>(
    "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'pg_stat_statements'",
  );
  if (rows.length === 0) return [];
  const found = await attempt(client, () =>
    client.query<{ query: string }>(
      `SELECT query FROM ${quoteName(rows[0].nspname)}.pg_stat_statements
       WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
       ORDER BY calls DESC, query LIMIT ${MOST_STATEMENTS}`,
    ),
  );
  return found instanceof Error ? [] : found.rows.map((row) => row.query).sort();
}
