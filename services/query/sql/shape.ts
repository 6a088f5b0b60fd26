import type { Node, SelectStmt, SubLink } from 'libpg-query';
import { builtinName, walk } from './syntax.js';

/** The grammar does not tell these from other functions. */
const AGGREGATES =
  /^(?:count|sum|avg|min|max|every|any_value|corr|mode|\w+_agg|(?:bool|bit)_(?:and|or|xor)|variance|stddev\w*|(?:co)?var_(?:pop|samp)|regr_\w+)$/;
const SET_RETURNING =
  /^(?:unnest|generate_\w+|regexp_(?:matches|split_to_table)|string_to_table|jsonb?_(?:array_elements|each|object_keys)\w*)$/;

function obstacleInOutputs(select: SelectStmt): string | undefined {
  let found: string | undefined;
  walk(select.targetList, (node) => {
    if (!('FuncCall' in node)) return !('SelectStmt' in node);
    const { over, agg_star, agg_distinct, agg_filter, agg_order, funcname } = node.FuncCall;
    const name = builtinName(funcname);
    if (over) found = 'a window function';
    else if (agg_star || agg_distinct || agg_filter || agg_order || AGGREGATES.test(name)) found = 'an aggregate';
    else if (SET_RETURNING.test(name)) found = 'a function that returns rows';
    return true;
  });
  return found;
}

/**
 * What keeps a subquery from being merged into its parent, given what the parent needs of it: all its
 * rows (FROM), its distinct values (IN), or only whether it has any (EXISTS).
 */
export function obstacleIn(select: SelectStmt, need: 'rows' | 'values' | 'any'): string | undefined {
  if (select.larg) return 'a set operation';
  if (select.valuesLists) return 'VALUES';
  const limit = select.limitCount && 'A_Const' in select.limitCount ? select.limitCount.A_Const : undefined;
  const isHarmless = limit?.isnull || (need === 'any' && (limit?.ival?.ival ?? 0) > 0);
  if (select.limitOffset || (select.limitCount && !isHarmless)) return 'a LIMIT or OFFSET';
  const groups = select.groupClause ?? [];
  if (select.havingClause || groups.some((group) => need === 'rows' || 'GroupingSet' in group)) return 'a GROUP BY';
  const isDistinctOn = select.distinctClause?.some((key) => Object.keys(key).length > 0);
  if (need === 'rows' ? select.distinctClause : need === 'values' && isDistinctOn) return 'a DISTINCT';
  return obstacleInOutputs(select);
}

/** `x IN (VALUES (1), (2))` as `x IN (1, 2)`. */
export function asInList({ subLinkType, operName, testexpr, subselect }: SubLink): Node | undefined {
  const select = subselect && 'SelectStmt' in subselect ? subselect.SelectStmt : {};
  const { valuesLists, limitCount, limitOffset } = select;
  if (subLinkType !== 'ANY_SUBLINK' || operName || !valuesLists || limitCount || limitOffset) return undefined;
  const items = valuesLists.map((row): Node => {
    const args = ('List' in row && row.List.items) || [];
    return args.length === 1 ? args[0] : { RowExpr: { args } };
  });
  return {
    A_Expr: { kind: 'AEXPR_IN', name: [{ String: { sval: '=' } }], lexpr: testexpr, rexpr: { List: { items } } },
  };
}
