/** Decides from the training queries what the network has features for, and counts their join shapes. */
import type { Block } from '../../../query/block.js';
import { equivalenceClasses } from '../../../query/block.js';
import type { ColumnRef } from '../../../query/query.js';
import { columnsOf } from '../../../query/query.js';
import type { Schema } from '../../../query/schema.js';
import { joinsName } from '../features/joins.js';
import { BlockShapes } from '../features/shapes.js';
import type { Vocabulary } from '../features/space.js';
import { withoutFilters } from '../features/space.js';

const MOST_COLUMNS = 256;
const MOST_SHAPES = 4000;

export interface UsedShape {
  readonly block: Block;
  readonly uses: number;
}

/** The blocks' join shapes and the schema's known joins: pairs first, since others are chained from them. */
export function shapesOf(schema: Schema, blocks: readonly Block[]): UsedShape[] {
  const pairs = schema.joins.map(
    ({ left, right }): Block => ({
      tables: [left, right].map(({ table }) => ({ table, filters: [] })),
      classes: equivalenceClasses(
        left.columns.map((column, i) => ({
          left: { table: 0, column },
          right: { table: 1, column: right.columns[i] },
        })),
      ),
    }),
  );
  const hashes = new Map<string, number>();
  const shapes = new Map<number, { block: Block; uses: number }>();
  for (const block of [...blocks, ...pairs]) {
    if (block.tables.length < 2) continue;
    const name = joinsName(block);
    const hash = hashes.get(name) ?? new BlockShapes(block).hash();
    const shape = shapes.get(hash) ?? { block: withoutFilters(block), uses: 0 };
    hashes.set(name, hash);
    shapes.set(hash, shape);
    shape.uses++;
  }
  const isLarger = ({ block }: UsedShape): number => +(block.tables.length > 2);
  return [...shapes.values()].sort((a, b) => isLarger(a) - isLarger(b) || b.uses - a.uses).slice(0, MOST_SHAPES);
}

function domainsOf(shapes: readonly UsedShape[]): ColumnRef[][] {
  const pairs = new Map<string, { left: ColumnRef; right: ColumnRef }>();
  for (const { block } of shapes) {
    for (const members of block.classes) {
      const [left, ...others] = members.map(({ table, column }) => ({ table: block.tables[table].table, column }));
      for (const right of others) pairs.set(JSON.stringify([left, right]), { left, right });
    }
  }
  // A self-join puts one column on both sides.
  return equivalenceClasses([...pairs.values()]).map((members) => [
    ...new Map(members.map((member) => [JSON.stringify(member), member])).values(),
  ]);
}

/** The tables that the blocks name, and their columns, the most filtered first. */
function featuredOf(schema: Schema, blocks: readonly Block[]): Pick<Vocabulary, 'tables' | 'columns'> {
  const uses = new Map<number, Map<string, number>>();
  for (const { table, filters } of new Set(blocks.flatMap((block) => block.tables))) {
    const counts = uses.get(table) ?? new Map<string, number>();
    uses.set(table, counts);
    for (const name of filters.flatMap(columnsOf)) counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  const tables = [...uses.keys()].sort((a, b) => a - b);
  const usesOf = ({ table, column }: ColumnRef): number => uses.get(table)?.get(column) ?? 0;
  const columns = tables.flatMap((table) =>
    schema.tables[table].columns.filter(({ type }) => type !== 'other').map(({ name }) => ({ table, column: name })),
  );
  return { tables, columns: columns.sort((a, b) => usesOf(b) - usesOf(a)).slice(0, MOST_COLUMNS) };
}

export async function buildVocabulary(
  schema: Schema,
  blocks: readonly Block[],
  shapes: readonly UsedShape[],
  count: (block: Block) => Promise<number>,
): Promise<Vocabulary> {
  const counted: { block: Block; rows: number }[] = [];
  for (const { block } of shapes) counted.push({ block, rows: await count(block) });
  return {
    ...featuredOf(schema, blocks),
    domains: domainsOf(shapes),
    shapes: counted.filter(({ rows }) => Number.isFinite(rows)),
  };
}
