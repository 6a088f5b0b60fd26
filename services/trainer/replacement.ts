/** How a new model would be worse than the one that it is about to replace. */
import type { Schema } from '../query/schema.js';
import { findColumn } from '../query/schema.js';
import type { Survey } from './database/catalog.js';
import type { ChosenTables } from './database/chosen-tables.js';
import { FEWEST_ROWS_THAT_MATTER } from './database/data-source.js';
import { displayName } from './database/failures.js';

/** A table with less than this share of its earlier rows is probably being reloaded. */
const EMPTIED_SHARE = 0.01;
const SHRUNK_SHARE = 0.5;

export interface Regressions {
  /** Reasons to keep the earlier model. What the user chose to leave out is none. */
  readonly losses: readonly string[];
  /** Worth saying, but as likely to be meant as not. */
  readonly warnings: readonly string[];
}

export function findRegressions(earlier: Schema, chosen: ChosenTables, { schema, leftOut }: Survey): Regressions {
  if (earlier.database.name !== schema.database.name) {
    return { losses: [], warnings: [`The earlier model was of another database, "${earlier.database.name}".`] };
  }
  const byName = <T extends { schema: string; name: string }>(tables: readonly T[]): Map<string, T> =>
    new Map(tables.map((table) => [displayName(table), table]));
  const [now, wanted, lacking, present] = [
    byName(schema.tables),
    byName(chosen.tables),
    byName(leftOut),
    byName(chosen.present),
  ];
  const oids = new Set(chosen.present.map(({ oid }) => oid));
  const [losses, warnings, dropped]: string[][] = [[], [], []];
  for (const table of earlier.tables) {
    const name = displayName(table);
    const rows = wanted.get(name)?.excludedPart ? undefined : now.get(name)?.rows;
    const forbidden = wanted.get(name)?.forbidden.filter((column) => findColumn(table, column)) ?? [];
    if (lacking.has(name)) losses.push(`${name} would be left out: ${lacking.get(name)?.reason}.`);
    else if (!present.has(name) && !oids.has(table.oid)) dropped.push(name);
    if (forbidden.length > 0) losses.push(`This role may not read ${forbidden.join(', ')} of ${name}.`);
    if (rows !== undefined && table.rows >= FEWEST_ROWS_THAT_MATTER && rows < SHRUNK_SHARE * table.rows) {
      const shrunk = `${name} has ${rows.toLocaleString('en')} rows, and had ${table.rows.toLocaleString('en')}.`;
      (rows < EMPTIED_SHARE * table.rows ? losses : warnings).push(shrunk);
    }
  }
  // With most tables gone, a dump is probably being restored.
  (dropped.length > earlier.tables.length / 2 ? losses : warnings).push(...dropped.map((name) => `${name} is gone.`));
  return { losses, warnings };
}
