/** For each row of a parent, the weight of the child's rows that match its key and pass a join's other conditions. */
import type { Comparison } from '../../../query/query.js';
import type { Clause } from './clauses.js';
import { operandsOf } from './clauses.js';
import { NotCountable } from './join-graph.js';
import type { Matching } from './numbering.js';
import { bucketsOf, groupRows, NULL, rangeOf } from './numbering.js';

/** About ten seconds of testing pairs of rows. */
const MAX_TESTS = 1e9;
const MIRRORED: Readonly<Record<Comparison, Comparison>> = {
  '=': '=',
  '<>': '<>',
  '<': '>',
  '<=': '>=',
  '>': '<',
  '>=': '<=',
};

/** A field's cells, in the order of the rows of one side of a join. */
export interface SideColumn {
  readonly isLeft: boolean;
  readonly cells: Int32Array;
}

/** Some rows of a relation, each counted `weights[i]` times. Absent arrays mean every row, and once. */
export interface WeightedRows {
  readonly length: number;
  readonly rows?: Int32Array;
  readonly weights?: Float64Array;
}

export type PairTest = (left: number, right: number) => boolean;

export function compileTest(clause: Clause<SideColumn>): PairTest {
  if (clause.kind === 'flag') {
    const { isLeft, cells } = clause.operand;
    return (left, right) => cells[isLeft ? left : right] === 1;
  }
  if (clause.kind === 'compare') {
    const { op, left: a, right: b } = clause;
    const [ifLess, ifEqual, ifGreater] = [op.includes('<'), op.includes('='), op.includes('>')];
    return (left, right) => {
      const x = a.cells[a.isLeft ? left : right];
      const y = b.cells[b.isLeft ? left : right];
      return x !== NULL && y !== NULL && (x < y ? ifLess : x > y ? ifGreater : ifEqual);
    };
  }
  const tests = clause.args.map(compileTest);
  const decisive = clause.kind === 'or';
  return (left, right) => {
    for (let i = 0; i < tests.length; i++) if (tests[i](left, right) === decisive) return decisive;
    return !decisive;
  };
}

/** Sums the child's weights for the parent's rows of one key. */
interface Accumulator {
  add(childRow: number, weight: number): void;
  sumFor(parentRow: number): number;
  clear(): void;
}

/** For `parent op child` over ranks: a Fenwick tree gives the weight up to a rank in logarithmic time. */
function rankAccumulator(parent: Int32Array, op: Comparison, child: Int32Array): Accumulator {
  const highest = rangeOf(child)[1];
  const tree = new Float64Array(highest + 2);
  const touched = new Int32Array(highest + 2);
  let [count, total] = [0, 0];
  const below = (rank: number): number => {
    let sum = 0;
    for (let at = Math.min(rank, highest + 1); at > 0; at &= at - 1) sum += tree[at];
    return sum;
  };
  return {
    add(row, weight) {
      if (child[row] === NULL) return;
      total += weight;
      for (let at = child[row] + 1; at < tree.length; at += at & -at) {
        if (tree[at] === 0) touched[count++] = at;
        tree[at] += weight;
      }
    },
    sumFor(row) {
      if (parent[row] === NULL) return 0;
      const passed = below(op === '>' || op === '<=' ? parent[row] : parent[row] + 1);
      return op[0] === '>' ? passed : total - passed;
    },
    clear() {
      while (count > 0) tree[touched[--count]] = 0;
      total = 0;
    },
  };
}

/** For any clause: rows with the same operands are tested once. */
function groupAccumulator(clause: Clause<SideColumn>, matching: Matching): Accumulator {
  const test = compileTest(clause);
  const [parent, child] = [true, false].map((isLeft) => {
    const columns = operandsOf(clause).flatMap((operand) => (operand.isLeft === isLeft ? [operand.cells] : []));
    return groupRows({ length: matching[isLeft ? 'left' : 'right'].length, columns: [...new Set(columns)] });
  });
  const [weights, examples] = [new Float64Array(child.size), new Int32Array(child.size)];
  const [sums, summedIn] = [new Float64Array(parent.size), new Int32Array(parent.size)];
  let [count, turn, tests] = [0, 1, 0];
  return {
    add(row, weight) {
      if (weights[child.groups[row]] === 0) examples[count++] = row;
      weights[child.groups[row]] += weight;
    },
    sumFor(row) {
      const group = parent.groups[row];
      if (summedIn[group] === turn) return sums[group];
      tests += count;
      if (tests > MAX_TESTS) throw new NotCountable();
      let sum = 0;
      for (let i = 0; i < count; i++) if (test(row, examples[i])) sum += weights[child.groups[examples[i]]];
      summedIn[group] = turn;
      sums[group] = sum;
      return sum;
    },
    clear() {
      while (count > 0) weights[child.groups[examples[--count]]] = 0;
      turn++;
    },
  };
}

function accumulatorFor(clause: Clause<SideColumn>, matching: Matching): Accumulator {
  const isOrdering = clause.kind === 'compare' && clause.op !== '=' && clause.op !== '<>';
  if (!isOrdering || clause.left.isLeft === clause.right.isLeft) return groupAccumulator(clause, matching);
  const { left, op, right } = clause;
  return left.isLeft
    ? rankAccumulator(left.cells, op, right.cells)
    : rankAccumulator(right.cells, MIRRORED[op], left.cells);
}

/** The parent is the left side of the matching and of the clause. */
export function conditionalSums(matching: Matching, clause: Clause<SideColumn>, child: WeightedRows): Float64Array {
  const { rows, weights } = child;
  const parents = bucketsOf(matching.left, matching.size);
  const children = bucketsOf(matching.right, matching.size, rows);
  const accumulator = accumulatorFor(clause, matching);
  const sums = new Float64Array(matching.left.length);
  for (let key = 1; key < matching.size; key++) {
    if (parents.starts[key] === parents.starts[key + 1] || children.starts[key] === children.starts[key + 1]) continue;
    for (let at = children.starts[key]; at < children.starts[key + 1]; at++) {
      const position = children.positions[at];
      accumulator.add(rows ? rows[position] : position, weights ? weights[position] : 1);
    }
    for (let at = parents.starts[key]; at < parents.starts[key + 1]; at++) {
      sums[parents.positions[at]] = accumulator.sumFor(parents.positions[at]);
    }
    accumulator.clear();
  }
  return sums;
}
