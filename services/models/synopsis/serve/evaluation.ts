/** Runs a program on one block's filters. Each selection and message is computed once, when first needed. */
import type { Predicate, TableSet } from '../../../query/query.js';
import { lowestTable } from '../../../query/query.js';
import type { OpenBlock } from '../../estimator.js';
import type { Kernels } from '../../kernels/synopsis.js';
import type { ArrayPool } from './pool.js';
import type { Message, Program, Selection } from './program.js';
import type { SampledTable } from './sampled-table.js';

export interface Workspace {
  readonly kernels: Kernels;
  readonly weights: ArrayPool<Float32Array>;
  readonly messages: ArrayPool<Float64Array>;
}

interface Selected {
  readonly weights: Float32Array;
  readonly rows: number;
  readonly isFiltered: boolean;
}

export class Evaluation implements OpenBlock {
  private readonly selected: Selected[] = [];
  private readonly sent = new Map<Message, Float64Array>();

  /** `tables` are by position in the block. */
  constructor(
    private readonly program: Program,
    private readonly tables: readonly SampledTable[],
    private readonly filtersOf: (selection: Selection) => readonly Predicate[],
    private readonly workspace: Workspace,
  ) {}

  private select(selection: Selection): Selected {
    if (!this.selected[selection.id]) {
      const table = this.tables[selection.table];
      const filters = this.filtersOf(selection);
      const isFiltered = filters.length > 0;
      const weights = isFiltered ? this.workspace.weights.take(table.size) : table.weights;
      this.selected[selection.id] = {
        weights,
        rows: isFiltered ? table.select(filters, weights) : table.rows,
        isFiltered,
      };
    }
    return this.selected[selection.id];
  }

  private send(message: Message): Float64Array {
    let values = this.sent.get(message);
    if (!values) {
      values = this.compute(message);
      this.sent.set(message, values);
    }
    return values;
  }

  private compute(message: Message): Float64Array {
    const { kernels, messages } = this.workspace;
    const { port } = message;
    if (message.kind === 'product') {
      const values = messages.take(port.keys.length);
      kernels.multiply(values, this.send(message.left), this.send(message.right));
      return values;
    }
    const { weights, isFiltered } = this.select(message.selection);
    if (!isFiltered && message.inputs.length === 0) return port.unfiltered;
    const values = messages.take(port.keys.length);
    const inputs = message.inputs.flatMap((input) => [this.send(input.message), input.port.buckets]);
    kernels.aggregate(values, port.perKey, weights, port.buckets, ...inputs);
    return values;
  }

  rows(set: TableSet): number {
    if ((set & (set - 1)) === 0) return this.select(this.program.single(lowestTable(set))).rows;
    const { left, right, factor } = this.program.join(set);
    return factor * this.workspace.kernels.dot(left.port.keys, this.send(left), this.send(right));
  }

  /** A value that has rows on the right keeps a partner unless every one of them is filtered out. */
  matched(leftSet: TableSet, rightSet: TableSet): number {
    const meeting = this.program.semiJoin(leftSet, rightSet);
    if (!meeting) return Number.NaN;
    const [left, right] = [this.send(meeting.left), this.send(meeting.right)];
    const { keys, presence, unfiltered } = meeting.right.port;
    let rows = 0;
    for (let bucket = 1; bucket < keys.length; bucket++) {
      if (right[bucket] === 0 || presence[bucket] === 0) continue;
      const surviving = Math.min(1, (meeting.rightFactor * right[bucket]) / unfiltered[bucket]);
      const partners = Math.max(1, unfiltered[bucket] / presence[bucket]);
      rows += keys[bucket] * left[bucket] * presence[bucket] * (1 - (1 - surviving) ** partners);
    }
    return rows * meeting.factor;
  }
}
