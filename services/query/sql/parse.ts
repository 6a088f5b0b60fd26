/** SQL text to Query. Await `loadParser()` once; the rest is synchronous. */
import type { Node, SelectStmt } from 'libpg-query';
import { RowcastError } from '../../support/errors.js';
import type { Query } from '../query.js';
import { MAX_TABLES } from '../query.js';
import type { Schema } from '../schema.js';
import { distribute } from './distribute.js';
import type { JoinTree } from './join-tree.js';
import { findAntiJoins, isWithin, joinsOf, reduceOuterJoins, sourcesOf } from './join-tree.js';
import { checkLiterals } from './predicate.js';
import type { Scope } from './scope.js';
import { Context } from './scope.js';
import { asSelect, bindSelect, scopeWith } from './statement.js';
import { parseStatements, walk } from './syntax.js';

export { loadParser } from './syntax.js';

function rootScope(schema: Schema, lenient: boolean): Scope {
  return { context: new Context(schema), named: [], visible: [], lenient };
}

function toQuery(tree: JoinTree, schema: Schema): Query {
  const sources = sourcesOf(tree).filter((source) => source.table);
  if (sources.length > MAX_TABLES) {
    throw new RowcastError(`the statement joins too many tables: the limit is ${MAX_TABLES}`);
  }
  return distribute(findAntiJoins(reduceOuterJoins(tree)), sources, schema.timeZone);
}

/** The rows that a statement's FROM and WHERE describe. Throws a RowcastError if the schema cannot express them. */
export function sqlToQuery(sql: string, schema: Schema): Query {
  const statements = parseStatements(sql);
  if (statements.length !== 1) throw new RowcastError(`expected one statement, and found ${statements.length}`);
  const select = asSelect(statements[0]);
  if (!select) throw new RowcastError('the statement is not a SELECT, UPDATE, DELETE or MERGE');
  if (select.larg) throw new RowcastError('a UNION, INTERSECT or EXCEPT has several FROM clauses. Give each by itself');
  const { tree } = bindSelect(select, rootScope(schema, false));
  const sources = sourcesOf(tree);
  if (sources.length === 0) throw new RowcastError('the statement reads no table');
  const problem = sources.find((source) => source.problem)?.problem;
  if (problem) throw new RowcastError(problem);
  for (const join of joinsOf(tree)) {
    const joined = sourcesOf(join);
    if (!join.clauses.every((clause) => isWithin(clause, joined))) {
      throw new RowcastError('a LATERAL subquery reads a table from beyond its outer join. Join that table first');
    }
    join.clauses.forEach(checkLiterals);
  }
  return toQuery(tree, schema);
}

function collectBlocks(select: SelectStmt, outer: Scope, blocks: Query[]): void {
  const { tree, scope } = bindSelect(select, outer);
  const tables = sourcesOf(tree).filter((source) => source.table).length;
  if (tables > 0 && tables <= MAX_TABLES) blocks.push(toQuery(tree, outer.context.schema));
  const { withClause, fromClause, larg, rarg, ...rest } = select;
  const search = (part: unknown, within: Scope): void =>
    walk(part, (node: Node) => {
      const inner = Object.keys(node)[0]?.endsWith('Stmt') ? asSelect(node) : undefined;
      if (inner) outer.context.step(() => collectBlocks(inner, within, blocks));
      return !inner;
    });
  search([withClause, fromClause, [larg, rarg].map((arm) => arm && { SelectStmt: arm })], scopeWith(withClause, outer));
  search(rest, scope);
}

/**
 * Every SELECT in the text that reads a table of the schema, outermost first. A subquery that is merged into its
 * parent also comes by itself. Unknown tables and their clauses are left out; text that does not parse gives none.
 */
export function queryBlocks(sql: string, schema: Schema): Query[] {
  const blocks: Query[] = [];
  try {
    for (const select of parseStatements(sql).map(asSelect)) {
      if (select) collectBlocks(select, rootScope(schema, true), blocks);
    }
  } catch (error) {
    if (!(error instanceof RowcastError)) throw error;
  }
  return blocks;
}
