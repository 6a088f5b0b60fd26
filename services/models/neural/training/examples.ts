/** Blocks, encoded once for the whole of training. */
import type { Block, BlockTable, Example } from '../../../query/block.js';
import { allTables } from '../../../query/query.js';
import type { Encoder } from '../encoder.js';
import type { Box } from '../features/box.js';
import { boxOf } from '../features/box.js';
import type { EncodedQuery } from '../inference.js';

export interface EncodedExample extends EncodedQuery {
  readonly rows: number;
}

export class ExampleEncoder {
  /** The sub-plans of one query share their tables, and so their boxes. */
  private readonly boxes = new WeakMap<BlockTable, Box | undefined>();

  constructor(private readonly encoder: Encoder) {}

  /** Undefined for a block that the network would never be asked. */
  encodeQuery(block: Block): EncodedQuery | undefined {
    const { space, method } = this.encoder;
    if (method.backbone.singleTable && block.tables.length > 1) return undefined;
    const boxes = block.tables.flatMap((table) => this.boxOf(table) ?? []);
    if (boxes.length < block.tables.length || boxes.some((box) => box.isEmpty)) return undefined;
    const subplan = space.joinsOf(block).subplan(allTables(block));
    return subplan.size > 0 && this.encoder.covers(subplan, boxes) ? { subplan, boxes } : undefined;
  }

  encodeExamples(examples: readonly Example[]): EncodedExample[] {
    return examples.flatMap(({ block, rows }) => {
      const query = Number.isFinite(rows) ? this.encodeQuery(block) : undefined;
      return query ? [{ subplan: query.subplan, boxes: query.boxes, rows }] : [];
    });
  }

  private boxOf(source: BlockTable): Box | undefined {
    if (!this.boxes.has(source)) {
      const { space, settings } = this.encoder;
      const isJudged = source.filters.every((filter) => space.judgesFilter(source.table, filter, settings.prior));
      this.boxes.set(source, isJudged ? boxOf(space.samples[source.table], source.filters) : undefined);
    }
    return this.boxes.get(source);
  }
}
