/** Rewrites of OR. */
import type { Node, SelectStmt } from 'libpg-query';
import { builtinName } from '../../query/sql/syntax.js';
import { rowKey } from '../server/catalog.js';
import type { Block, Source } from '../sql/blocks.js';
import { freshName, keepsRows, sortKeysOf } from '../sql/blocks.js';
import {
  allOf,
  columnSql,
  comparisonOf,
  comparisonsIn,
  findAll,
  isConstant,
  parseExpression,
  targetsOf,
  termsOf,
  treeKey,
  writeExpression,
  writeSelect,
} from '../sql/tree.js';
import type { Rule } from './rule.js';
import { putCondition } from './rule.js';

const MOST_ARMS = 8;

interface Bound {
  readonly operator: string;
  readonly key: Node;
  readonly value: Node;
}

function boundOf(node: Node): Bound | undefined {
  if (!comparisonOf(node)) return undefined;
  const bounds = comparisonsIn(node).filter(([key, , value]) => !isConstant(key) && isConstant(value));
  return bounds.map(([key, operator, value]) => ({ key, operator, value }))[0];
}

function isSameBound(a: Bound, b: Bound): boolean {
  return treeKey([a.key, a.value]) === treeKey([b.key, b.value]);
}

/** `a OR (b AND (c OR d))` as the arms [a], [b, c] and [b, d]. Only the first OR within an arm is opened. */
function armsOf(node: Node): Node[][] {
  return termsOf(node, 'OR_EXPR').flatMap((arm) => {
    const terms = termsOf(arm);
    const nested = terms.find((term) => termsOf(term, 'OR_EXPR').length > 1);
    return nested ? armsOf(nested).map((inner) => [...terms.filter((term) => term !== nested), ...inner]) : [terms];
  });
}

/** `a > 1 OR (a = 1 AND b > 2)` as `(a, b) > (1, 2)`. */
function rowComparison(arms: readonly Node[][]): string | undefined {
  const keys: Bound[] = [];
  for (const arm of arms.toSorted((a, b) => a.length - b.length)) {
    const bounds = arm.flatMap((term) => boundOf(term) ?? []);
    const own = bounds.find(({ operator }) => operator !== '=');
    const repeats = (key: Bound): boolean => bounds.some((one) => one.operator === '=' && isSameBound(one, key));
    if (!own || arm.length !== keys.length + 1 || !keys.every(repeats)) return undefined;
    if (keys.some(({ operator }) => operator !== own.operator[0])) return undefined;
    keys.push(own);
  }
  const row = (side: 'key' | 'value'): string => `(${keys.map((bound) => writeExpression(bound[side])).join(', ')})`;
  return `${row('key')} ${keys.at(-1)?.operator} ${row('value')}`;
}

/** `a >= 1`, where each arm has `a > 1` or `a = 1`. */
function sharedBound(arms: readonly Node[][]): string | undefined {
  const bounds = arms.map((arm) => arm.flatMap((term) => boundOf(term) ?? []));
  const implies = (own: Bound[], bound: Bound): boolean =>
    own.some((one) => isSameBound(one, bound) && ['=', bound.operator[0]].includes(one.operator[0]));
  const shared = bounds.flat().find((bound) => bound.operator !== '=' && bounds.every((own) => implies(own, bound)));
  return shared && `${writeExpression(shared.key)} ${shared.operator[0]}= ${writeExpression(shared.value)}`;
}

export const orAsBound: Rule = {
  title: 'Give the index a starting point',
  cause: 'An OR hides a bound that an index could use',
  edits: (block) =>
    termsOf(block.select.whereClause).flatMap((term) => {
      const arms = armsOf(term);
      if (arms.length < 2) return [];
      const [row, bound] = [rowComparison(arms), sharedBound(arms)];
      if (row) return [() => putCondition(block, row, term)];
      return bound ? [() => putCondition(block, bound)] : [];
    }),
};

/** The arms of an OR, or with `lists` the equalities that an IN list stands for. */
function alternativesOf(term: Node, lists: boolean): Node[] {
  if (!lists || !('A_Expr' in term)) return termsOf(term, 'OR_EXPR');
  const { kind, name, lexpr, rexpr } = term.A_Expr;
  if (kind !== 'AEXPR_IN' || builtinName(name) !== '=' || !rexpr || !('List' in rexpr)) return [];
  return (rexpr.List.items ?? []).map((item) => ({ A_Expr: { kind: 'AEXPR_OP', name, lexpr, rexpr: item } }));
}

/** The clauses with which one arm finds its own first rows, of which the block's first rows are a part. */
function firstRows({ select }: Block): SelectStmt | undefined {
  const { limitCount, limitOffset, limitOption, lockingClause, distinctClause } = select;
  const sortClause = sortKeysOf(select);
  if (!limitCount || !sortClause?.length || distinctClause || !keepsRows(select)) return undefined;
  if (limitOption !== 'LIMIT_OPTION_COUNT') return undefined;
  const withOffset = limitOffset && parseExpression(`${writeExpression(limitCount)} + ${writeExpression(limitOffset)}`);
  return { sortClause, limitCount: withOffset ?? limitCount, limitOption, lockingClause };
}

/** Adds a condition that the OR implies: the row's key is among those that the arms find, each by itself. */
function findByArms(block: Block, term: Node, arms: Node[], source: Source, key: string[], first?: SelectStmt): void {
  const columns = key.map((name) => columnSql(source.alias, name));
  const others = termsOf(block.select.whereClause).filter((other) => other !== term);
  const selects = arms.map((arm) => {
    const targetList = targetsOf(columns.map(parseExpression));
    const whereClause = allOf([...others, ...termsOf(arm)]);
    const sql = writeSelect({ targetList, fromClause: block.select.fromClause, whereClause, ...first });
    // An arm of a UNION cannot lock rows, but a subquery in it can.
    return first ? `SELECT * FROM (${sql}) ${freshName('arm', block)}` : sql;
  });
  const union = selects.join(' UNION ');
  const isFew = first && key.length === 1;
  putCondition(block, isFew ? `${columns[0]} = ANY (ARRAY(${union}))` : `(${columns.join(', ')}) IN (${union})`);
}

function splitting(block: Block, first?: SelectStmt): (() => void)[] {
  // A subquery in FROM need not give the same rows twice.
  if (block.sources.some(({ table }) => !table)) return [];
  const keyed = block.sources.flatMap((source) => {
    const key = source.table && !source.isNullable && rowKey(source.table);
    return key ? [{ source, key }] : [];
  });
  return termsOf(block.select.whereClause).flatMap((term) => {
    const arms = alternativesOf(term, !!first);
    if (arms.length < 2 || arms.length > MOST_ARMS) return [];
    // The planner combines indexes by itself for an OR on one table.
    if (!first && block.sources.length === 1 && findAll(term, 'SubLink').length === 0) return [];
    return keyed.slice(0, 2).map(
      ({ source, key }) =>
        () =>
          findByArms(block, term, arms, source, key, first),
    );
  });
}

export const splitOr: Rule = {
  title: 'Find the rows of each arm of the OR apart',
  cause: 'An OR keeps the planner from using an index for each of its arms',
  edits: (block) => splitting(block),
};

export const splitOrderedOr: Rule = {
  title: 'Take the first rows of each alternative apart',
  cause: 'An OR or an IN list keeps the planner from reading an index in order and stopping at the LIMIT',
  note: 'With FOR UPDATE, each alternative locks as many rows as the LIMIT allows.',
  edits(block) {
    const first = firstRows(block);
    return first ? splitting(block, first) : [];
  },
};
