/** Estimates for SQL text, from a model file alone. */
import type { Model } from '../models/model.js';
import { loadParser, sqlToQuery } from '../query/sql/parse.js';
import { describeUnbound } from '../query/workload/parameters.js';
import { RowcastError } from '../support/errors.js';
import { parseWorkload } from './workload-queries.js';

export interface StatementEstimate {
  readonly line: number;
  /** Null for a statement that cannot be used; `reason` then says why. */
  readonly rows: number | null;
  readonly reason?: string;
  /** What makes the estimate a rough one. */
  readonly note?: string;
}

/** The rows of a statement's FROM and WHERE. */
export async function estimate(model: Model, sql: string): Promise<number> {
  await loadParser();
  return Math.round(model.rows(sqlToQuery(sql, model.schema)));
}

export async function estimateWorkload(model: Model, path: string): Promise<StatementEstimate[]> {
  const statements = await parseWorkload(path, model.schema);
  if (statements.length === 0)
    throw new RowcastError(`${path} holds no statement. Give a SQL file or a PostgreSQL log.`);
  return statements.map(({ line, query, reason, unbound }) => {
    if (!query) return { line, rows: null, reason };
    const note = unbound && `${describeUnbound(unbound)}, so a filter on that gets a default selectivity`;
    return { line, rows: Math.round(model.rows(query)), ...(note && { note }) };
  });
}
