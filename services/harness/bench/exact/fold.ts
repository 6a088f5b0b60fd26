/**
 * Arranges a sub-plan as a tree in which each table passes sums to its parent, so that the join is never formed.
 * This is the GYO reduction, extended to conditions and special joins. Where a cycle stops it, the two relations with
 * the smallest join are really joined, and it goes on.
 */
import type { SpecialJoin, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import { isFormedIn } from '../../../query/subplans.js';
import type { JoinCondition, JoinGraph, JoinKey } from './join-graph.js';
import { isWithin, NotCountable } from './join-graph.js';

/** The clauses between two relations. */
export interface Link {
  readonly keys: readonly JoinKey[];
  readonly conditions: readonly JoinCondition[];
}

/** Rows that are held in memory: one table's, or the join of two relations. */
export interface Relation {
  readonly name: string;
  readonly tables: TableSet;
  readonly join?: Link & { readonly left: Relation; readonly right: Relation };
}

/** A relation, with the subtrees whose matches multiply each of its rows. */
export interface Tree {
  readonly relation: Relation;
  readonly children: readonly Child[];
}

export interface Child extends Tree, Link {
  readonly name: string;
  readonly kind: 'inner' | SpecialJoin['kind'];
}

export interface Sizes {
  rowsOf(relation: Relation): number;
  /** The pairs of rows that agree on the keys. */
  pairsOf(left: Relation, right: Relation, keys: readonly JoinKey[]): number;
}

/** A tree without a parent yet. With `special`, it is the whole right side of that special join. */
interface Root extends Tree {
  readonly special?: number;
}

const holds = ({ tables }: Relation, key: JoinKey): boolean => key.fields.some(({ table }) => tables & (1 << table));
const tablesOfKey = (key: JoinKey): TableSet => key.fields.reduce((set, { table }) => set | (1 << table), 0);
const nameOfLink = ({ keys, conditions }: Link): string =>
  `${keys.map(({ id }) => id)}/${conditions.map(({ id }) => id)}`;

class Folding {
  /** The tables that are not yet below a root. */
  private open: TableSet;
  private readonly keys: readonly JoinKey[];
  private conditions: readonly JoinCondition[];

  constructor(
    private readonly graph: JoinGraph,
    private readonly sizes: Sizes,
    set: TableSet,
  ) {
    const applies = ({ on }: { on?: number }): boolean => on === undefined || isFormedIn(graph.specialJoins[on], set);
    this.open = set;
    this.keys = graph.keys.filter(applies);
    this.conditions = graph.conditions.filter((condition) => applies(condition) && isWithin(condition.tables, set));
  }

  /** Reduces the tables of `scope`, which is the sub-plan or the right side of a special join, to one tree. */
  reduce(scope: TableSet): Tree {
    const formed = this.graph.specialJoins.filter((join) => isFormedIn(join, scope));
    if (formed.some((join) => join.kind === 'full')) throw new NotCountable();
    const outermost = formed.filter((join) => !formed.some((other) => isWithin(join.left | join.right, other.right)));
    const plain = outermost.reduce((rest, join) => rest & ~join.right, scope);
    let roots: Root[] = [
      ...tablesIn(plain).map((table) => ({ relation: { name: `${table}`, tables: 1 << table }, children: [] })),
      ...outermost.map((join) => ({ ...this.reduce(join.right), special: this.graph.specialJoins.indexOf(join) })),
    ];
    while (roots.length > 1) roots = this.foldOne(roots) ?? this.joinTwo(roots);
    // A condition on one table alone has no second relation to wait for.
    const isLeftOver = this.conditions.some(({ tables, on }) => on === undefined && isWithin(tables, scope));
    if (roots.length === 0 || roots[0].special !== undefined || isLeftOver) throw new NotCountable();
    return roots[0];
  }

  /** The clauses that still tie the root to anything else. */
  private linkOf({ relation, special }: Root): Link {
    const others = this.open & ~relation.tables;
    return {
      keys: this.keys.filter((key) => holds(relation, key) && tablesOfKey(key) & others),
      conditions: this.conditions.filter(
        ({ tables, on }) => tables & relation.tables || (on !== undefined && on === special),
      ),
    };
  }

  private kindOf({ special }: Root): Child['kind'] {
    return special === undefined ? 'inner' : this.graph.specialJoins[special].kind;
  }

  private canFold(root: Root, link: Link, parent: Root): boolean {
    const kind = this.kindOf(root);
    // (a LEFT JOIN b) LEFT JOIN c ON b.x = c.x equals a LEFT JOIN (b LEFT JOIN c). No other join may move inside.
    const isLeftChain = kind === 'left' && this.kindOf(parent) === 'left' && link.keys.length > 0;
    if (parent.special !== undefined && !isLeftChain) return false;
    // The planner treats a semi join's clauses as inner ones, so they may come without `on`.
    const isOwn = ({ on }: { on?: number }): boolean => on === root.special || (kind === 'semi' && on === undefined);
    const both = root.relation.tables | parent.relation.tables;
    return (
      link.keys.every((key) => holds(parent.relation, key) && isOwn(key)) &&
      link.conditions.every((condition) => isWithin(condition.tables, both) && isOwn(condition))
    );
  }

  /**
   * A root goes into the smallest parent that can take it. The largest root that has a smaller parent goes first, or
   * else the smallest root. The sums of a large table then serve many sub-plans, and the work that is particular to
   * this one is done over few rows.
   */
  private foldOne(roots: readonly Root[]): Root[] | undefined {
    const bySize = roots.toSorted((a, b) => this.sizes.rowsOf(a.relation) - this.sizes.rowsOf(b.relation));
    const folds = bySize.flatMap((root, rank) => {
      const link = this.linkOf(root);
      const at = bySize.findIndex((other) => other !== root && this.canFold(root, link, other));
      return at < 0 ? [] : [{ root, link, parent: bySize[at], isIntoSmaller: at < rank }];
    });
    if (folds.length === 0) return undefined;
    const { root, link, parent } = folds.findLast(({ isIntoSmaller }) => isIntoSmaller) ?? folds[0];
    const { relation, children } = root;
    const kind = this.kindOf(root);
    const name = `${kind} ${relation.name} ${nameOfLink(link)}(${children.map((child) => child.name).sort()})`;
    const grown = { ...parent, children: [...parent.children, { name, kind, relation, children, ...link }] };
    this.open &= ~relation.tables;
    this.conditions = this.conditions.filter((condition) => !link.conditions.includes(condition));
    return [...roots.filter((other) => other !== root && other !== parent), grown];
  }

  private joinTwo(roots: readonly Root[]): Root[] {
    const plain = roots.filter(({ special }) => special === undefined);
    const [best] = plain
      .flatMap((a, i) => plain.slice(i + 1).map((b) => (a.relation.tables < b.relation.tables ? [a, b] : [b, a])))
      .map(([a, b]) => {
        const [left, right] = [a.relation, b.relation];
        const keys = this.keys.filter((key) => key.on === undefined && holds(left, key) && holds(right, key));
        return { a, b, left, right, keys, pairs: this.sizes.pairsOf(left, right, keys) };
      })
      .sort((x, y) => Number(y.keys.length > 0) - Number(x.keys.length > 0) || x.pairs - y.pairs);
    if (!best) throw new NotCountable();
    const { a, b, left, right, keys } = best;
    const tables = left.tables | right.tables;
    const conditions = this.conditions.filter((one) => one.on === undefined && isWithin(one.tables, tables));
    this.conditions = this.conditions.filter((condition) => !conditions.includes(condition));
    const join = { left, right, keys, conditions };
    const relation = { name: `[${left.name} ${right.name} ${nameOfLink(join)}]`, tables, join };
    return [
      ...roots.filter((root) => root !== a && root !== b),
      { relation, children: [...a.children, ...b.children] },
    ];
  }
}

/** Throws NotCountable for a full join, and for a clause that reads the nullable side of an outer join from outside. */
export function foldSubplan(graph: JoinGraph, sizes: Sizes, set: TableSet): Tree {
  return new Folding(graph, sizes, set).reduce(set);
}
