/** Random join shapes over the joins that the schema knows. */
import type { Block } from '../../query/block.js';
import { equivalenceClasses } from '../../query/block.js';
import type { ColumnRef } from '../../query/query.js';
import type { Key, Schema } from '../../query/schema.js';
import type { Random } from '../../support/random.js';

const SELF_JOIN_CHANCE = 0.05;

/** Draws connected shapes of up to `size` tables that grow from the table `first`. */
export function shapeDrawer(schema: Schema): (first: number, size: number, random: Random) => Block {
  const leaving = schema.tables.map((): [Key, Key][] => []);
  for (const { left, right } of schema.joins) {
    if (schema.tables[left.table].rows === 0 || schema.tables[right.table].rows === 0) continue;
    leaving[left.table].push([left, right]);
    leaving[right.table].push([right, left]);
  }
  return (first, size, random) => {
    const tables = [first];
    const pairs: { left: ColumnRef; right: ColumnRef }[] = [];
    for (let tries = 0; tables.length < size && tries < 4 * size; tries++) {
      const from = random.below(tables.length);
      if (leaving[tables[from]].length === 0) break;
      const [own, other] = random.pick(leaving[tables[from]]);
      if (tables.includes(other.table) && random.next() > SELF_JOIN_CHANCE) continue;
      for (const [i, column] of own.columns.entries()) {
        pairs.push({ left: { table: from, column }, right: { table: tables.length, column: other.columns[i] } });
      }
      tables.push(other.table);
    }
    return { tables: tables.map((table) => ({ table, filters: [] })), classes: equivalenceClasses(pairs) };
  };
}
