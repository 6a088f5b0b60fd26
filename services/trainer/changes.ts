/** Which tables a refresh must read. It is found from the catalog alone, and loads no training code. */
import type pg from 'pg';
import type { ModelFile } from '../models/model-file.js';
import { describeChange, STALE_SHARE } from '../query/changes.js';
import type { Column, KnownJoin, Schema, Table } from '../query/schema.js';
import { keyId } from '../query/schema.js';
import { DisjointSets } from '../support/disjoint-sets.js';
import { RowcastError } from '../support/errors.js';
import { usableForeignKeys } from './database/catalog.js';
import type { ChosenTable, ChosenTables } from './database/chosen-tables.js';
import { readChosenTables } from './database/chosen-tables.js';
import { displayName } from './database/failures.js';
import { CATALOG, inReadSession, inSafeTransaction } from './database/session.js';
import { hashStatistics } from './database/statistics.js';
import { readStorage, readTableChanges } from './database/table-state.js';
import type { Recipe } from './recipe.js';
import { readModelIfAny, recipeOf } from './recipe.js';

export interface Change {
  /** As `schema.table`. */
  readonly table: string;
  readonly reason: string;
}

/** A table whose rows alone have changed. */
export interface StaleTable {
  readonly oid: number;
  /** The share of its rows that has changed, and about how many those are. */
  readonly share: number;
  readonly rows: number;
  /** It moves with every write that the server counts, and with the table's size. */
  readonly writes: number;
}

export interface Comparison {
  readonly changes: readonly Change[];
  readonly stale: readonly StaleTable[];
  /** By OID: the model's tables that need not be read again. */
  readonly unchanged: ReadonlyMap<number, Table>;
  /** Whether only rows changed, so that the model's joins still stand. */
  readonly isSameStructure: boolean;
}

function structureOf({ schema, name, columns, uniqueKeys }: Table | ChosenTable): string {
  const shape = (
    column: Pick<Column, 'name' | 'number' | 'typeOid'> & { labels?: readonly string[] | null },
  ): unknown => [column.name, column.number, column.typeOid, column.labels ?? null];
  return JSON.stringify([schema, name, columns.map(shape), uniqueKeys]);
}

/** The foreign keys that the model's joins do not imply. */
function newForeignKeys(chosen: ChosenTables, { tables, joins }: Schema): KnownJoin[] {
  const columns = new DisjointSets();
  const pairsOf = ({ left, right }: KnownJoin): string[][] =>
    left.columns.map((_, i) => [left, right].map(({ table, columns }) => keyId({ table, columns: [columns[i]] })));
  for (const [a, b] of joins.flatMap(pairsOf)) columns.join(a, b);
  const isKnown = ([a, b]: string[]): boolean =>
    columns.has(a) && columns.has(b) && columns.find(a) === columns.find(b);
  return usableForeignKeys(chosen, tables).filter((join) => !pairsOf(join).every(isKnown));
}

type RowChange = StaleTable & { readonly reason: string };

/** By OID, the tables whose rows must be read again. */
async function changedRows(client: pg.Client, model: ModelFile, recipe: Recipe): Promise<Map<number, RowChange>> {
  const { tables } = model.schema;
  const changes = await inSafeTransaction(client, CATALOG, (inside) =>
    readTableChanges(inside, model.schema, model.trainedAt),
  );
  const oids = tables.map(({ oid }) => oid);
  const isStandby = (await client.query('SELECT pg_is_in_recovery() AS "is"')).rows[0].is;
  const statistics = isStandby && recipe.statistics && (await hashStatistics(client, oids));
  const found = tables.flatMap(({ oid, state, rows }, i) => {
    const change = (reason: string, share: number) => [{ oid, rows, reason, share: Math.max(share, STALE_SHARE) }];
    if (changes[i].stale) return change(describeChange(changes[i]), changes[i].share);
    if (!state) return change('the model has no record of its state', 1);
    return statistics && statistics[oid] !== recipe.statistics?.[oid] ? change('it has new statistics', 0) : [];
  });
  if (found.length === 0) return new Map();
  const stale = found.map(({ oid }) => oid);
  const storageOf = await inSafeTransaction(client, CATALOG, (inside) => readStorage(inside, stale));
  return new Map(
    found.map((table) => {
      let [size, writes] = [0, 0];
      for (const { tuples, pages, writes: counted } of storageOf.get(table.oid) ?? []) {
        size += tuples;
        writes += counted ? counted.inserted + counted.updated + counted.deleted : pages;
      }
      // Dead rows make a small, busy table look large until it is vacuumed. Updates add no rows.
      const isOnlyUpdated = changes[oids.indexOf(table.oid)].reasons.join() === 'updates';
      const rows = table.share * (isOnlyUpdated ? table.rows : Math.max(table.rows, size));
      return [table.oid, { ...table, rows, writes }];
    }),
  );
}

/** `client` is a ReadSession's. A table in `postponed` counts as unchanged unless its structure has changed. */
export async function compareWithModel(
  client: pg.Client,
  chosen: ChosenTables,
  model: ModelFile,
  recipe: Recipe,
  postponed: readonly number[] = [],
): Promise<Comparison> {
  const { database, tables } = model.schema;
  const isSameCluster = database.system === chosen.database.system && database.name === chosen.database.name;
  const trained = new Map(isSameCluster ? tables.map((table) => [table.oid, table]) : []);
  const trainedNames = new Set(tables.map(displayName));
  const rowChanges = isSameCluster ? await changedRows(client, model, recipe) : new Map<number, RowChange>();
  for (const oid of postponed) rowChanges.delete(oid);
  // With a join excluded, one that the model lacks may be missing on purpose.
  const newKeys = isSameCluster && !recipe.excludeJoins?.length ? newForeignKeys(chosen, model.schema) : [];
  const withNewKeys = new Set(newKeys.map(({ left }) => tables[left.table].oid));

  const structural: Change[] = [];
  const written: Change[] = [];
  const unchanged = new Map<number, Table>();
  for (const now of chosen.tables) {
    const [table, then, reason] = [displayName(now), trained.get(now.oid), rowChanges.get(now.oid)?.reason];
    if (!then) {
      if (isSameCluster && recipe.leftOut?.includes(now.oid)) continue;
      structural.push({ table, reason: trainedNames.has(table) ? 'recreated or restored' : 'new' });
    } else if (structureOf(then) !== structureOf(now)) structural.push({ table, reason: 'renamed or altered' });
    else if (withNewKeys.has(now.oid)) structural.push({ table, reason: 'it has a new foreign key' });
    else if (reason) written.push({ table, reason });
    else unchanged.set(now.oid, then);
  }
  const [oids, names] = [new Set(chosen.tables.map(({ oid }) => oid)), new Set(chosen.tables.map(displayName))];
  for (const table of tables) {
    if ((isSameCluster && oids.has(table.oid)) || names.has(displayName(table))) continue;
    structural.push({ table: displayName(table), reason: 'dropped, or no longer readable' });
  }
  const stale = [...rowChanges.values()].filter(({ oid }) => oids.has(oid));
  return { changes: [...structural, ...written], stale, unchanged, isSameStructure: structural.length === 0 };
}

/** A mistyped --db must not turn one database's model into another's. A restored dump has the same tables. */
export function checkSameDatabase(chosen: ChosenTables, { schema }: ModelFile, path: string): void {
  const present = new Set(chosen.present.map(displayName));
  if (
    chosen.database.name === schema.database.name ||
    schema.tables.every((table) => present.has(displayName(table)))
  ) {
    return;
  }
  throw new RowcastError(
    `${path} is a model of database "${schema.database.name}", not of "${chosen.database.name}". Name another file.`,
  );
}

/** What a refresh of the model in `file` would act on. It reads no rows and waits for no lock. */
export async function compareWithFile(db: string | undefined, file: string): Promise<Omit<Comparison, 'unchanged'>> {
  const model = await readModelIfAny(file);
  return inReadSession(db, { watchLocks: false }, async ({ client }) => {
    const recipe = model && recipeOf(model, file);
    const chosen = await readChosenTables(client, recipe?.choice ?? {});
    if (!model || !recipe) {
      const changes = chosen.tables.map((table) => ({ table: displayName(table), reason: 'new' }));
      return { changes, stale: [], isSameStructure: changes.length === 0 };
    }
    checkSameDatabase(chosen, model, file);
    return compareWithModel(client, chosen, model, recipe);
  });
}

export async function findChanges(db: string | undefined, file: string): Promise<readonly Change[]> {
  return (await compareWithFile(db, file)).changes;
}
