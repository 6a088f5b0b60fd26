/** Random star joins with a filter on each table, for any database whose large tables refer to several others. */
import type { DataSource } from '../../services/models/data-source.js';
import { isUniqueKey } from '../../services/models/synopsis/build/key-groups.js';
import { readParents } from '../../services/models/synopsis/build/parents.js';
import { encodeRead, readableColumns } from '../../services/models/synopsis/build/pool.js';
import type { Block } from '../../services/query/block.js';
import type { Predicate } from '../../services/query/query.js';
import type { Schema } from '../../services/query/schema.js';
import type { TableData } from '../../services/query/table-data.js';
import { formatValue, isQuantity } from '../../services/query/values.js';
import type { Random } from '../../services/support/random.js';

const SAMPLED_ROWS = 2000;
const MOST_DIMENSIONS = 4;
/** A column with at most this many values gets an equality, and any other quantity a range. */
const MOST_CATEGORIES = 60;
const RANGE_SHARES = { least: 0.05, most: 0.5 };

/** On a random column that is no join key. Constants come from rows that the fact table refers to. */
function drawFilter(schema: Schema, table: number, sample: TableData, random: Random): Predicate | undefined {
  const keys = schema.joins.flatMap(({ left, right }) => [left, right]).filter((key) => key.table === table);
  const usable = [...sample.columns.values()].filter(
    ({ column, values }) =>
      values.length > 1 &&
      (values.length <= MOST_CATEGORIES || isQuantity(column)) &&
      !keys.some((key) => key.columns.includes(column.name)),
  );
  if (usable.length === 0) return undefined;
  const { column, values, codes } = random.pick(usable);
  const sorted = [...codes].filter((code) => code > 0).sort((a, b) => a - b);
  const compare = (op: '=' | '>=' | '<=', share: number): Predicate => ({
    kind: 'compare',
    column: column.name,
    op,
    value: formatValue(column, values[sorted[Math.floor(share * sorted.length)] - 1]),
  });
  if (values.length <= MOST_CATEGORIES) return compare('=', random.next());
  const width = RANGE_SHARES.least + (RANGE_SHARES.most - RANGE_SHARES.least) * random.next();
  const start = (1 - width) * random.next();
  return { kind: 'and', args: [compare('>=', start), compare('<=', start + width)] };
}

/** `each` queries for every table of over 100,000 rows that refers to two others or more. */
export async function starQueries(schema: Schema, data: DataSource, each: number, random: Random): Promise<Block[]> {
  const blocks: Block[] = [];
  for (const [fact, table] of schema.tables.entries()) {
    const joins = schema.joins.filter(
      ({ left, right }) =>
        left.table === fact && right.table !== fact && left.columns.length === 1 && isUniqueKey(schema, right),
    );
    if (joins.length < 2 || table.rows <= 100_000) continue;
    const sample = encodeRead(await data.read(fact, readableColumns(table), SAMPLED_ROWS));
    const dimensions = [];
    for (const { left: child, right: parent } of joins) {
      const rows = await readParents(schema, data, { child, parent }, sample, undefined);
      if (rows && drawFilter(schema, parent.table, rows, random)) dimensions.push({ child, parent, rows });
    }
    for (let i = 0; i < each; i++) {
      const chosen = random.shuffled(dimensions).slice(0, 2 + random.below(MOST_DIMENSIONS - 1));
      const members = [
        { table: fact, rows: sample },
        ...chosen.map(({ parent, rows }) => ({ table: parent.table, rows })),
      ];
      blocks.push({
        tables: members.map(({ table, rows }) => ({
          table,
          filters: [drawFilter(schema, table, rows, random) ?? []].flat(),
        })),
        classes: chosen.map(({ child, parent }, position) => [
          { table: 0, column: child.columns[0] },
          { table: position + 1, column: parent.columns[0] },
        ]),
      });
    }
  }
  return blocks;
}
