/** From the chosen tables to a model's schema. */
import pg from 'pg';
import type { TableState } from '../../query/changes.js';
import type { Key, KnownJoin, Schema, Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';
import type { Choice } from './choice.js';
import type { ChosenTable, ChosenTables, LeftOut } from './chosen-tables.js';
import { readChosenTables } from './chosen-tables.js';
import { cannotRead, displayName, sqlState } from './failures.js';
import { readLayout } from './layout.js';
import { CATALOG, inSafeTransaction } from './session.js';
import { surveyTable } from './survey.js';
import type { ReadLimits } from './table-reader.js';
import { DEFAULT_READ_MEGABYTES, pageShareOf } from './table-reader.js';
import { readTableStates } from './table-state.js';

/** The class of errors that say that the server is short of memory, disk or locks, which is no fault of one table. */
const INSUFFICIENT_RESOURCES = '53';

export interface SurveyOptions extends ReadLimits {
  /** By OID, as they were before any row was read. */
  readonly states: ReadonlyMap<number, TableState>;
  /** By OID: an earlier model's tables, which are taken as they are. */
  readonly unchanged?: ReadonlyMap<number, Table>;
  /** By name: tables to leave out, each with the reason. */
  readonly avoided?: ReadonlyMap<string, string>;
  readonly progress?: (message: string) => void;
  /** Told of each table just before it is surveyed. */
  readonly onTable?: (table: ChosenTable) => void;
}

export interface Survey {
  /** Its joins are those of the foreign keys. */
  readonly schema: Schema;
  readonly leftOut: readonly LeftOut[];
  /** The names of the tables too large to be read whole. */
  readonly sampled: readonly string[];
}

/** The foreign keys between the tables that were surveyed, on columns that a model can use. */
export function usableForeignKeys(chosen: ChosenTables, tables: readonly Table[]): KnownJoin[] {
  const indexes = new Map(tables.map(({ oid }, index) => [oid, index]));
  const renumbered = ({ table, columns }: Key): Key => ({
    table: indexes.get(chosen.tables[table].oid) ?? -1,
    columns,
  });
  const isUsable = ({ table, columns }: Key): boolean =>
    table >= 0 && columns.every((name) => (findColumn(tables[table], name)?.type ?? 'other') !== 'other');
  return chosen.foreignKeys
    .map(({ left, right, source }) => ({ left: renumbered(left), right: renumbered(right), source }))
    .filter(({ left, right }) => isUsable(left) && isUsable(right));
}

export async function surveyTables(client: pg.Client, chosen: ChosenTables, options: SurveyOptions): Promise<Survey> {
  const { states, unchanged, avoided, progress, readMegabytes = DEFAULT_READ_MEGABYTES } = options;
  const [tables, leftOut, sampled]: [Table[], LeftOut[], string[]] = [[], [...chosen.leftOut], []];

  /** The table, or the reason why it cannot be read. */
  async function survey(table: ChosenTable): Promise<Table | string> {
    const name = displayName(table);
    const layout = await readLayout(client, table);
    if (layout.obstacle) return layout.obstacle;
    if (table.excludedPart) {
      progress?.(
        `${name} includes the rows of ${table.excludedPart}, which is excluded, so none of its columns is read.`,
      );
    } else if (pageShareOf(layout, options) < 1) {
      if (layout.parts.every(({ method }) => method !== 'copy')) sampled.push(name);
      else {
        progress?.(
          `${name} is over ${readMegabytes} MB but must be read whole, since planning a query on it could run another ` +
            "role's function. To sample it, train as the owner of the functions in its indexes and statistics.",
        );
      }
    }
    return { ...(await surveyTable(client, table, layout, options)), state: states.get(table.oid) };
  }

  for (const table of chosen.tables) {
    const { oid, schema, name } = table;
    options.onTable?.(table);
    const found =
      avoided?.get(displayName(table)) ??
      unchanged?.get(oid) ??
      (await survey(table).catch((error: unknown) => {
        if (!(error instanceof pg.DatabaseError)) throw error;
        if (sqlState(error).startsWith(INSUFFICIENT_RESOURCES)) throw cannotRead(displayName(table), error);
        return error.message;
      }));
    if (typeof found === 'string') leftOut.push({ oid, schema, name, reason: found });
    else tables.push(found);
  }
  const { database, searchPath, timeZone } = chosen;
  const schema = { database, searchPath, timeZone, tables, joins: usableForeignKeys(chosen, tables) };
  return { schema, leftOut, sampled };
}

export function describeLeftOut(table: LeftOut): string {
  return `Leaving out ${displayName(table)}: ${table.reason}.`;
}

export function readStates(client: pg.Client, { tables }: ChosenTables): Promise<Map<number, TableState>> {
  const oids = tables.map(({ oid }) => oid);
  return inSafeTransaction(client, CATALOG, (inside) => readTableStates(inside, oids));
}

export interface SchemaOptions extends Choice {
  /** Told of each table that is left out, and why. */
  readonly progress?: (message: string) => void;
}

/** For measurements: every table's rows are counted, however large it is. The joins are those of the foreign keys. */
export async function readSchema(client: pg.Client, options: SchemaOptions = {}): Promise<Schema> {
  const chosen = await readChosenTables(client, options);
  const states = await readStates(client, chosen);
  const { schema, leftOut } = await surveyTables(client, chosen, { ...options, states, readMegabytes: Infinity });
  for (const table of leftOut) options.progress?.(describeLeftOut(table));
  return schema;
}
