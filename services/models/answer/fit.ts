/** Whether a model still describes the database, tables and columns that a query names. */
import type { ChangeReason, Freshness, Storage } from '../../query/changes.js';
import { freshnessOf } from '../../query/changes.js';
import type { ColumnRef, DeclineReason, Query, TableRef } from '../../query/query.js';
import { mapColumns } from '../../query/query.js';
import type { Schema, Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';
import type { ChangedRows, Training } from './changed-rows.js';
import { changedShare, countChangedRows } from './changed-rows.js';

/** A join moves about as far as its columns' skew, at most. Below this factor, the model's count is still worth having. */
const MOVED_SKEW = 2.5;

/** A query that names no database, as one made from SQL text, is taken to mean the model's. */
export function isSameDatabase({ database: trained }: Schema, { database: asked }: Query): boolean {
  if (!asked) return true;
  return asked.name === trained.name && (!asked.system || !trained.system || asked.system === trained.system);
}

export interface FittedTable {
  /** The index in the schema. */
  readonly index: number;
  /** Without the columns that were dropped or retyped since training. */
  readonly table: Table;
  /** The size now over the size at training. */
  readonly growth: number;
  readonly change: ChangedRows;
  /** The join columns whose values are distributed differently than at training. */
  readonly movedKeys: readonly string[];
  readonly hasChangedColumn: boolean;
}

/** Why the model must leave a whole table to PostgreSQL. */
export type Misfit = Extract<DeclineReason, 'unknown_table' | 'recreated_table' | 'empty_at_training'>;

export class TableFinder {
  private readonly byName = new Map<string, number[]>();
  private readonly byOid = new Map<number | undefined, number>();
  private readonly training: Training;

  /** `trainedAt` is ISO 8601. It dates the tables for which training recorded no state. */
  constructor(
    readonly schema: Schema,
    trainedAt?: string,
  ) {
    this.training = { trainedAt: trainedAt ? Date.parse(trainedAt) : 0, hasTable: (oid) => this.byOid.has(oid) };
    for (const [index, { name, oid }] of schema.tables.entries()) {
      this.byName.set(name, [...(this.byName.get(name) ?? []), index]);
      this.byOid.set(oid, index);
    }
  }

  /** The index in the schema, or -1. A renamed table is found by its OID. */
  find(ref: TableRef): number {
    const named = this.byName.get(ref.name)?.find((index) => this.schema.tables[index].schema === ref.schema);
    if (named !== undefined && this.schema.tables[named].oid === ref.oid) return named;
    return this.byOid.get(ref.oid) ?? named ?? -1;
  }

  /** The query with each renamed column under the name that it had at training. */
  withTrainedNames(query: Query): Query {
    if (!query.tables.some((ref) => this.renamesIn(ref))) return query;
    const renames = query.tables.map((ref) => this.renamesIn(ref));
    const nameOf = (table: number, name: string): string => renames[table]?.get(name) ?? name;
    const rename = ({ table, column }: ColumnRef): ColumnRef => ({ table, column: nameOf(table, column) });
    return {
      ...query,
      tables: query.tables.map((ref, table) => ({
        ...ref,
        columns: ref.columns?.map((column) => ({ ...column, name: nameOf(table, column.name) })),
        filters: ref.filters.map((filter) => ({
          ...filter,
          predicate: mapColumns(filter.predicate, (name) => nameOf(table, name)),
        })),
      })),
      joins: query.joins.map((join) => ({ ...join, left: rename(join.left), right: rename(join.right) })),
    };
  }

  /** PostgreSQL never reuses a column's number within a table, so the number identifies the column. */
  private renamesIn(ref: TableRef): Map<string, string> | undefined {
    const table: Table | undefined = this.schema.tables[this.byOid.get(ref.oid) ?? -1];
    let renames: Map<string, string> | undefined;
    for (const { name, number } of (table && ref.columns) ?? []) {
      const trainedName = table.columns.find((column) => column.number === number)?.name;
      if (trainedName !== undefined && trainedName !== name) renames = (renames ?? new Map()).set(name, trainedName);
    }
    return renames;
  }

  /** `ref` must have its columns' trained names. */
  fit(ref: TableRef): FittedTable | Misfit {
    const index = this.find(ref);
    if (index < 0) return 'unknown_table';
    const trained = this.schema.tables[index];
    if (ref.oid !== undefined && ref.oid !== trained.oid) return 'recreated_table';
    if (trained.rows === 0 && ref.tuples !== undefined) return 'empty_at_training';

    const change = countChangedRows(trained, ref, this.training);
    const isSameSize = change.rowsNow === change.rowsThen;
    const growth = isSameSize ? 1 : Math.max(change.rowsNow, 1) / (change.rowsThen || trained.rows);
    const retyped = (ref.columns ?? []).filter(({ name, number, typeOid }) => {
      const column = findColumn(trained, name);
      return column && (column.number !== number || column.typeOid !== typeOid);
    });
    const hasChangedColumn = retyped.length > 0;
    const table = hasChangedColumn
      ? { ...trained, columns: trained.columns.filter((column) => !retyped.some(({ name }) => name === column.name)) }
      : trained;
    const movedKeys = change.reasons.length > 0 ? findMovedKeys(trained, ref, growth) : [];
    return { index, table, growth, change, movedKeys, hasChangedColumn };
  }
}

/** A table that grows by new keys loses skew in proportion, and one that shrinks gains it. Neither is a move. */
function findMovedKeys({ state }: Table, { columns = [] }: TableRef, growth: number): string[] {
  const hasMoved = (then: number, now: number): boolean =>
    now * Math.min(1, growth) > then * MOVED_SKEW || now * Math.max(1, growth) < then / MOVED_SKEW;
  return columns
    .filter(({ number, skew }) => skew !== undefined && state?.skew[number] && hasMoved(state.skew[number], skew))
    .map(({ name }) => name);
}

/** A file may hold nothing but deleted rows. */
function isEmpty({ pages, tuples, writes }: Storage): boolean {
  return pages === 0 || (tuples === 0 && writes?.unanalyzed === 0);
}

/** `found` holds the reasons that only a query's own filters and joins can show. */
export function freshnessOfFit(
  fit: FittedTable | Misfit,
  { storage }: TableRef,
  found: readonly ChangeReason[] = [],
): Freshness {
  if (fit === 'empty_at_training' && storage?.every(isEmpty)) return freshnessOf(0, []);
  if (typeof fit === 'string') return freshnessOf(1, [fit]);
  const reasons = new Set([...fit.change.reasons, ...found]);
  if (fit.movedKeys.length > 0) reasons.add('keys_moved');
  if (fit.hasChangedColumn) reasons.add('changed_column');
  return freshnessOf(changedShare(fit.change), [...reasons]);
}
