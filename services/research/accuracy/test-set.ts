/** Test queries with their exact rows, and the scores of PostgreSQL and of models on them. */
import type pg from 'pg';
import type { Model } from '../../models/model.js';
import type { Block } from '../../query/block.js';
import { subBlock } from '../../query/block.js';
import type { Query } from '../../query/query.js';
import { allTables } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { subplansOfBlock } from '../../query/subplans.js';
import { fromBlock, isPlainBlock, toBlock } from '../../query/to-block.js';
import { fromWhereOf } from '../../query/to-sql.js';
import { RowcastError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import { createDataSource } from '../../trainer/database/data-source.js';
import { plannerRows } from '../../trainer/database/planner-rows.js';
import type { Counter } from '../../trainer/labels/counter.js';
import { blockName } from '../../trainer/queries/block-name.js';
import { usableStatements } from '../scenarios/schema.js';
import type { ModelScores } from './evaluation.js';
import type { ScoredQuery } from './scores.js';
import { scoresOf } from './scores.js';
import type { SplitRange } from './violations.js';
import { countViolations, cutRanges } from './violations.js';

interface TestQuery extends Pick<ScoredQuery, 'rows' | 'unfiltered' | 'isJoin'> {
  readonly query: Query;
}

export interface TestSet {
  readonly schema: Schema;
  readonly splits: readonly { readonly name: string; readonly queries: readonly TestQuery[] }[];
  readonly cuts: readonly SplitRange[];
}

export interface TestSetOptions {
  readonly files: readonly { readonly name: string; readonly path: string }[];
  /** Scores every sub-plan of each statement, and not only the whole. */
  readonly subplans?: boolean;
  readonly seed: number;
  readonly progress: (message: string) => void;
}

function unseenSubplans(schema: Schema, query: Query, seen: Set<string>): Query[] {
  if (!isPlainBlock(schema, query)) return [query];
  const block = toBlock(schema, query);
  const parts = subplansOfBlock(block).sets.map((set) => subBlock(block, set));
  return parts.filter((part) => seen.size < seen.add(blockName(part)).size).map((part) => fromBlock(schema, part));
}

export async function readTestSet(
  client: pg.Client,
  schema: Schema,
  counter: Counter,
  options: TestSetOptions,
): Promise<TestSet> {
  const { seed, progress } = options;
  const unfilteredRows = new Map<string, number | undefined>();
  const splits: TestSet['splits'][number][] = [];
  for (const { name, path } of options.files) {
    const statements = await usableStatements(path, schema, progress);
    progress(`Counting the rows of ${statements.length} statements of ${path}`);
    await counter.preload(statements.map(({ query }) => toBlock(schema, query)));
    const [queries, seen]: [TestQuery[], Set<string>] = [[], new Set()];
    for (const statement of statements) {
      for (const query of options.subplans ? unseenSubplans(schema, statement.query, seen) : [statement.query]) {
        const rows = await counter.countQuery(query);
        if (rows === undefined) {
          progress(
            `${path}, line ${statement.line}: its FROM and WHERE cannot be counted on their own, so it is left out.`,
          );
          continue;
        }
        const shape = { ...query, tables: query.tables.map((table) => ({ ...table, filters: [] })) };
        const key = JSON.stringify(shape);
        if (!unfilteredRows.has(key)) unfilteredRows.set(key, await counter.countQuery(shape));
        queries.push({
          query,
          rows,
          unfiltered: Math.max(1, rows, unfilteredRows.get(key) ?? 0),
          isJoin: query.tables.length > 1,
        });
      }
    }
    if (queries.length === 0)
      throw new RowcastError(`No statement of ${path} can be counted. Give plain SELECTs over tables.`);
    splits.push({ name, queries });
  }
  const plain = splits.flatMap((split) => split.queries).filter(({ query }) => isPlainBlock(schema, query));
  const blocks = plain.map(({ query }) => toBlock(schema, query));
  return {
    schema,
    splits,
    cuts: await cutRanges(blocks, createDataSource(client, schema, seed), new Random(seed, 'cuts')),
  };
}

export async function scorePostgres(client: pg.Client, { schema, splits, cuts }: TestSet): Promise<ModelScores> {
  const rowsOf = (query: Query): Promise<number> => plannerRows(client, fromWhereOf(query, undefined, schema));
  const scores = [];
  for (const { name, queries } of splits) {
    const scored: ScoredQuery[] = [];
    for (const each of queries) scored.push({ ...each, estimate: await rowsOf(each.query), wasNegative: false });
    scores.push(...scoresOf(name, scored));
  }
  const violations = await countViolations(cuts, (block) => rowsOf(fromBlock(schema, block)));
  return { name: 'postgres', kind: 'postgres', scores, violations };
}

/** The estimator's own sum where it has one: raising a negative sum to one row would hide that it is additive. */
function signedRows(model: Model, query: Query): number {
  const { estimator, schema, negatives } = model;
  const rows = model.rows(query);
  if (model.negatives === negatives || !isPlainBlock(schema, query)) return rows;
  const block: Block = toBlock(schema, query);
  const isJudged = block.tables.every(({ table, filters }) =>
    filters.every((each) => estimator.judgesFilter(table, each)),
  );
  const sum = isJudged ? estimator.open(block).rows(allTables(block)) : Number.NaN;
  return sum < 0 ? sum : rows;
}

export async function scoreModel(name: string, model: Model, { schema, splits, cuts }: TestSet): Promise<ModelScores> {
  const scores = splits.flatMap((split) => {
    const scored = split.queries.map((each): ScoredQuery => {
      const before = model.negatives;
      return { ...each, estimate: model.rows(each.query), wasNegative: model.negatives > before };
    });
    return scoresOf(split.name, scored);
  });
  // Timed on a second pass, when the code is compiled.
  const all = splits.flatMap((split) => split.queries);
  const started = performance.now();
  for (const { query } of all) model.rows(query);
  const microsecondsPerQuery = ((performance.now() - started) * 1000) / all.length;
  const violations = await countViolations(cuts, (block) => signedRows(model, fromBlock(schema, block)));
  const { kind, settings, singleTable, bytes } = model;
  return { name, kind, scores, violations, settings, singleTable, bytes, microsecondsPerQuery };
}
