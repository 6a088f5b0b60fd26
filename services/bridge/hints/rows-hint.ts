import type { Estimates, Query } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';

/** A hint lives in a comment, where nothing can escape the marks that open and close one. */
function canBeNamed(alias: string): boolean {
  return !/\/\*|\*\//.test(alias);
}

function quoteAlias(alias: string): string {
  return /^[a-z_][a-z0-9_]*$/.test(alias) ? alias : `"${alias.replaceAll('"', '""')}"`;
}

/**
 * pg_hint_plan's comment for the joins in `estimates`, to stand before the statement; empty if there are none.
 * `Rows` cannot correct a single table.
 */
export function renderRowsHint(query: Query, estimates: Estimates): string {
  const hints = estimates.subplans.flatMap(({ tables, rows }) => {
    const aliases = tablesIn(tables).map((table) => query.tables[table].alias);
    if (aliases.length < 2 || !aliases.every(canBeNamed) || !Number.isFinite(rows)) return [];
    return [`Rows(${aliases.map(quoteAlias).join(' ')} #${BigInt(Math.max(Math.round(rows), 1))})`];
  });
  return hints.length > 0 ? `/*+ ${hints.join(' ')} */` : '';
}
