/** Makes queries for any database: like a workload's, at random, or shifted away from given ones. */
import type { DataSource } from '../../models/estimator.js';
import type { Block } from '../../query/block.js';
import type { Predicate } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { RowcastError } from '../../support/errors.js';
import type { Random } from '../../support/random.js';
import { shapeDrawer } from './shapes.js';
import { TableDraws } from './table-draws.js';

const SAMPLED_ROWS = 100_000;
const [FEWEST_SAMPLED, MOST_SAMPLED] = [500, 8192];
const MOST_TABLES = 5;
/** With a workload, the share of generated queries that resemble it. */
const LIKE_WORKLOAD = 0.7;

export interface QueryGenerator {
  /** Mostly like the workload's queries where there are any, else at random. */
  next(random: Random): Block;
  like(block: Block, random: Random): Block;
  /** A random join with random filters, which includes the table `first` if given. */
  random(random: Random, first?: number): Block;
  /** The block with one or two columns' filters drawn again, at any centre and width. */
  shifted(block: Block, random: Random): Block;
}

function keyColumnsOf(schema: Schema, table: number): Set<string> {
  const joined = schema.joins.flatMap(({ left, right }) => [left, right]).filter((key) => key.table === table);
  return new Set([...joined.flatMap((key) => key.columns), ...schema.tables[table].uniqueKeys.flat()]);
}

export async function createGenerator(
  schema: Schema,
  data: DataSource,
  workload: readonly Block[],
  staysInWorkload = false,
): Promise<QueryGenerator> {
  const filled = [...schema.tables.keys()].filter((table) => schema.tables[table].rows > 0);
  if (filled.length === 0)
    throw new RowcastError('Every table is empty, so no query can be made. Load the data first.');
  const sampled = Math.max(FEWEST_SAMPLED, Math.min(MOST_SAMPLED, Math.floor(SAMPLED_ROWS / filled.length)));
  const draws = new Map<number, TableDraws>();
  for (const table of filled) {
    const examples = workload.flatMap((block) =>
      block.tables.filter((each) => each.table === table).map((each) => each.filters),
    );
    draws.set(
      table,
      new TableDraws(await data.sample(table, sampled), keyColumnsOf(schema, table), examples, staysInWorkload),
    );
  }
  const drawShape = shapeDrawer(schema);

  const refilter = (
    block: Block,
    draw: (table: TableDraws, filters: readonly Predicate[], at: number) => readonly Predicate[],
  ): Block => ({
    classes: block.classes,
    tables: block.tables.map(({ table, filters }, at) => {
      const own = draws.get(table);
      return { table, filters: own ? draw(own, filters, at) : filters };
    }),
  });

  const generator: QueryGenerator = {
    next: (random) =>
      workload.length > 0 && random.next() < LIKE_WORKLOAD
        ? generator.like(random.pick(workload), random)
        : generator.random(random),
    like: (block, random) => refilter(block, (table, filters) => table.like(filters, random)),
    random(random, first = random.pick(filled)) {
      const shape = drawShape(first, 1 + random.below(MOST_TABLES), random);
      const isAlone = shape.tables.length === 1;
      return refilter(shape, (table) => table.random(isAlone ? 1 + random.below(5) : random.below(4), random));
    },
    shifted(block, random) {
      let moved = block;
      for (let moves = random.next() < 0.7 ? 1 : 2; moves > 0; moves--) {
        const chosen = random.below(block.tables.length);
        moved = refilter(moved, (table, filters, at) => (at === chosen ? table.shifted(filters, random) : filters));
      }
      return moved;
    },
  };
  return generator;
}
