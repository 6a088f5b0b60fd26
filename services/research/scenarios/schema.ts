import type pg from 'pg';
import type { Query } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { RowcastError } from '../../support/errors.js';
import { readSchema } from '../../trainer/database/catalog.js';
import { discoverJoins } from '../../trainer/joins/discover.js';
import { parseWorkload } from '../../trainer/workload-queries.js';

const MOST_PROBLEMS_SHOWN = 20;

export interface UsableStatement {
  readonly line: number;
  readonly sql: string;
  readonly query: Query;
}

/** The statements that can be used. The others are reported, and a file without any is refused. */
export async function usableStatements(
  path: string,
  schema: Schema,
  progress: (message: string) => void,
): Promise<UsableStatement[]> {
  const all = await parseWorkload(path, schema);
  const problems = all.filter(({ reason }) => reason !== undefined);
  for (const { line, reason } of problems.slice(0, MOST_PROBLEMS_SHOWN)) progress(`${path}, line ${line}: ${reason}`);
  if (problems.length === all.length) {
    throw new RowcastError(
      `${path} has no statement that can be used on database "${schema.database.name}". Check the file and --db.`,
    );
  }
  if (problems.length > 0)
    progress(`${path}: ${all.length - problems.length} of ${all.length} statements can be used.`);
  return all.flatMap(({ line, sql, query }) => (query && sql ? [{ line, sql, query }] : []));
}

export interface SchemaAndWorkload {
  readonly schema: Schema;
  readonly statements: readonly UsableStatement[];
}

/** The schema with its joins, as `rowcast train` would find them from this workload. */
export async function readSchemaWith(
  client: pg.Client,
  workload: string | undefined,
  progress: (message: string) => void,
): Promise<SchemaAndWorkload> {
  const catalog = await readSchema(client);
  const statements = workload === undefined ? [] : await usableStatements(workload, catalog, progress);
  const schema = await discoverJoins(client, catalog, { queries: statements.map(({ query }) => query) });
  return { schema, statements };
}
