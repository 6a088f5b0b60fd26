/** Joins as the user writes them: `a.x = b.y`, with the parts of a composite key joined by AND or commas. */

import type { KnownJoin, Schema } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import { UsageError } from '../../support/errors.js';
import { NamePattern } from '../database/choice.js';

/** Splits at separators that are outside double quotes. */
function splitAt(text: string, separator: string): string[] {
  return text.split(new RegExp(`(?:${separator})(?=(?:[^"]*"[^"]*")*[^"]*$)`, 'i'));
}

export function parseJoin(schema: Schema, text: string): KnownJoin {
  const refuse = (cause: string): UsageError =>
    new UsageError(
      `Cannot use the join ${text}: ${cause}. Write it as a.x=b.y, or a.x=b.x,a.y=b.y for a composite key.`,
    );
  const resolve = (name: string) => {
    const pattern = new NamePattern(name);
    const found = schema.tables.flatMap((table, index) =>
      table.columns
        .filter((column) => pattern.matches([table.schema, table.name, column.name]))
        .map((column) => ({ table: index, column })),
    );
    if (found.length === 1) return found[0];
    throw refuse(
      `${name.trim()} names ${found.length === 0 ? 'no column that is being trained on' : 'several columns'}`,
    );
  };

  const pairs = splitAt(text, ',|\\sand\\s').map((equality) => {
    const sides = splitAt(equality, '=');
    if (sides.length !== 2) throw refuse('each part needs one =');
    const [left, right] = sides.map(resolve);
    if (!areComparable(left.column, right.column)) throw refuse('its columns are not of like, supported types');
    return [left, right];
  });
  const tables = pairs[0].map((side) => side.table);
  const aligned = pairs.map((pair) => (pair[0].table === tables[0] ? pair : pair.toReversed()));
  if (aligned.some((pair) => pair.some((side, i) => side.table !== tables[i])))
    throw refuse('it names over two tables');
  const [left, right] = tables.map((table, i) => ({ table, columns: aligned.map((pair) => pair[i].column.name) }));
  return { left, right, source: 'user' };
}
