import type { Node } from 'libpg-query';
import type { Block } from '../sql/blocks.js';
import { allOf, parseExpression, termsOf } from '../sql/tree.js';

/** A way to say the same thing in other SQL. */
export interface Rule {
  readonly title: string;
  /** What the planner cannot do with the statement as it is. A rule that only steers around a bad estimate has none. */
  readonly cause?: string;
  /** What changes besides the time. */
  readonly note?: string;
  /** One function for each place in the block where the rule fits. It changes the tree, so only one may be called. */
  edits(block: Block, statement: Node, all: readonly Block[]): (() => void)[];
}

/** Replaces the term `old` of the block's WHERE by `sql`, or adds `sql` if there is no such term. */
export function putCondition(block: Block, sql: string, old?: Node): void {
  const kept = termsOf(block.select.whereClause).filter((term) => term !== old);
  block.setWhere(allOf([...kept, ...termsOf(parseExpression(sql))]));
}
