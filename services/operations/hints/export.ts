/** A model's counts in the forms that other servers take. */

import { addRowsHint } from '../../bridge/hints/add-hint.js';
import { MAX_PATCH_COUNTS } from '../../bridge/hints/patch-files.js';
import type { Model } from '../../models/model.js';
import { equivalenceClasses } from '../../query/block.js';
import type { Query, TableSet } from '../../query/query.js';
import { allTables } from '../../query/query.js';
import { loadParser, sqlToQuery } from '../../query/sql/parse.js';
import { queryToSql } from '../../query/to-sql.js';
import { RowcastError } from '../../support/errors.js';
import { parseWorkload } from '../../trainer/workload-queries.js';
import { readSubQueries } from './sub-queries.js';

export interface HintedStatement {
  readonly line: number;
  /** Empty for a statement with no join that the model knows, and for one that cannot be used. */
  readonly hint: string;
  /** With the hint before it, or in place of the hint comment that it had. */
  readonly sql: string;
  readonly reason?: string;
}

export async function hintStatement(model: Model, sql: string): Promise<HintedStatement> {
  await loadParser();
  const query = sqlToQuery(sql, model.schema);
  return { line: 1, ...addRowsHint(sql, query, model.estimate(query)) };
}

/** A statement that cannot be used comes back as it was, with the reason. */
export async function hintWorkload(model: Model, path: string): Promise<HintedStatement[]> {
  const statements = await parseWorkload(path, model.schema);
  if (statements.length === 0) throw new RowcastError(`${path} holds no statement. Give a file of SQL.`);
  return statements.map(({ line, sql, query, reason }) => {
    const text = sql ? `${sql};` : '';
    return { line, ...(query ? addRowsHint(text, query, model.estimate(query)) : { hint: '', sql: text }), reason };
  });
}

/** From `a.x = b.y AND a.x = 7` the planner derives `b.y = 7`, which also holds in the sub-plans that lack `a`. */
function withDerivedFilters(query: Query, set: TableSet): Query {
  const classes = equivalenceClasses(query.joins.filter(({ on }) => on === undefined));
  const derived = classes.flatMap((members) => {
    const constants = members.flatMap(({ table, column }) =>
      (set & (1 << table) ? [] : query.tables[table].filters).flatMap(({ predicate }) =>
        predicate.kind === 'compare' && predicate.op === '=' && predicate.column === column ? predicate : [],
      ),
    );
    return members.flatMap(({ table, column }) => constants.map((each) => ({ table, predicate: { ...each, column } })));
  });
  const tables = query.tables.map((table, at) => ({
    ...table,
    filters: [...table.filters, ...derived.flatMap(({ table: own, predicate }) => (own === at ? { predicate } : []))],
  }));
  return { ...query, tables };
}

/** One count for each sub-query, for the patch's ml_cardest_fname or ml_joinest_fname. */
export async function countSubQueries(model: Model, path: string, workload?: string): Promise<number[]> {
  const subQueries = await readSubQueries(path, workload, model.schema);
  if (subQueries.length > MAX_PATCH_COUNTS) {
    throw new RowcastError(
      `${path} has ${subQueries.length} sub-queries, and the patch overruns its memory past ${MAX_PATCH_COUNTS}. ` +
        'Split the workload, and run each part with its own count file.',
    );
  }
  return subQueries.map(({ query, set }) => {
    const part =
      set === allTables(query)
        ? query
        : sqlToQuery(queryToSql(withDerivedFilters(query, set), set, model.schema), model.schema);
    return Math.round(model.rows(part));
  });
}
