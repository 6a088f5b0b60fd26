/** Joins that were learned while serving: those that the planner asked for, and those of an earlier model. */
import type { Key, KnownJoin, Schema } from '../../query/schema.js';
import { findColumn, findTable } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import { messageOf, RowcastError, UsageError } from '../../support/errors.js';
import { parseJoin } from './named.js';

/** Each join takes room in the model, and ad hoc queries could name new ones for ever. */
const MOST_LEARNED_JOINS = 100;
const DAEMON_TIMEOUT_MS = 10_000;

/** The earlier schema's joins whose columns `schema` still has. */
export function earlierJoins(schema: Schema, previous: Schema): KnownJoin[] {
  const renumbered = ({ table, columns }: Key): Key => {
    const { name, schema: namespace } = previous.tables[table];
    return { table: findTable(schema, name, namespace), columns };
  };
  const isUsable = ({ left, right }: KnownJoin): boolean =>
    left.columns.every((_, i) => {
      const [a, b] = [left, right].map((key) => key.table >= 0 && findColumn(schema.tables[key.table], key.columns[i]));
      return a && b && areComparable(a, b);
    });
  return previous.joins
    .map(({ left, right, source }) => ({ left: renumbered(left), right: renumbered(right), source }))
    .filter(isUsable);
}

/** The first of `texts` that there is room for beside the `earlier` ones. A table may be gone since it was asked about. */
export function requestedJoins(schema: Schema, texts: readonly string[], earlier: readonly KnownJoin[]): KnownJoin[] {
  const room = MOST_LEARNED_JOINS - earlier.filter(({ source }) => source === 'planner').length;
  const joins = texts.flatMap((text): KnownJoin[] => {
    try {
      return [{ ...parseJoin(schema, text), source: 'planner' }];
    } catch (error) {
      if (error instanceof UsageError) return [];
      throw error;
    }
  });
  return joins.slice(0, Math.max(0, room));
}

/** What the daemon at `url` lists for a database under GET /v1/joins, most requested first. */
export async function fetchMissingJoins(url: string, database: string, token?: string): Promise<string[]> {
  try {
    const response = await fetch(new URL('/v1/joins', /^https?:\/\//.test(url) ? url : `http://${url}`), {
      headers: token ? { authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(DAEMON_TIMEOUT_MS),
    });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    const { missing } = (await response.json()) as { missing: { database: string; join: string }[] };
    return missing.filter((entry) => entry.database === database).map(({ join }) => join);
  } catch (error) {
    throw new RowcastError(
      `Cannot get the missing joins from the daemon at ${url}: ${messageOf(error)}. Check its address and token.`,
    );
  }
}
