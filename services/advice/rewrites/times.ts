/** A condition on a truncated time, which hides the column from its index and from partition pruning. */
import type { Node } from 'libpg-query';
import { builtinName } from '../../query/sql/syntax.js';
import type { Block } from '../sql/blocks.js';
import { referenceOf } from '../sql/blocks.js';
import type { Comparison } from '../sql/tree.js';
import { comparisonsIn, isConstant, termsOf, writeExpression, writeTyped } from '../sql/tree.js';
import type { Rule } from './rule.js';
import { putCondition } from './rule.js';

/** `at::date`, `date(at)` or `date_trunc('month', at)`. Without a unit, the result is a date. */
function truncationOf(node: Node): { time?: Node; unit?: string } {
  if ('TypeCast' in node)
    return builtinName(node.TypeCast.typeName?.names) === 'date' ? { time: node.TypeCast.arg } : {};
  if (!('FuncCall' in node)) return {};
  const [name, [first, second, zone] = []] = [builtinName(node.FuncCall.funcname), node.FuncCall.args];
  if (name === 'date') return { time: first };
  const unit = (first && 'A_Const' in first && first.A_Const.sval?.sval) || '';
  return name === 'date_trunc' && !zone && /^(?:minute|hour|day|week|month|year)$/i.test(unit)
    ? { time: second, unit }
    : {};
}

/** A time is no earlier than its truncation, and less than one unit later. */
function impliedRange([key, operator, value]: Comparison, block: Block): string[] {
  const { time, unit } = truncationOf(key);
  const type = referenceOf(time, block)?.column.type;
  if (!time || !type?.startsWith('timestamp') || !isConstant(value)) return [];
  const [column, bound] = [writeExpression(time), writeTyped(value, unit ? type : 'date')];
  return [
    ...(operator.startsWith('<') ? [] : [`${column} >= ${bound}`]),
    ...(operator.startsWith('>') ? [] : [`${column} < ${bound} + interval '1 ${unit ?? 'day'}'`]),
  ];
}

export const truncatedTimeAsRange: Rule = {
  title: 'Give the time as a range of the bare column',
  cause: 'A cast or date_trunc around a column keeps the planner from using its index',
  edits(block) {
    const implied = termsOf(block.select.whereClause)
      .flatMap(comparisonsIn)
      .flatMap((one) => impliedRange(one, block));
    return implied.length > 0 ? [() => putCondition(block, implied.join(' AND '))] : [];
  },
};
