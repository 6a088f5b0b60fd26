import type { Kernels } from '../../kernels/synopsis.js';
import { ArrayPool } from './array-pool.js';

const MOST_POOLED_BYTES = 16e6;

/** The kernels, and the arrays that one request after another computes in. */
export class Workspace {
  readonly rows = new ArrayPool((length) => new Uint16Array(length), MOST_POOLED_BYTES / 2);
  readonly weights = new ArrayPool((length) => new Float32Array(length), MOST_POOLED_BYTES);
  readonly messages = new ArrayPool((length) => new Float64Array(length), MOST_POOLED_BYTES);
  /** Where a kernel writes several results. */
  readonly totals = new Float64Array(3);

  /** Without `smooths`, a join that no sampled row passes is taken to be empty, as files of revision 1 expect. */
  constructor(
    readonly kernels: Kernels,
    readonly smooths: boolean,
  ) {}

  reclaim(): void {
    this.rows.reclaim();
    this.weights.reclaim();
    this.messages.reclaim();
  }
}
