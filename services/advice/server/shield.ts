/**
 * ANALYZE and CREATE INDEX overwrite the row and page counts in pg_class in place, so a rollback does not restore them.
 * They overwrite the newest version of the row, though. If the transaction has made a version of its own first, that
 * one takes the counts and dies with the rollback. Resetting a storage option makes such a version, under the lock that
 * ANALYZE takes anyway, which blocks no read and no write.
 */
import type { Table } from './catalog.js';
import { tableSql } from './catalog.js';
import type { Trial } from './sandbox.js';

const NO_CHANGE = 'RESET (log_autovacuum_min_duration)';

const CHILDREN = `
  SELECT c.oid, n.nspname::text AS schema, c.relname::text AS name, c.relkind = 'i' AS "isIndex"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind <> 'I' AND c.oid IN (
    SELECT indexrelid FROM pg_index WHERE indrelid = $1 UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = $1)`;

type Relation = Pick<Table, 'oid' | 'schema' | 'name'>;

/** Covers the table's indexes and partitions too. They are listed under the lock, so that none can be added meanwhile. */
export async function shield(trial: Trial, table: Relation): Promise<void> {
  await trial.change(`ALTER TABLE ONLY ${tableSql(table)} ${NO_CHANGE}`);
  for (const child of await trial.catalog<Relation & { isIndex: boolean }>(CHILDREN, [table.oid])) {
    if (child.isIndex) await trial.change(`ALTER INDEX ${tableSql(child)} ${NO_CHANGE}`);
    else await shield(trial, child);
  }
}
