/** Tells the trainer what share of a build is done, from the expected cost of each step. */
import type { Key } from '../../../query/schema.js';
import type { TrainingContext } from '../../estimator.js';
import type { Limits } from './limits.js';
import { expectedKeys } from './limits.js';

type Stage = 'pools' | 'keys' | 'buckets' | 'samples';

/** The relative cost of a cell or a key in each stage, and of any step however small. */
const COSTS = { pools: 3, keys: 1.5, buckets: 10, samples: 2, step: 20_000 };

export class Progress {
  /** By stage, then by table or domain. */
  private readonly costs: Record<Stage, number[]>;
  private readonly total: number;
  private done = 0;

  constructor(
    private readonly context: TrainingContext,
    groups: readonly (readonly Key[])[],
    limits: Limits,
    stale: readonly number[],
  ) {
    const { schema } = context;
    const isStale = new Set(stale);
    const keyCells = schema.tables.map(() => 0);
    for (const { table } of groups.flat())
      keyCells[table] += Math.min(schema.tables[table].rows, limits.keyRows[table]);
    const poolCells = schema.tables.map(({ rows, columns }) => Math.min(rows, limits.poolRows) * columns.length);
    const ofTables = (cells: number[], cost: number): number[] =>
      cells.map((count, table) => (isStale.has(table) ? COSTS.step + cost * count : 0));
    this.costs = {
      pools: ofTables(poolCells, COSTS.pools),
      keys: ofTables(keyCells, COSTS.keys),
      buckets: groups.map((members, domain) =>
        members.some(({ table }) => isStale.has(table))
          ? COSTS.step + COSTS.buckets * Math.min(expectedKeys(schema, members), limits.trackedKeys[domain])
          : 0,
      ),
      samples: ofTables(poolCells, COSTS.samples),
    };
    this.total = Object.values(this.costs)
      .flat()
      .reduce((sum, cost) => sum + cost, 0);
  }

  finish(stage: Stage, index: number): void {
    this.done += this.costs[stage][index];
    this.context.advance?.(this.done / (this.total || 1));
  }
}
