/** Lays one column's values out from 0 to 1, so that a query's range on it has a centre and a width. */
import type pg from 'pg';
import type { DataSource } from '../../models/estimator.js';
import type { Block } from '../../query/block.js';
import type { Predicate } from '../../query/query.js';
import { columnsOf } from '../../query/query.js';
import type { Column, Schema } from '../../query/schema.js';
import { rankOf } from '../../query/table-data.js';
import { columnToSql, tableToSql } from '../../query/to-sql.js';
import type { Value } from '../../query/values.js';
import { isQuantity, parseValue } from '../../query/values.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { NamePattern } from '../../trainer/database/choice.js';
import { roundToStep, stepOf } from '../../trainer/queries/column-draws.js';

const RANKED_ROWS = 100_000;

/** `value` is the paper's min-max scale. `rank` spaces the distinct values evenly, which suits a skewed column. */
export type Scale = 'value' | 'rank';

export interface ShiftAxis {
  readonly table: number;
  readonly column: Column;
  /** The share of the axis below the value, or with `inclusive`, at or below it. */
  below(value: Value, inclusive: boolean): number;
  valueAt(share: number): Value;
}

export type Interval = readonly [low: number, high: number];

function findNamedColumn(schema: Schema, name: string): Pick<ShiftAxis, 'table' | 'column'> {
  const pattern = new NamePattern(name);
  const found = schema.tables.flatMap((table, index) =>
    table.columns
      .filter((column) => pattern.matches([table.schema, table.name, column.name]))
      .map((column) => ({ table: index, column })),
  );
  if (found.length === 0)
    throw new UsageError(`No column that this role can read matches ${name}. Write it as table.column.`);
  if (found.length > 1) throw new UsageError(`${found.length} columns match ${name}. Write it as schema.table.column.`);
  if (found[0].column.type === 'other')
    throw new UsageError(`Rowcast cannot order ${name}'s type. Choose another column.`);
  return found[0];
}

export async function readAxis(
  client: pg.Client,
  schema: Schema,
  data: DataSource,
  name: string,
  scale: Scale,
): Promise<ShiftAxis> {
  const { table, column } = findNamedColumn(schema, name);
  const values = (await data.sample(table, RANKED_ROWS)).columns.get(column.name)?.values ?? [];
  if (values.length < 2)
    throw new RowcastError(`${name} has fewer than two values, so nothing can shift. Choose another column.`);
  if (scale === 'value' && isQuantity(column)) {
    const cell = columnToSql('t', column.name);
    const { rows } = await client.query({
      text: `SELECT min(${cell})::text, max(${cell})::text FROM ${tableToSql(schema.tables[table], 't')}`,
      rowMode: 'array',
    });
    const finite = [...rows[0].map((text) => parseValue(column, text)), ...values].map(Number).filter(Number.isFinite);
    const [least, most] = [
      finite.reduce((a, b) => Math.min(a, b), Infinity),
      finite.reduce((a, b) => Math.max(a, b), -Infinity),
    ];
    const [step, span] = [stepOf(column), most - least + stepOf(column)];
    const below: ShiftAxis['below'] = (value, inclusive) =>
      Number.isNaN(value) ? 1 : Math.max(0, Math.min(1, (Number(value) + (inclusive ? step : 0) - least) / span));
    if (most > least)
      return { table, column, below, valueAt: (share) => roundToStep(column, least + share * (most - least)) };
  }
  return {
    table,
    column,
    below: (value, inclusive) => rankOf({ column, values }, value, inclusive) / values.length,
    valueAt: (share) => values[Math.min(values.length - 1, Math.floor(share * values.length))],
  };
}

export function isOnAxis(axis: ShiftAxis, filter: Predicate): boolean {
  return columnsOf(filter).includes(axis.column.name);
}

function rangeOfFilters(axis: ShiftAxis, filters: readonly Predicate[]): Interval | undefined {
  let [low, high] = [0, 1];
  for (const filter of filters.filter((each) => isOnAxis(axis, each))) {
    const below = (text: string, inclusive: boolean): number =>
      axis.below(parseValue(axis.column, text) as Value, inclusive);
    let range: Interval | undefined;
    if (filter.kind === 'and') range = rangeOfFilters(axis, filter.args);
    else if (filter.kind === 'compare' && filter.op !== '<>') {
      const { op, value } = filter;
      range = [op[0] === '<' ? 0 : below(value, op === '>'), op[0] === '>' ? 1 : below(value, op !== '<')];
    }
    if (!range) return undefined;
    [low, high] = [Math.max(low, range[0]), Math.min(high, range[1])];
  }
  return low <= high ? [low, high] : undefined;
}

/** The block's range on the axis, which is all of it without a filter. Undefined without the table or one plain range. */
export function rangeOn(axis: ShiftAxis, block: Block): Interval | undefined {
  const own = block.tables.filter(({ table }) => table === axis.table);
  const filtered = own.filter(({ filters }) => filters.some((filter) => isOnAxis(axis, filter)));
  if (own.length === 0 || filtered.length > 1) return undefined;
  return rangeOfFilters(axis, filtered[0]?.filters ?? []);
}
