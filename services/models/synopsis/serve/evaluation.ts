/** Runs a program on one block's filters. Each selection and message is computed once, when first needed. */
import type { Predicate, TableSet } from '../../../query/query.js';
import type { OpenBlock } from '../../estimator.js';
import type { Input, Message, Program, Selection, Subtree } from './program.js';
import type { Moments } from './weighted-rows.js';
import { doubtOf, ENOUGH_ROWS, effectiveRows, WeightedRows } from './weighted-rows.js';
import type { Workspace } from './workspace.js';

/** An input that leaves fewer than this share of the rows is applied early, to shorten the later passes. */
const SPARSE = 0.5;
/** A sample in which no row has a matching parent cannot rule out this share of one sampled row. */
const LEAST_MATCHES = 0.3;
/** A pass over a hub takes only as many rows as leave this many effective ones at the end: an error of about 4%. */
const PRECISE_ROWS = 512;
/**
 * A block of this many tables has hundreds of sub-plans. There, a pass that few of them share takes at most
 * `rows`: one that comes after `inputs` others, or whose input joins `tables` or more.
 */
const LARGE_BLOCK = { size: 7, rows: 1024, inputs: 2, tables: 3 };

interface Selected {
  /** The table's rows that pass. The weights may sum to a little more. */
  readonly rows: number;
  readonly weighted: WeightedRows;
}

export class Evaluation implements OpenBlock {
  private readonly selected: Selected[] = [];
  private readonly starts: WeightedRows[] = [];
  private readonly sent: Float64Array[] = [];
  private readonly moments: Record<'all' | 'unseen', Moments[]> = { all: [], unseen: [] };

  constructor(
    private readonly program: Program,
    private readonly filtersOf: (selection: Selection) => readonly Predicate[],
    private readonly workspace: Workspace,
  ) {}

  private select(selection: Selection): Selected {
    if (!this.selected[selection.id]) {
      const { sample } = selection;
      const filters = this.filtersOf(selection);
      const weights = filters.length > 0 ? this.workspace.weights.take(sample.size) : sample.weights;
      const rows = filters.length > 0 ? sample.select(filters, weights) : sample.rows;
      this.selected[selection.id] = { rows, weighted: WeightedRows.all(sample, this.workspace, weights, rows) };
    }
    return this.selected[selection.id];
  }

  /** A hub's rows are passed over many times, so those that its filters reject are dropped first. */
  private start(selection: Selection): WeightedRows {
    const { rows, weighted } = this.select(selection);
    if (!selection.isHub || rows > SPARSE * selection.sample.rows) return weighted;
    this.starts[selection.id] ??= weighted.withoutZeros();
    return this.starts[selection.id];
  }

  private send(message: Message): Float64Array {
    this.sent[message.id] ??= this.compute(message);
    return this.sent[message.id];
  }

  private compute(message: Message): Float64Array {
    const { port } = message;
    if (message.kind === 'product') {
      const values = this.workspace.messages.take(port.keys.length);
      this.workspace.kernels.multiply(values, this.send(message.left), this.send(message.right));
      return values;
    }
    const { selection } = message;
    const inputs = this.inOrder(message);
    const { weighted } = this.select(selection);
    if (inputs.length === 0) return weighted.sumsBy(port);
    if (inputs.length === 1 && !selection.isHub && this.isWellSampled(selection, weighted, inputs[0])) {
      return weighted.forward(inputs[0].port.buckets, this.valuesOf(inputs[0]), port);
    }
    // The table that receives the sums will pick among their buckets, which takes more rows than a total does.
    return this.weighed(selection, inputs, inputs.length, 4 * PRECISE_ROWS).sumsBy(port);
  }

  private valuesOf(input: Input): Float64Array {
    return input.kind === 'parent match' ? input.port.keys : this.send(input.message);
  }

  private momentsOf(input: Input, of: 'all' | 'unseen'): Moments {
    this.moments[of][input.id] ??= this.measure(input, of);
    return this.moments[of][input.id];
  }

  /** A merged parent's own sample knows its rare values and keys better than the child's does. */
  private measure(input: Input, of: 'all' | 'unseen'): Moments {
    const { port } = input;
    if (input.kind !== 'join') {
      const share =
        input.kind === 'parent match'
          ? Math.max(port[of].shares[1], LEAST_MATCHES / port.buckets.length)
          : this.select(input.own).rows / (input.own.sample.rows || 1);
      return { mean: share, meanSquare: share, density: share };
    }
    const { totals, kernels } = this.workspace;
    const { shares, squaredShares } = port.own ? port.own.all : port[of];
    kernels.moments(totals, shares, squaredShares, this.send(input.message));
    return { mean: totals[0], meanSquare: totals[1], density: totals[2] };
  }

  private changesNothing(input: Input): boolean {
    if (input.kind === 'parent match') return input.port.all.shares[1] === 1;
    return input.kind === 'parent filters' && this.select(input.own).weighted.isUnfiltered;
  }

  /** The most selective inputs come first, and last those that differ most among sub-plans. */
  private inOrder({ selection, inputs }: Subtree): readonly Input[] {
    if (inputs.length < 2) return inputs;
    const rank = (input: Input): number => {
      if (!selection.isHub) return input.neighbours;
      const { density } = this.momentsOf(input, 'all');
      return (density < SPARSE ? density : 1 + input.tables / 32) + 2 * Number(input.tables >= LARGE_BLOCK.tables);
    };
    return inputs
      .filter((input) => !this.changesNothing(input))
      .sort((a, b) => rank(a) - rank(b) || a.port.id - b.port.id);
  }

  private isSmoothed({ sample }: Selection): boolean {
    return this.workspace.smooths && sample.unseenRows > 0;
  }

  private isWellSampled(selection: Selection, rows: WeightedRows, input: Input): boolean {
    return !this.isSmoothed(selection) || rows.expectedAfter(this.momentsOf(input, 'unseen')) > ENOUGH_ROWS;
  }

  /** As few of a hub's rows as leave `precise` effective ones after the inputs from `next` on. */
  private shortened(rows: WeightedRows, inputs: readonly Input[], next: number, precise: number): WeightedRows {
    if (rows.count <= precise) return rows;
    let expected = rows.effective;
    for (let i = next; i < inputs.length; i++) {
      const { mean, meanSquare } = this.momentsOf(inputs[i], 'all');
      expected *= Math.min(1, effectiveRows(mean, meanSquare));
    }
    const isCapped =
      this.program.samples.length >= LARGE_BLOCK.size &&
      (next >= LARGE_BLOCK.inputs || inputs[next].tables >= LARGE_BLOCK.tables);
    return rows.prefix(Math.min((rows.count * precise) / expected, isCapped ? LARGE_BLOCK.rows : Infinity));
  }

  /** The selection's rows under its first `count` inputs. Sub-plans that begin with the same inputs share the work. */
  private weighed(selection: Selection, inputs: readonly Input[], count: number, precise: number): WeightedRows {
    const isSmoothed = this.isSmoothed(selection);
    let rows = this.start(selection);
    for (let i = 0; i < count; i++) {
      const input = inputs[i];
      if (isSmoothed && selection.isHub) rows = this.shortened(rows, inputs, i, precise);
      let next = rows.weighed.get(input.id);
      if (!next) {
        next = rows.times(input.port.buckets, this.valuesOf(input));
        if (isSmoothed && next.effective <= ENOUGH_ROWS) next = rows.smoothed(next, this.momentsOf(input, 'unseen'));
        rows.weighed.set(input.id, next);
      }
      rows = next;
    }
    return rows;
  }

  private total(subtree: Subtree): number {
    const { selection } = subtree;
    const inputs = this.inOrder(subtree);
    if (inputs.length === 0) return this.select(selection).rows;
    const last = inputs[inputs.length - 1];
    // Sums by bucket serve every sub-plan that differs only in its last input. A hub's sub-plans seldom do.
    const isStored = inputs.length === 1 && this.select(selection).weighted.isUnfiltered;
    if (last.kind !== 'join' || last.port.own || (selection.isHub && !isStored)) {
      return this.weighed(selection, inputs, inputs.length, PRECISE_ROWS).sum;
    }
    const before = this.weighed(selection, inputs, inputs.length - 1, PRECISE_ROWS);
    const rows = this.workspace.kernels.dot(last.port.keys, before.sumsBy(last.port), this.valuesOf(last));
    if (isStored || !this.isSmoothed(selection)) return rows;
    // Sums by bucket do not tell sampled rows from unseen ones, so here smoothing only makes up for rows that are missing.
    const moments = this.momentsOf(last, 'unseen');
    const ifIndependent = (before.sum * moments.mean * selection.sample.unseenRows) / selection.sample.rows;
    return rows + doubtOf(before.expectedAfter(moments)) * Math.max(0, ifIndependent - rows);
  }

  rows(set: TableSet): number {
    const plan = this.program.join(set);
    const rows = plan.factor * this.total(plan);
    return Number.isFinite(rows) ? rows : Number.NaN;
  }

  /** A value that has rows on the right keeps a partner unless every one of them is filtered out. */
  matched(leftSet: TableSet, rightSet: TableSet): number {
    const plan = this.program.semiJoin(leftSet, rightSet);
    if (!plan) return Number.NaN;
    const [left, right] = [this.send(plan.left), this.send(plan.right)];
    const { keys, presence, unfiltered } = plan.right.port.own ?? plan.right.port;
    let rows = 0;
    for (let bucket = 1; bucket < keys.length; bucket++) {
      if (right[bucket] === 0 || presence[bucket] === 0) continue;
      const surviving = Math.min(1, (plan.rightFactor * right[bucket]) / unfiltered[bucket]);
      const partners = Math.max(1, unfiltered[bucket] / presence[bucket]);
      rows += keys[bucket] * left[bucket] * presence[bucket] * (1 - (1 - surviving) ** partners);
    }
    return rows * plan.leftFactor;
  }
}
