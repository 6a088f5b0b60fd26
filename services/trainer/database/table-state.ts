/** Reads from the catalog the evidence of change that the extension sends from the planner. No table is read. */
import type pg from 'pg';
import { freshnessOfFit, TableFinder } from '../../models/answer/fit.js';
import type { Freshness, Storage, TableChange, TableState } from '../../query/changes.js';
import { freshnessOf } from '../../query/changes.js';
import type { TableRef } from '../../query/query.js';
import type { Schema, Table } from '../../query/schema.js';

/** Rows to a page, for a relation that was never analyzed. Only the partitions' proportions depend on it. */
const ASSUMED_DENSITY = 100;

// pg_relation_size would wait behind an exclusive lock, so for such a relation the catalog's older size serves.
// Only superusers may read the transaction that wrote the statistics. The time of the last ANALYZE stands in for it.
const STORAGE = `
  WITH RECURSIVE tree (root, member) AS (
    SELECT oid, oid FROM pg_catalog.pg_class WHERE oid = ANY ($1::pg_catalog.oid[])
    UNION SELECT root, inhrelid FROM tree JOIN pg_catalog.pg_inherits ON inhparent = member
  ), locked AS MATERIALIZED (
    SELECT relation FROM pg_catalog.pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL
  )
  SELECT root, c.oid, c.relfilenode AS file, c.relpages, c.reltuples::float8,
    CASE WHEN c.oid IN (SELECT relation FROM locked) THEN c.relpages
      ELSE pg_catalog.pg_relation_size(c.oid) / pg_catalog.current_setting('block_size')::int END::float8 AS pages,
    pg_catalog.current_setting('track_counts')::bool AND NOT pg_catalog.pg_is_in_recovery() AS "isCounted",
    pg_catalog.pg_stat_get_tuples_inserted(c.oid)::float8 AS inserted,
    pg_catalog.pg_stat_get_tuples_updated(c.oid)::float8 AS updated,
    pg_catalog.pg_stat_get_tuples_deleted(c.oid)::float8 AS deleted,
    pg_catalog.pg_stat_get_mod_since_analyze(c.oid)::float8 AS unanalyzed,
    coalesce(1000 * pg_catalog.date_part('epoch', greatest(pg_catalog.pg_stat_get_last_analyze_time(c.oid),
      pg_catalog.pg_stat_get_last_autoanalyze_time(c.oid))), 0) AS "analyzedAt"
  FROM tree JOIN pg_catalog.pg_class c ON c.oid = member
  WHERE c.relkind <> 'p' AND c.relpersistence <> 't' ORDER BY root, c.oid`;

const COLUMNS = `
  SELECT c.oid AS relation, a.attname AS name, a.attnum AS number, a.atttypid AS "typeOid",
    s.null_frac AS "nullShare", s.n_distinct AS "distinct", s.most_common_freqs AS common
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
    LEFT JOIN LATERAL (
      SELECT null_frac, n_distinct, most_common_freqs FROM pg_catalog.pg_stats
      WHERE schemaname = n.nspname AND tablename = c.relname AND attname = a.attname AND inherited = c.relhassubclass
      LIMIT 1
    ) s ON true
  WHERE c.oid = ANY ($1::pg_catalog.oid[]) ORDER BY c.oid, a.attnum`;

interface CatalogColumn {
  readonly relation: number;
  readonly name: string;
  readonly number: number;
  readonly typeOid: number;
  readonly nullShare: number | null;
  readonly distinct: number;
  readonly common: readonly number[] | null;
}

/** The same sum as column_skew() in the extension's describe/table_state.c. */
function skewOf({ nullShare, distinct, common }: CatalogColumn, tuples: number): number | undefined {
  if (nullShare === null || distinct === 0) return undefined;
  const shares = common ?? [];
  const rest = Math.max(0, 1 - nullShare - shares.reduce((sum, share) => sum + share, 0));
  const restValues = Math.max(1, (distinct < 0 ? -distinct * tuples : distinct) - shares.length);
  return Number(shares.reduce((sum, share) => sum + share ** 2, rest ** 2 / restValues).toPrecision(3));
}

export async function readStorage(client: pg.Client, oids: readonly number[]): Promise<Map<number, Storage[]>> {
  // A transaction otherwise keeps the counters that it read first.
  await client.query('SELECT pg_catalog.pg_stat_clear_snapshot()');
  const byTable = new Map<number, Storage[]>();
  for (const row of (await client.query(STORAGE, [oids])).rows) {
    const { oid, file, inserted, updated, deleted, unanalyzed, relpages, reltuples } = row;
    const pages = row.pages ?? 0;
    const density = relpages > 0 && reltuples >= 0 ? reltuples / relpages : ASSUMED_DENSITY;
    const tuples = file === 0 ? Math.max(0, reltuples) : Math.round(pages * density);
    const writes = { inserted, updated, deleted, unanalyzed, analyzedAt: Math.floor(row.analyzedAt) };
    if (!byTable.has(row.root)) byTable.set(row.root, []);
    byTable.get(row.root)?.push({ oid, file, pages, tuples, ...(row.isCounted && { writes }) });
  }
  return byTable;
}

async function readColumns(client: pg.Client, oids: readonly number[]): Promise<Map<number, CatalogColumn[]>> {
  const byTable = new Map<number, CatalogColumn[]>();
  for (const column of (await client.query<CatalogColumn>(COLUMNS, [oids])).rows) {
    if (!byTable.has(column.relation)) byTable.set(column.relation, []);
    byTable.get(column.relation)?.push(column);
  }
  return byTable;
}

const totalTuples = (storage: readonly Storage[]): number => storage.reduce((sum, { tuples }) => sum + tuples, 0);

/** By OID. Call it before the tables' rows are read, so that a write in between counts as a change. */
export async function readTableStates(client: pg.Client, oids: readonly number[]): Promise<Map<number, TableState>> {
  const { rows } = await client.query(
    'SELECT pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) AS xid',
  );
  const xid = Number(BigInt.asUintN(32, BigInt(rows[0].xid)));
  const [storageOf, columnsOf] = [await readStorage(client, oids), await readColumns(client, oids)];
  const stateOf = (oid: number): TableState => {
    const storage = storageOf.get(oid) ?? [];
    const skews = (columnsOf.get(oid) ?? []).map((column) => [column.number, skewOf(column, totalTuples(storage))]);
    return { xid, storage, skew: Object.fromEntries(skews.filter(([, skew]) => skew)) };
  };
  return new Map(oids.map((oid) => [oid, stateOf(oid)]));
}

/** Marks the relations that were analyzed after training, as the planner does by their statistics' transaction. */
function withAnalyzeXids({ state }: Table, storage: readonly Storage[]): Storage[] {
  const trained = new Map(state?.storage.map((then) => [then.oid, then]));
  return storage.map((now) => {
    const then = trained.get(now.oid);
    const isAnalyzed =
      now.writes && then?.writes
        ? now.writes.analyzedAt > then.writes.analyzedAt
        : then && Math.abs(now.tuples / (now.pages || 1) - then.tuples / (then.pages || 1)) > 1 / (then.pages || 1);
    return isAnalyzed ? { ...now, analyzeXid: state?.xid } : now;
  });
}

async function findByName(client: pg.Client, { schema, name }: Table): Promise<boolean> {
  const found = await client.query(
    `SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
     WHERE n.nspname = $1 AND c.relname = $2`,
    [schema, name],
  );
  return found.rows.length > 0;
}

/**
 * What has changed in each of the model's tables, in the schema's order. `trainedAt` is the model's. It matters
 * only for a model that recorded no state.
 */
export async function readTableChanges(client: pg.Client, schema: Schema, trainedAt?: string): Promise<TableChange[]> {
  const oids = schema.tables.map(({ oid }) => oid);
  const [storageOf, columnsOf] = [await readStorage(client, oids), await readColumns(client, oids)];
  const finder = new TableFinder(schema, trainedAt);
  const keys = new Set(
    schema.joins
      .flatMap(({ left, right }) => [left, right])
      .flatMap(({ table, columns }) => columns.map((column) => `${table} ${column}`)),
  );

  const freshnessOfTable = async (table: Table, index: number): Promise<Freshness> => {
    const present = columnsOf.get(table.oid);
    if (!present && !storageOf.has(table.oid)) {
      return freshnessOf(1, [(await findByName(client, table)) ? 'recreated_table' : 'dropped_table']);
    }
    const storage = withAnalyzeXids(table, storageOf.get(table.oid) ?? []);
    const tuples = totalTuples(storage);
    const columns = table.columns.map(({ name, number }) => {
      const now = present?.find((column) => column.number === number);
      const skew = now && keys.has(`${index} ${name}`) ? skewOf(now, tuples) : undefined;
      return { name, number, typeOid: now?.typeOid ?? 0, skew };
    });
    const { oid, name } = table;
    const ref: TableRef = { alias: name, schema: table.schema, name, oid, filters: [], tuples, storage, columns };
    return freshnessOfFit(finder.fit(ref), ref);
  };

  const changes: TableChange[] = [];
  for (const [index, table] of schema.tables.entries()) {
    changes.push({ schema: table.schema, name: table.name, ...(await freshnessOfTable(table, index)) });
  }
  return changes;
}
