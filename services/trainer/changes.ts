/** Which tables a refresh must read. It is found from the catalog alone, and loads no training code. */
import type pg from 'pg';
import type { ModelFile } from '../models/model-file.js';
import { describeChange } from '../query/changes.js';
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
import { readTableChanges } from './database/table-state.js';
import type { Recipe } from './recipe.js';
import { readModelIfAny, recipeOf } from './recipe.js';

export interface Change {
  /** As `schema.table`. */
  readonly table: string;
  readonly reason: string;
}

export interface Comparison {
  readonly changes: readonly Change[];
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

/** By OID, why each table's rows must be read again. */
async function changedRows(client: pg.Client, model: ModelFile, recipe: Recipe): Promise<Map<number, string>> {
  const { tables } = model.schema;
  const changes = await inSafeTransaction(client, CATALOG, (inside) =>
    readTableChanges(inside, model.schema, model.trainedAt),
  );
  const oids = tables.map(({ oid }) => oid);
  const isStandby = (await client.query('SELECT pg_is_in_recovery() AS "is"')).rows[0].is;
  const statistics = isStandby && recipe.statistics && (await hashStatistics(client, oids));
  const reasons = new Map<number, string>();
  for (const [i, { oid, state }] of tables.entries()) {
    if (changes[i].stale) reasons.set(oid, describeChange(changes[i]));
    else if (!state) reasons.set(oid, 'the model has no record of its state');
    else if (statistics && statistics[oid] !== recipe.statistics?.[oid]) reasons.set(oid, 'it has new statistics');
  }
  return reasons;
}

/** `client` is a ReadSession's. */
export async function compareWithModel(
  client: pg.Client,
  chosen: ChosenTables,
  model: ModelFile,
  recipe: Recipe,
): Promise<Comparison> {
  const { database, tables } = model.schema;
  const isSameCluster = database.system === chosen.database.system && database.name === chosen.database.name;
  const trained = new Map(isSameCluster ? tables.map((table) => [table.oid, table]) : []);
  const trainedNames = new Set(tables.map(displayName));
  const rowReasons = isSameCluster ? await changedRows(client, model, recipe) : new Map<number, string>();
  // With a join excluded, one that the model lacks may be missing on purpose.
  const newKeys = isSameCluster && !recipe.excludeJoins?.length ? newForeignKeys(chosen, model.schema) : [];
  const withNewKeys = new Set(newKeys.map(({ left }) => tables[left.table].oid));

  const structural: Change[] = [];
  const written: Change[] = [];
  const unchanged = new Map<number, Table>();
  for (const now of chosen.tables) {
    const [table, then, reason] = [displayName(now), trained.get(now.oid), rowReasons.get(now.oid)];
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
  return { changes: [...structural, ...written], unchanged, isSameStructure: structural.length === 0 };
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
export async function findChanges(db: string | undefined, file: string): Promise<readonly Change[]> {
  const model = await readModelIfAny(file);
  return inReadSession(db, { watchLocks: false }, async ({ client }) => {
    const recipe = model && recipeOf(model, file);
    const chosen = await readChosenTables(client, recipe?.choice ?? {});
    if (!model || !recipe) return chosen.tables.map((table) => ({ table: displayName(table), reason: 'new' }));
    checkSameDatabase(chosen, model, file);
    return (await compareWithModel(client, chosen, model, recipe)).changes;
  });
}
