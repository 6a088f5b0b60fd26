/** Runs a program on one block's filters. Each selection and message is computed once, when first needed. */
import type { Predicate, TableSet } from '../../../query/query.js';
import type { OpenBlock } from '../../estimator.js';
import type { Input, Message, Program, Selection } from './program.js';
import type { Moments } from './weighted-rows.js';
import { ENOUGH_ROWS, WeightedRows } from './weighted-rows.js';
import type { Workspace } from './workspace.js';

/** An input that leaves fewer than this share of the rows is applied early, to shorten the later passes. */
const SPARSE = 0.5;
/** A sample in which no row has a matching parent cannot rule out this share of one sampled row. */
const LEAST_MATCHES = 0.3;

interface Selected {
  /** The table's rows that pass. The weights may sum to a little more. */
  readonly rows: number;
  readonly weighted: WeightedRows;
}

export class Evaluation implements OpenBlock {
  private readonly selected: Selected[] = [];
  private readonly starts: WeightedRows[] = [];
  private readonly sent: Float64Array[] = [];
  private readonly moments: Moments[] = [];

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
    if (message.kind === 'sum') {
      const { selection, port } = message;
      const inputs = this.inOrder(selection, message.inputs);
      return (
        inputs.length > 0 ? this.weighed(selection, inputs, inputs.length) : this.select(selection).weighted
      ).sumsBy(port);
    }
    const values = this.workspace.messages.take(message.port.keys.length);
    this.workspace.kernels.multiply(values, this.send(message.left), this.send(message.right));
    return values;
  }

  private valuesOf(input: Input): Float64Array {
    return input.kind === 'parent match' ? input.port.keys : this.send(input.message);
  }

  private momentsOf(input: Input): Moments {
    this.moments[input.id] ??= this.measure(input);
    return this.moments[input.id];
  }

  /** A merged parent's own sample knows its rare values and keys better than the child's does. */
  private measure(input: Input): Moments {
    const { port } = input;
    if (input.kind !== 'join') {
      const share =
        input.kind === 'parent match'
          ? Math.max(port.unseenShares[1], LEAST_MATCHES / port.buckets.length)
          : this.select(input.own).rows / (input.own.sample.rows || 1);
      return { mean: share, meanSquare: share, density: share };
    }
    const { totals, kernels } = this.workspace;
    kernels.moments(totals, (port.own ?? port).unseenShares, this.send(input.message));
    return { mean: totals[0], meanSquare: totals[1], density: totals[2] };
  }

  /** Without those that change nothing. The most selective come first, and last those that vary most among sub-plans. */
  private inOrder(selection: Selection, inputs: readonly Input[]): readonly Input[] {
    if (inputs.length < 2) return inputs;
    const rank = (input: Input): number => {
      const density = selection.sample.unseenRows > 0 ? this.momentsOf(input).density : 1;
      return density < SPARSE ? density : 1 + input.neighbours;
    };
    return inputs
      .filter((input) => input.kind !== 'parent filters' || !this.select(input.own).weighted.isUnfiltered)
      .sort((a, b) => rank(a) - rank(b) || a.port.id - b.port.id);
  }

  private isSmoothed({ sample }: Selection): boolean {
    return this.workspace.smooths && sample.unseenRows > 0;
  }

  /** The selection's rows under its first `count` inputs. Sub-plans that begin with the same inputs share the work. */
  private weighed(selection: Selection, inputs: readonly Input[], count: number): WeightedRows {
    let rows = this.start(selection);
    for (let i = 0; i < count; i++) {
      const input = inputs[i];
      let next = rows.weighed.get(input.id);
      if (!next) {
        next = rows.times(input.port.buckets, this.valuesOf(input));
        if (next.effective <= ENOUGH_ROWS && this.isSmoothed(selection))
          next = rows.smoothed(next, this.momentsOf(input));
        rows.weighed.set(input.id, next);
      }
      rows = next;
    }
    return rows;
  }

  rows(set: TableSet): number {
    const { selection, inputs: all, factor } = this.program.join(set);
    if (all.length === 0) return this.select(selection).rows;
    const inputs = this.inOrder(selection, all);
    const last = inputs[inputs.length - 1];
    const before = this.weighed(selection, inputs, inputs.length - 1);
    // Sums by bucket serve every sub-plan that differs only in its last input. A hub's sub-plans seldom do.
    const byBucket =
      last.kind === 'join' &&
      ((before.isUnfiltered && !last.port.own) ||
        (!selection.isHub &&
          (!this.isSmoothed(selection) || before.expectedAfter(this.momentsOf(last)) > ENOUGH_ROWS)));
    const rows = byBucket
      ? this.workspace.kernels.dot(last.port.keys, before.sumsBy(last.port), this.valuesOf(last))
      : this.weighed(selection, inputs, inputs.length).sum;
    return Number.isFinite(rows) ? factor * rows : Number.NaN;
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
