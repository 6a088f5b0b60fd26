/** Exact counts from tables in memory. A block's sub-plans share their filters and their messages. */

import { joinFactors } from '../../models/exact/cycles.js';
import type { HeldKey, HeldTable } from '../../models/exact/held-table.js';
import { translation } from '../../models/exact/held-table.js';
import type { Message } from '../../models/exact/join-tree.js';
import { filtersOf, inJoinOrder, joinTree, keyColumns } from '../../models/exact/join-tree.js';
import type { Block } from '../../query/block.js';
import type { TableSet } from '../../query/query.js';
import { exactKernels } from '../kernels/exact.js';

/** Once a block's messages take this much, they are dropped and made again as needed. */
const MAX_MESSAGE_BYTES = 256 * 2 ** 20;

/** Lends buffers again and again, since fresh pages would cost more than the sums that fill them. */
export class Scratch {
  private readonly free = new Map<number, ArrayBuffer[]>();
  private lent: ArrayBuffer[] = [];
  bytesLent = 0;

  private take(bytes: number): ArrayBuffer {
    const size = 2 ** Math.ceil(Math.log2(bytes + 8));
    const buffer = this.free.get(size)?.pop() ?? new ArrayBuffer(size);
    this.lent.push(buffer);
    this.bytesLent += size;
    return buffer;
  }

  numbers(length: number): Float64Array {
    return new Float64Array(this.take(8 * length), 0, length);
  }

  rows(length: number): Uint32Array {
    return new Uint32Array(this.take(4 * length), 0, length);
  }

  reclaim(): void {
    for (const buffer of this.lent) {
      if (!this.free.get(buffer.byteLength)?.push(buffer)) this.free.set(buffer.byteLength, [buffer]);
    }
    this.lent = [];
    this.bytesLent = 0;
  }
}

function sumByKey(rows: Uint32Array, ofRow: Uint32Array, weights: Float64Array, sums: Float64Array): void {
  for (let i = 0; i < rows.length; i++) sums[ofRow[rows[i]]] += weights[i];
}

function multiplyByKey(own: Float64Array, numbers: Uint32Array, sums: Float64Array, out: Float64Array): void {
  for (let i = 0; i < own.length; i++) out[i] = own[i] * sums[numbers[i]];
}

function multiply(a: Float64Array, b: Float64Array, out: Float64Array): void {
  for (let i = 0; i < a.length; i++) out[i] = a[i] * b[i];
}

function dotByKey(own: Float64Array, numbers: Uint32Array, sums: Float64Array): number {
  let total = 0;
  for (let i = 0; i < own.length; i++) total += own[i] * sums[numbers[i]];
  return total;
}

function dot(a: Float64Array, b: Float64Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
}

const nameOf = (inputs: readonly Message[]): string =>
  inputs.map((input) => `${input.table}:${input.classes}(${nameOf(input.inputs)})`).join(' ');

export class MessagePassing {
  private readonly made = new Map<string, Float64Array | Uint32Array>();

  /** `tables[i]` holds every column that the block names of its table i. Only the newest on a scratch may be used. */
  constructor(
    private readonly block: Block,
    private readonly tables: readonly (HeldTable | undefined)[],
    private readonly scratch: Scratch,
  ) {
    scratch.reclaim();
  }

  /** Undefined for a cycle that is too costly to follow here. */
  count(set: TableSet): number | undefined {
    if (this.scratch.bytesLent > MAX_MESSAGE_BYTES) {
      this.made.clear();
      this.scratch.reclaim();
    }
    const roots = joinTree(this.block, set);
    const product = roots.reduce((rows, root) => (root.classes.length > 0 ? rows : rows * this.total(root)), 1);
    const cycle = inJoinOrder(roots.filter((root) => root.classes.length > 0));
    const joined = joinFactors(
      cycle.map((root) => ({ classes: root.classes, key: this.key(root.table, root), sums: this.sums(root) })),
    );
    return joined === undefined ? undefined : product * joined;
  }

  private once<T extends Float64Array | Uint32Array>(name: string, make: () => T): T {
    if (!this.made.has(name)) this.made.set(name, make());
    return this.made.get(name) as T;
  }

  private key(table: number, { classes }: Message): HeldKey {
    return (this.tables[table] as HeldTable).key(keyColumns(this.block, table, classes));
  }

  private numbersIn(table: number, input: Message): Uint32Array {
    return translation(this.key(table, input), this.key(input.table, input));
  }

  private rows(table: number): Uint32Array {
    const held = this.tables[table] as HeldTable;
    return this.once(`rows ${table}`, () =>
      held.passing(filtersOf(this.block, table), this.scratch.rows(held.data.rows)),
    );
  }

  /** For each passing row, the product of the inputs at its keys. */
  private weights(table: number, inputs: readonly Message[]): Float64Array {
    return this.once(`weights ${table} ${nameOf(inputs)}`, () => {
      const rows = this.rows(table);
      const out = this.scratch.numbers(rows.length);
      const [input, ...rest] = inputs;
      if (rest.length > 0) multiply(this.weights(table, [input]), this.weights(table, rest), out);
      else
        exactKernels().spread(out, rows, this.key(table, input).ofRow, this.numbersIn(table, input), this.sums(input));
      return out;
    });
  }

  private sums(message: Message): Float64Array {
    return this.once(`sums ${nameOf([message])}`, () => {
      const { table, inputs } = message;
      const key = this.key(table, message);
      const sums = this.scratch.numbers(key.size);
      // An input over the same key needs no pass over rows.
      const sameKey = inputs.findLast((input) => this.key(table, input) === key);
      if (sameKey) {
        const own = this.sums({ ...message, inputs: inputs.filter((input) => input !== sameKey) });
        multiplyByKey(own, this.numbersIn(table, sameKey), this.sums(sameKey), sums);
      } else if (inputs.length > 0) sumByKey(this.rows(table), key.ofRow, this.weights(table, inputs), sums.fill(0));
      else {
        // Rows with one key often come together, and adding integers in one place is quicker than adding doubles.
        const counts = this.scratch.rows(key.size);
        exactKernels().count(counts, this.rows(table), key.ofRow);
        sums.set(counts);
      }
      sums[0] = 0;
      return sums;
    });
  }

  private total(root: Message): number {
    const { table } = root;
    const [input, ...rest] = root.inputs;
    if (!input) return this.rows(table).length;
    if (rest.some((other) => this.key(table, other) !== this.key(table, input))) {
      return dot(this.weights(table, [input]), this.weights(table, rest));
    }
    const own = this.sums({ ...root, classes: input.classes, inputs: rest });
    return dotByKey(own, this.numbersIn(table, input), this.sums(input));
  }
}
