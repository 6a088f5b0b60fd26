/** WHERE and ON clauses, with EXISTS, NOT EXISTS and IN turned into semi and anti joins. */
import type { Node, SubLink } from 'libpg-query';
import { MAX_TABLES } from '../query.js';
import type { Expression } from './expression.js';
import { compare } from './expression.js';
import type { Join, JoinTree } from './join-tree.js';
import { detach, isWithin, sourcesOf } from './join-tree.js';
import { conjunctsOf, normalize } from './normalize.js';
import { fieldsOf, isComparison } from './operators.js';
import { resolve } from './resolve.js';
import type { Scope } from './scope.js';
import { obstacleIn } from './shape.js';
import { bindSelect } from './statement.js';
import { builtinName } from './syntax.js';

function operandsOf(node: Node, boolop: 'AND_EXPR' | 'NOT_EXPR'): Node[] | undefined {
  return 'BoolExpr' in node && node.BoolExpr.boolop === boolop ? node.BoolExpr.args : undefined;
}

function splitAnd(node: Node): Node[] {
  return operandsOf(node, 'AND_EXPR')?.flatMap(splitAnd) ?? [node];
}

/** NOT IN stays a filter, as in PostgreSQL: one NULL in the subquery makes it differ from an anti join. */
function joinSubLink(tree: JoinTree, link: SubLink, kind: 'semi' | 'anti', scope: Scope): Join | undefined {
  const isExists = link.subLinkType === 'EXISTS_SUBLINK';
  const op = link.operName ? builtinName(link.operName) : '=';
  if (!isExists && (link.subLinkType !== 'ANY_SUBLINK' || kind === 'anti')) return undefined;
  if (!link.subselect || !('SelectStmt' in link.subselect) || !isComparison(op)) return undefined;
  if (obstacleIn(link.subselect.SelectStmt, isExists ? 'any' : 'values')) return undefined;

  const subquery = bindSelect(link.subselect.SelectStmt, scope);
  const [detached, inner] = [detach(subquery.tree), sourcesOf(subquery.tree)];
  const { outputs } = subquery.relation;
  const tested = link.testexpr ? fieldsOf(link.testexpr) : [];
  if (!detached || inner.length === 0 || inner.some((source) => !source.table)) return undefined;
  if (!isExists && (tested.length !== outputs.length || (tested.length > 1 && op !== '='))) return undefined;

  const tests = tested.map((field, i) => normalize(compare(resolve(field, scope), op, outputs[i].value())));
  const clauses = [...detached.correlated, ...tests.flatMap(conjunctsOf)];
  const both = [...sourcesOf(tree), ...inner];
  const joinsTree = clauses.some((clause) => !isWithin(clause, inner));
  const reachesPast = clauses.some((clause) => !isWithin(clause, both));
  return joinsTree && !reachesPast ? { kind, sides: [tree, detached.tree], clauses } : undefined;
}

function asSemiJoin(tree: JoinTree, node: Node, scope: Scope): Join | undefined {
  if (sourcesOf(tree).length > MAX_TABLES) return undefined;
  const negated = operandsOf(node, 'NOT_EXPR')?.[0];
  const test = negated ?? node;
  return 'SubLink' in test ? joinSubLink(tree, test.SubLink, negated ? 'anti' : 'semi', scope) : undefined;
}

/** A LATERAL subquery's clauses on the tables beside it belong to the join that brings them together. */
function withLateralClauses({ kind, sides, clauses }: Join): Join {
  const detached = sides.map((side, i) => {
    const canBeLateral = side.kind !== 'source' && i > 0 && kind !== 'full';
    return (canBeLateral && detach(side)) || { tree: side, correlated: [] };
  });
  const lifted = detached.flatMap(({ correlated }) => correlated);
  return { kind, sides: detached.map(({ tree }) => tree), clauses: [...clauses, ...lifted] };
}

/** Adds a WHERE or ON clause to its join. */
export function bindClauses(bare: Join, condition: Node | undefined, scope: Scope): JoinTree {
  const join = withLateralClauses(bare);
  if (!condition) return join;
  const clauses: Expression[] = [...join.clauses];
  // Under an outer join's ON, a subquery can only restrict the nullable side.
  let restricted: JoinTree = join.kind === 'inner' ? { ...join, clauses } : join.sides[1];
  for (const node of splitAnd(condition)) {
    const semiJoin = join.kind === 'full' ? undefined : asSemiJoin(restricted, node, scope);
    if (semiJoin) restricted = semiJoin;
    else for (const clause of conjunctsOf(normalize(resolve(node, scope)))) clauses.push(clause);
  }
  return join.kind === 'inner' ? restricted : { kind: join.kind, sides: [join.sides[0], restricted], clauses };
}
