/** Rewrites of statements that want only their first rows. */
import type { Node } from 'libpg-query';
import { builtinName } from '../../query/sql/syntax.js';
import type { Block } from '../sql/blocks.js';
import { hasOneRow, keepsRows, referenceOf, sortKeysOf } from '../sql/blocks.js';
import { findAll, integerOf, parseExpression, writeExpression } from '../sql/tree.js';
import type { Rule } from './rule.js';

export const dropNeedlessLimit: Rule = {
  title: "Drop the subquery's LIMIT, which a unique key makes needless",
  cause: 'A LIMIT keeps the planner from merging a subquery into the join, so it runs for every outer row',
  note: 'The rows are equal for any LIMIT of 1 or more.',
  edits(block) {
    const { select } = block;
    const { limitCount } = select;
    const isPositive = limitCount && ('ParamRef' in limitCount || (integerOf(limitCount) ?? 0) > 0);
    if (!block.outer || !isPositive || select.limitOffset || !keepsRows(select) || !hasOneRow(block)) return [];
    return [
      () =>
        Object.assign(select, { limitCount: undefined, sortClause: undefined, limitOption: 'LIMIT_OPTION_DEFAULT' }),
    ];
  },
};

/** The same value, in an expression that matches no index. */
function unindexed(node: Node, block: Block): Node {
  const isNumber = /^(?:smallint|integer|bigint|numeric)$/.test(referenceOf(node, block)?.column.type ?? '');
  const sql = writeExpression(node);
  return parseExpression(isNumber ? `${sql} + 0` : `COALESCE(${sql}, NULL)`);
}

export const sortAfterFiltering: Rule = {
  title: 'Order by an expression that no index has, so that the rows are filtered first',
  note: 'Where very many rows match, this sorts them all, and is slower.',
  edits(block) {
    const { select } = block;
    const [first, ...rest] = findAll(sortKeysOf(select), 'SortBy', false);
    const { node } = first?.SortBy ?? {};
    if (select.limitCount && node) {
      const sortClause = [{ SortBy: { ...first.SortBy, node: unindexed(node, block) } }, ...rest];
      return [() => Object.assign(select, { sortClause })];
    }
    // PostgreSQL plans min and max as ORDER BY with LIMIT 1.
    return findAll(select.targetList, 'FuncCall', false).flatMap(({ FuncCall: call }) => {
      const [argument] = call.args ?? [];
      if (!/^(?:min|max)$/.test(builtinName(call.funcname)) || select.groupClause || !argument) return [];
      return () => Object.assign(call, { args: [unindexed(argument, block)] });
    });
  },
};
