/** Whether a model still describes the database, tables and columns that a query names. */
import type { DeclineReason, Query, TableRef } from '../../query/query.js';
import type { Schema, Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';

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
}

/** Below this, a change of size is the noise of ANALYZE's sample. */
const SIZE_NOISE = 0.01;

function growthOf(table: Table, tuples: number | undefined): number {
  if (tuples === undefined) return 1;
  const isNear = (size: number): boolean => Math.abs(tuples - size) <= SIZE_NOISE * size;
  return isNear(table.rows) || isNear(table.plannedRows ?? table.rows) ? 1 : Math.max(tuples, 1) / table.rows;
}

export class TableFinder {
  private readonly byName = new Map<string, number[]>();

  constructor(readonly schema: Schema) {
    for (const [index, { name }] of schema.tables.entries()) {
      this.byName.set(name, [...(this.byName.get(name) ?? []), index]);
    }
  }

  find(ref: TableRef): number {
    return this.byName.get(ref.name)?.find((index) => this.schema.tables[index].schema === ref.schema) ?? -1;
  }

  /** Undefined for a table that the model must leave to PostgreSQL. */
  fit(ref: TableRef, decline: (reason: DeclineReason) => void): FittedTable | undefined {
    const index = this.find(ref);
    const table = this.schema.tables[index];
    const misfit = index < 0 ? 'unknown_table' : misfitOf(table, ref);
    if (misfit) {
      decline(misfit);
      return undefined;
    }
    const growth = growthOf(table, ref.tuples);
    const changed = ref.columns?.filter(({ name, number, typeOid }) => {
      const column = findColumn(table, name);
      return column && (column.number !== number || column.typeOid !== typeOid);
    });
    if (!changed?.length) return { index, table, growth };
    decline('changed_column');
    const columns = table.columns.filter((column) => !changed.some(({ name }) => name === column.name));
    return { index, table: { ...table, columns }, growth };
  }
}

function misfitOf(table: Table, ref: TableRef): DeclineReason | undefined {
  if (ref.oid !== undefined && ref.oid !== table.oid) return 'recreated_table';
  return table.rows === 0 && ref.tuples !== undefined ? 'empty_at_training' : undefined;
}
