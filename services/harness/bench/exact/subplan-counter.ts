/** Counts the sub-plans of a block in memory. Whatever two sub-plans have in common is computed once. */
import type { TableSet } from '../../../query/query.js';
import { lowestTable } from '../../../query/query.js';
import type { Clause } from './clauses.js';
import type { SideColumn, WeightedRows } from './conditional-sums.js';
import { compileTest, conditionalSums } from './conditional-sums.js';
import type { Child, Link, Relation, Sizes, Tree } from './fold.js';
import { foldSubplan } from './fold.js';
import type { Field, JoinGraph, JoinKey } from './join-graph.js';
import { isWithin, NotCountable } from './join-graph.js';
import { Memo } from './memo.js';
import type { Matching } from './numbering.js';
import { bucketsOf, matchRows } from './numbering.js';

const MB = 2 ** 20;
/** The most rows of a join that is formed to break a cycle. */
const MAX_JOIN_ROWS = 20_000_000;

/** How many rows each row of a parent becomes by a join: `sums[numbers[row]]`, or without numbers, `sums[row]`. */
interface Fanout {
  readonly numbers?: Int32Array;
  readonly sums: Float64Array;
}

/** What each kind of join makes of a row that has so many matches. */
const ROWS_FOR: Partial<Record<Child['kind'], (matches: number) => number>> = {
  left: (matches) => Math.max(matches, 1),
  semi: (matches) => Math.min(matches, 1),
  anti: (matches) => Number(matches === 0),
};

function sumByKey({ length, rows, weights }: WeightedRows, numbers: Int32Array, size: number): Float64Array {
  const sums = new Float64Array(size);
  for (let i = 0; i < length; i++) sums[numbers[rows ? rows[i] : i]] += weights ? weights[i] : 1;
  sums[0] = 0;
  return sums;
}

export class SubplanCounter implements Sizes {
  // Kept apart, so that many cheap results do not push out a few costly ones.
  private readonly columns = new Memo(384 * MB);
  private readonly sums = new Memo(192 * MB);
  private readonly prefixes = new Memo(128 * MB);
  private readonly lengths = new Map<string, number>();
  private scratch = { rows: new Int32Array(0), weights: new Float64Array(0) };

  constructor(private readonly graph: JoinGraph) {}

  /** Puts together the sub-plans that agree in their costly tables, so that what they share is still in memory. */
  inOrder<T extends { readonly set: TableSet }>(subplans: readonly T[]): T[] {
    const { sizes, conditions } = this.graph;
    const isInCondition = (table: number): number => Number(conditions.some(({ tables }) => tables & (1 << table)));
    const cheapFirst = [...sizes.keys()].sort((a, b) => isInCondition(a) - isInCondition(b) || sizes[a] - sizes[b]);
    const rankOf = ({ set }: T): number => cheapFirst.reduce((rank, table, i) => rank | (((set >> table) & 1) << i), 0);
    return subplans.toSorted((a, b) => rankOf(a) - rankOf(b));
  }

  /** Undefined where PostgreSQL must count. Counts above 2^53 are rounded. */
  count(set: TableSet): number | undefined {
    if (this.graph.unread.some((tables) => isWithin(tables, set))) return undefined;
    try {
      const { length, weights } = this.evaluate(foldSubplan(this.graph, this, set));
      if (!weights) return length;
      let total = 0;
      for (let i = 0; i < length; i++) total += weights[i];
      return total;
    } catch (error) {
      if (error instanceof NotCountable) return undefined;
      throw error;
    }
  }

  private length(name: string, measure: () => number): number {
    if (!this.lengths.has(name)) this.lengths.set(name, measure());
    return this.lengths.get(name) as number;
  }

  rowsOf(relation: Relation): number {
    if (!relation.join) return this.graph.sizes[lowestTable(relation.tables)];
    return this.length(relation.name, () => this.joinedRows(relation).left.length);
  }

  pairsOf(left: Relation, right: Relation, keys: readonly JoinKey[]): number {
    if (keys.length === 0) return this.rowsOf(left) * this.rowsOf(right);
    return this.length(`pairs ${left.name} ${right.name} ${keys.map(({ id }) => id)}`, () => {
      const matching = this.matching(left, right, keys);
      const [a, b] = [matching.left, matching.right].map((side) =>
        sumByKey({ length: side.length }, side, matching.size),
      );
      return a.reduce((total, rows, key) => total + rows * b[key], 0);
    });
  }

  /** For each row of a joined relation, the rows of its two sides. */
  private joinedRows({ name, join }: Relation): { left: Int32Array; right: Int32Array } {
    return this.columns.once(`join ${name}`, () => {
      const { left, right, keys, conditions } = join as NonNullable<typeof join>;
      const pairs = this.pairsOf(left, right, keys);
      if (pairs > MAX_JOIN_ROWS) throw new NotCountable();
      const matching = this.matching(left, right, keys);
      const { starts, positions } = bucketsOf(matching.right, matching.size);
      const passes = compileTest(this.clauseOf(left, right, conditions));
      const [lefts, rights] = [new Int32Array(pairs), new Int32Array(pairs)];
      let length = 0;
      for (let row = 0; row < matching.left.length; row++) {
        for (let at = starts[matching.left[row]]; at < starts[matching.left[row] + 1]; at++) {
          if (!passes(row, positions[at])) continue;
          lefts[length] = row;
          rights[length++] = positions[at];
        }
      }
      return { left: lefts.subarray(0, length), right: rights.subarray(0, length) };
    });
  }

  private cells(relation: Relation, field: Field): Int32Array {
    const { join } = relation;
    if (!join) return field.cells;
    return this.columns.once(`cells ${relation.name} ${field.id}`, () => {
      const side = join.left.tables & (1 << field.table) ? 'left' : 'right';
      const [cells, rows] = [this.cells(join[side], field), this.joinedRows(relation)[side]];
      const gathered = new Int32Array(rows.length);
      for (let i = 0; i < rows.length; i++) gathered[i] = cells[rows[i]];
      return gathered;
    });
  }

  private matching(left: Relation, right: Relation, keys: readonly JoinKey[]): Matching {
    if (left.tables > right.tables) {
      const swapped = this.matching(right, left, keys);
      return { size: swapped.size, left: swapped.right, right: swapped.left };
    }
    return this.columns.once(`matching ${left.name} ${right.name} ${keys.map(({ id }) => id)}`, () => {
      const [a, b] = [left, right].map((relation) => {
        const own = keys.map(({ fields }) => fields.find(({ table }) => relation.tables & (1 << table)) as Field);
        return { length: this.rowsOf(relation), columns: own.map((field) => this.cells(relation, field)) };
      });
      return matchRows(a, b);
    });
  }

  private clauseOf(left: Relation, right: Relation, conditions: Link['conditions']): Clause<SideColumn> {
    const column = (field: Field): SideColumn => {
      const isLeft = (left.tables & (1 << field.table)) !== 0;
      return { isLeft, cells: this.cells(isLeft ? left : right, field) };
    };
    const bind = (clause: Clause<Field>): Clause<SideColumn> => {
      if (clause.kind === 'flag') return { kind: 'flag', operand: column(clause.operand) };
      if (clause.kind === 'compare') return { ...clause, left: column(clause.left), right: column(clause.right) };
      return { kind: clause.kind, args: clause.args.map(bind) };
    };
    const args = conditions.map(({ clause }) => bind(clause));
    return args.length === 1 ? args[0] : { kind: 'and', args };
  }

  private fanout(parent: Relation, child: Child): Fanout {
    const matching = (): Matching => this.matching(parent, child.relation, child.keys);
    const isByKey = child.conditions.length === 0;
    const sums = this.sums.once(`sums ${parent.name} ${child.name}`, () => {
      const matches = isByKey
        ? sumByKey(this.evaluate(child), matching().right, matching().size)
        : conditionalSums(matching(), this.clauseOf(parent, child.relation, child.conditions), this.evaluate(child));
      const rowsFor = ROWS_FOR[child.kind];
      return rowsFor ? matches.map(rowsFor) : matches;
    });
    return { numbers: isByKey ? matching().left : undefined, sums };
  }

  /** Multiplies the weights by the fanout, and drops the rows that get 0. The result lasts until the next call. */
  private multiply({ length, rows, weights }: WeightedRows, { numbers, sums }: Fanout): WeightedRows {
    if (this.scratch.rows.length < length) {
      this.scratch = { rows: new Int32Array(length), weights: new Float64Array(length) };
    }
    const { rows: keptRows, weights: keptWeights } = this.scratch;
    let [kept, heavy] = [0, 0];
    for (let i = 0; i < length; i++) {
      const row = rows ? rows[i] : i;
      const weight = sums[numbers ? numbers[row] : row] * (weights ? weights[i] : 1);
      // Writing before deciding leaves no branch to mispredict.
      keptRows[kept] = row;
      keptWeights[kept] = weight;
      kept += Number(weight > 0);
      heavy |= Number(weight > 1);
    }
    return {
      length: kept,
      rows: !rows && kept === length ? undefined : keptRows.subarray(0, kept),
      weights: heavy ? keptWeights.subarray(0, kept) : undefined,
    };
  }

  /** The relation's rows after joining the children in turn. All but the last step are kept for other sub-plans. */
  private afterJoins(relation: Relation, children: readonly Child[]): WeightedRows {
    const earlier = children.slice(0, -1);
    const before =
      earlier.length === 0
        ? { length: this.rowsOf(relation) }
        : this.prefixes.once(`rows ${relation.name} ${earlier.map(({ name }) => name)}`, () => {
            const { length, rows, weights } = this.afterJoins(relation, earlier);
            return { length, rows: rows?.slice(), weights: weights?.slice() };
          });
    if (children.length === 0 || before.length === 0) return before;
    return this.multiply(before, this.fanout(relation, children[earlier.length]));
  }

  /** The child that leaves the fewest rows goes first, so that the others have little to do. */
  private evaluate({ relation, children }: Tree): WeightedRows {
    const rowsLeft = (child: Child): number =>
      this.length(`left ${relation.name} ${child.name}`, () => this.afterJoins(relation, [child]).length);
    return this.afterJoins(
      relation,
      children.toSorted((a, b) => rowsLeft(a) - rowsLeft(b) || (a.name < b.name ? -1 : 1)),
    );
  }
}
