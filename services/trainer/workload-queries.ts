import type { Query } from '../query/query.js';
import type { Schema } from '../query/schema.js';
import { loadParser, sqlToQuery } from '../query/sql/parse.js';
import { readWorkload } from '../query/workload/read.js';
import { RowcastError } from '../support/errors.js';

export type ParsedStatement = { readonly line: number; readonly sql?: string; readonly unbound?: readonly string[] } & (
  | { readonly query: Query; readonly reason?: undefined }
  | { readonly query?: undefined; readonly reason: string }
);

/** Every statement of a workload in file order: its query, or the reason why it has none. */
export async function parseWorkload(path: string, schema: Schema): Promise<ParsedStatement[]> {
  const [{ statements, problems }] = await Promise.all([readWorkload(path), loadParser()]);
  const parsed = statements.map(({ sql, line, unbound }): ParsedStatement => {
    try {
      return { line, sql, unbound, query: sqlToQuery(sql, schema) };
    } catch (error) {
      if (error instanceof RowcastError) return { line, sql, reason: error.message };
      throw error;
    }
  });
  return [...parsed, ...problems].sort((a, b) => a.line - b.line);
}
