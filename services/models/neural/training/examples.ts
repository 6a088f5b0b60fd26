/** Blocks, encoded once for the whole of training. */
import type { Block, BlockTable, Example } from '../../../query/block.js';
import { allTables } from '../../../query/query.js';
import type { Question } from '../answerer.js';
import type { Encoder } from '../encoder.js';
import type { Box } from '../features/box.js';
import { boxOf } from '../features/box.js';

export interface Lesson extends Question {
  readonly rows: number;
}

export class ExampleReader {
  /** The sub-plans of one query share their tables, and so their boxes. */
  private readonly boxes = new WeakMap<BlockTable, Box | undefined>();

  constructor(private readonly encoder: Encoder) {}

  /** Undefined for a block that the network would never be asked. */
  question(block: Block): Question | undefined {
    const { space, recipe } = this.encoder;
    if (recipe.backbone.singleTable && block.tables.length > 1) return undefined;
    const boxes = block.tables.flatMap((table) => this.boxOf(table) ?? []);
    if (boxes.length < block.tables.length || boxes.some((box) => box.isEmpty)) return undefined;
    const subplan = space.joinsOf(block).subplan(allTables(block));
    return subplan.size > 0 && this.encoder.covers(subplan, boxes) ? { subplan, boxes } : undefined;
  }

  lessons(examples: readonly Example[]): Lesson[] {
    return examples.flatMap(({ block, rows }) => {
      const question = Number.isFinite(rows) ? this.question(block) : undefined;
      return question ? [{ subplan: question.subplan, boxes: question.boxes, rows }] : [];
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
