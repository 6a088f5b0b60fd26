/** A join's count as SQL that groups by the key before each join, for tables that memory cannot hold. */

import type { Message } from '../../models/exact/join-tree.js';
import { filtersOf, inJoinOrder, joinTree, keyColumns } from '../../models/exact/join-tree.js';
import type { Block } from '../../query/block.js';
import type { TableSet } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { columnToSql, predicateToSql, tableToSql } from '../../query/to-sql.js';

/** Gives a column `kN` for each class N, and `n`. Sums are numeric, so they cannot overflow. */
function grouped(classes: readonly number[], keys: readonly string[], sum: string, from: string): string {
  const columns = [...keys.map((key, i) => `${key} AS k${classes[i]}`), `${sum} AS n`];
  return `SELECT ${columns.join(', ')} FROM ${from}${keys.length > 0 ? ` GROUP BY ${keys.join(', ')}` : ''}`;
}

function messageSql(schema: Schema, block: Block, message: Message): string {
  const table = schema.tables[block.tables[message.table].table];
  const keys = (classes: readonly number[]): string[] =>
    keyColumns(block, message.table, classes).map((column) => columnToSql('t', column));
  const joins = message.inputs.map((input, i) => {
    const on = keys(input.classes).map((key, at) => `${key} = m${i}.k${input.classes[at]}`);
    return ` JOIN (${messageSql(schema, block, input)}) m${i} ON ${on.join(' AND ')}`;
  });
  const filters = filtersOf(block, message.table).map((filter) => predicateToSql(filter, 't', table));
  const product = message.inputs.map((_, i) => `m${i}.n${i === 0 ? '::numeric' : ''}`).join(' * ');
  const from = `${tableToSql(table, 't')}${joins.join('')} WHERE ${filters.join(' AND ') || 'true'}`;
  return grouped(message.classes, keys(message.classes), product ? `sum(${product})` : 'count(*)', from);
}

/** One row, with the count in `n`; NULL stands for none. */
export function groupedCountSql(schema: Schema, block: Block, set: TableSet): string {
  const [first, ...rest] = inJoinOrder(joinTree(block, set));
  let sql = messageSql(schema, block, first);
  let held = first.classes;
  for (const [at, message] of rest.entries()) {
    const on = message.classes.filter((index) => held.includes(index)).map((index) => `a.k${index} = b.k${index}`);
    const needed = [...new Set([...held, ...message.classes])].filter((index) =>
      rest.slice(at + 1).some((later) => later.classes.includes(index)),
    );
    const keys = needed.map((index) => `${held.includes(index) ? 'a' : 'b'}.k${index}`);
    const from = `(${sql}) a JOIN (${messageSql(schema, block, message)}) b ON ${on.join(' AND ') || 'true'}`;
    sql = grouped(needed, keys, 'sum(a.n::numeric * b.n)', from);
    held = needed;
  }
  return sql;
}
