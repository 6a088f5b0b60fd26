import type { Block } from './block.js';
import { equivalenceClasses } from './block.js';
import { canEvaluate } from './match.js';
import type { ColumnRef, Query } from './query.js';
import type { Schema } from './schema.js';
import { findColumn, findTable } from './schema.js';
import { areComparable } from './values.js';

/** The query's inner equi-joins and readable filters, over those of its tables that the schema has. */
export function toBlock(schema: Schema, query: Query): Block {
  const indexes = query.tables.map((ref) => findTable(schema, ref.name, ref.schema));
  const kept = [...indexes.keys()].filter((position) => indexes[position] >= 0);
  const columnOf = (ref: ColumnRef) =>
    indexes[ref.table] < 0 ? undefined : findColumn(schema.tables[indexes[ref.table]], ref.column);
  const renumber = (ref: ColumnRef): ColumnRef => ({ table: kept.indexOf(ref.table), column: ref.column });
  const joins = query.joins.filter((join) => {
    const [left, right] = [columnOf(join.left), columnOf(join.right)];
    return left && right && areComparable(left, right);
  });
  return {
    tables: kept.map((position) => ({
      table: indexes[position],
      filters: query.tables[position].filters
        .map((filter) => filter.predicate)
        .filter((predicate) => canEvaluate(schema.tables[indexes[position]], predicate)),
    })),
    classes: equivalenceClasses(joins.map((join) => ({ left: renumber(join.left), right: renumber(join.right) }))),
  };
}

/** Whether `toBlock` keeps everything, so that the block has the query's rows. */
export function isPlainBlock(schema: Schema, query: Query): boolean {
  const block = toBlock(schema, query);
  return (
    !query.conditions?.length &&
    !query.specialJoins?.length &&
    block.tables.length === query.tables.length &&
    block.tables.every((table, i) => table.filters.length === query.tables[i].filters.length) &&
    block.classes.flat().length === equivalenceClasses(query.joins).flat().length &&
    block.classes.length === equivalenceClasses(query.joins).length
  );
}

export function fromBlock(schema: Schema, block: Block): Query {
  return {
    tables: block.tables.map(({ table, filters }, position) => ({
      alias: `t${position + 1}`,
      schema: schema.tables[table].schema,
      name: schema.tables[table].name,
      filters: filters.map((predicate) => ({ predicate })),
    })),
    joins: block.classes.flatMap(([left, ...others]) => others.map((right) => ({ left, right }))),
  };
}
