/** A FROM clause with its WHERE and ON clauses, and the rewrites that PostgreSQL makes before it plans one. */
import type { SpecialJoin } from '../query.js';
import type { ColumnExpression, Expression, Source } from './expression.js';
import { rejectsNulls, sourcesIn } from './expression.js';

export interface Join {
  /** An inner join has any number of sides; the others have a left and a right. */
  readonly kind: 'inner' | SpecialJoin['kind'];
  readonly sides: readonly JoinTree[];
  /** AND-ed, in normal form. */
  readonly clauses: readonly Expression[];
}

export type JoinTree = Join | { readonly kind: 'source'; readonly source: Source };

export function sourcesOf(tree: JoinTree): Source[] {
  return tree.kind === 'source' ? [tree.source] : tree.sides.flatMap(sourcesOf);
}

export function joinsOf(tree: JoinTree): Join[] {
  return tree.kind === 'source' ? [] : [...tree.sides.flatMap(joinsOf), tree];
}

export function isWithin(clause: Expression, sources: readonly Source[]): boolean {
  return sourcesIn(clause).every((source) => sources.includes(source));
}

/**
 * Takes out of a subquery the clauses that name an outer table, so that they can join it to that table.
 * Undefined if one of them is held in place by a join that is not inner.
 */
export function detach(subquery: JoinTree): { tree: JoinTree; correlated: Expression[] } | undefined {
  const own = sourcesOf(subquery);
  const correlated: Expression[] = [];
  const strip = (tree: JoinTree): JoinTree => {
    if (tree.kind === 'source' || tree.kind === 'full') return tree;
    if (tree.kind !== 'inner') return { ...tree, sides: [strip(tree.sides[0]), tree.sides[1]] };
    for (const clause of tree.clauses) if (!isWithin(clause, own)) correlated.push(clause);
    return { ...tree, sides: tree.sides.map(strip), clauses: tree.clauses.filter((clause) => isWithin(clause, own)) };
  };
  const tree = strip(subquery);
  const isFree = joinsOf(tree).every((join) => join.clauses.every((clause) => isWithin(clause, own)));
  return isFree ? { tree, correlated } : undefined;
}

function dropsNullRows(clauses: readonly Expression[], side: JoinTree): boolean {
  const sources = sourcesOf(side);
  return clauses.some((clause) => rejectsNulls(clause, (column) => sources.includes(column.source)));
}

/** An outer join whose NULL-extended rows a clause above it would drop is an inner join. */
export function reduceOuterJoins(tree: JoinTree, above: readonly Expression[] = []): JoinTree {
  if (tree.kind === 'source') return tree;
  let { kind, sides } = tree;
  if (kind === 'full' && dropsNullRows(above, sides[0])) kind = 'left';
  else if (kind === 'full' && dropsNullRows(above, sides[1])) [kind, sides] = ['left', sides.toReversed()];
  if (kind === 'left' && dropsNullRows(above, sides[1])) kind = 'inner';
  const binding = (side: number): readonly Expression[] => {
    if (kind === 'inner' || kind === 'semi') return [...above, ...tree.clauses];
    return kind === 'full' ? [] : side === 0 ? above : tree.clauses;
  };
  return { kind, sides: sides.map((side, i) => reduceOuterJoins(side, binding(i))), clauses: tree.clauses };
}

/** The test that keeps only the left join's unmatched rows, if nothing else above it reads its right side. */
function unmatchedTest(
  join: Join,
  binding: readonly Expression[],
  above: readonly Expression[],
): Expression | undefined {
  const right = sourcesOf(join.sides[1]);
  const [test, ...others] = above.filter((clause) => sourcesIn(clause).some((source) => right.includes(source)));
  if (others.length > 0 || test?.kind !== 'null' || !binding.includes(test)) return undefined;
  const [tested] = test.args;
  const isTested = ({ source, name }: ColumnExpression): boolean =>
    tested.kind === 'column' && source === tested.source && name === tested.name;
  const isNeverNull = tested.kind === 'column' && tested.column?.notNull && right.length === 1;
  return isNeverNull || join.clauses.some((clause) => rejectsNulls(clause, isTested)) ? test : undefined;
}

/** `a LEFT JOIN b ON a.x = b.y WHERE b.y IS NULL` is an anti join, and so it is with any NOT NULL column of b. */
export function findAntiJoins(root: JoinTree): JoinTree {
  const spent = new Set<Expression>();
  const visit = (tree: JoinTree, binding: readonly Expression[], above: readonly Expression[]): JoinTree => {
    if (tree.kind === 'source') return tree;
    const test = tree.kind === 'left' ? unmatchedTest(tree, binding, above) : undefined;
    if (test) spent.add(test);
    const sides = tree.sides.map((side, i) => {
      const kept =
        tree.kind === 'inner' ? [...binding, ...tree.clauses] : tree.kind !== 'full' && i === 0 ? binding : [];
      return visit(side, kept, [...above, ...tree.clauses]);
    });
    return { kind: test ? 'anti' : tree.kind, sides, clauses: tree.clauses.filter((clause) => !spent.has(clause)) };
  };
  return visit(root, [], []);
}
