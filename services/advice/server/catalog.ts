/** Tables, as far as causes, fixes and rewrites need to know them. */
import { quoteName } from '../../query/schema.js';
import type { ServerFacts } from './facts.js';
import type { Sandbox } from './sandbox.js';

export interface Column {
  readonly name: string;
  /** Without its length or precision, so that a cast to it cuts nothing. */
  readonly type: string;
  readonly notNull: boolean;
  /** -1 for the default. */
  readonly target: number;
  readonly options: readonly string[] | null;
  /** As in pg_stats. Null if the column was never analyzed, or its statistics are hidden from this role. */
  readonly distinct: number | null;
  readonly width: number | null;
}

export interface Index {
  readonly name: string;
  /** Null for an expression. */
  readonly columns: readonly (string | null)[];
  readonly method: string;
  readonly isUnique: boolean;
  readonly isPartial: boolean;
}

export interface Table {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  /** pg_class.relkind. */
  readonly kind: string;
  readonly owner: string;
  readonly isOwned: boolean;
  readonly mayCreateInSchema: boolean;
  readonly hasChildren: boolean;
  /** The table at the top of its partition tree, or itself. */
  readonly root: number;
  /** As of the last ANALYZE or VACUUM. */
  readonly rows: number;
  readonly pages: number;
  readonly changedRows: number;
  readonly autovacuumOff: boolean;
  readonly columns: readonly Column[];
  readonly indexes: readonly Index[];
  readonly partitionKey: readonly string[];
}

const TABLE = `
  SELECT c.oid, n.nspname::text AS schema, c.relname::text AS name, c.relkind::text AS kind,
    pg_get_userbyid(c.relowner)::text AS owner, pg_has_role(c.relowner, 'USAGE') AS "isOwned",
    has_schema_privilege(n.oid, 'CREATE') AS "mayCreateInSchema", c.relhassubclass AS "hasChildren",
    coalesce(pg_partition_root(c.oid)::oid, c.oid) AS root, greatest(c.reltuples, 0)::float8 AS rows,
    coalesce(pg_relation_size(c.oid), 0)::float8 / current_setting('block_size')::int AS pages,
    pg_stat_get_mod_since_analyze(c.oid)::float8 AS "changedRows",
    EXISTS (SELECT FROM pg_options_to_table(c.reloptions) WHERE CASE option_name WHEN 'autovacuum_enabled'
      THEN NOT option_value::bool END) AS "autovacuumOff",
    (SELECT coalesce(json_agg(json_build_object('name', a.attname, 'type', format_type(a.atttypid, -1),
        'notNull', a.attnotnull, 'target', coalesce(a.attstattarget, -1), 'options', a.attoptions,
        'distinct', s.n_distinct, 'width', s.avg_width) ORDER BY a.attnum), '[]')
      FROM pg_attribute a LEFT JOIN (SELECT * FROM pg_stats WHERE schemaname = n.nspname AND tablename = c.relname
        AND inherited = (c.relkind = 'p')) s ON s.attname = a.attname
      WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) AS columns,
    (SELECT coalesce(json_agg(json_build_object('name', ic.relname, 'isUnique', i.indisunique AND i.indimmediate,
        'method', (SELECT amname FROM pg_am WHERE oid = ic.relam), 'isPartial', i.indpred IS NOT NULL, 'columns', ARRAY(
          SELECT a.attname FROM unnest(i.indkey) WITH ORDINALITY k (number, place)
          LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = k.number
          WHERE k.place <= i.indnkeyatts ORDER BY k.place)) ORDER BY i.indisprimary DESC, ic.relname), '[]')
      FROM pg_index i JOIN pg_class ic ON ic.oid = i.indexrelid WHERE i.indrelid = c.oid AND i.indisvalid) AS indexes,
    ARRAY(SELECT a.attname::text FROM pg_partitioned_table p JOIN pg_attribute a
      ON a.attrelid = p.partrelid AND a.attnum = ANY (p.partattrs) WHERE p.partrelid = c.oid) AS "partitionKey"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relname = $1 AND n.nspname = ANY ($2::name[])
  ORDER BY array_position($2::name[], n.nspname) LIMIT 1`;

export class Catalog {
  private readonly tables = new Map<string, Table | undefined>();

  constructor(
    private readonly sandbox: Sandbox,
    private readonly facts: ServerFacts,
  ) {}

  /** A name without a schema is found as the role's own session would find it. */
  async load(name: string, schema?: string): Promise<Table | undefined> {
    const key = JSON.stringify([name, schema]);
    if (!this.tables.has(key)) {
      const [table] = await this.sandbox.catalog<Table>(TABLE, [name, schema ? [schema] : this.facts.schemas]);
      this.tables.set(key, table);
    }
    return this.tables.get(key);
  }

  /** The table at the top of a partition's tree, whose statistics are those that a join uses. */
  async rootOf(table: Table): Promise<Table> {
    if (table.root === table.oid) return table;
    const sql =
      'SELECT relname::text AS name, nspname::text AS schema FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1';
    const [root] = await this.sandbox.catalog<Table>(sql, [table.root]);
    return (root && (await this.load(root.name, root.schema))) ?? table;
  }

  /** A table that `load` has fetched under the same spelling. */
  find(name: string, schema?: string): Table | undefined {
    return this.tables.get(JSON.stringify([name, schema]));
  }
}

export function tableSql({ schema, name }: Pick<Table, 'schema' | 'name'>): string {
  return `${quoteName(schema)}.${quoteName(name)}`;
}

export function columnOf(table: Table, name: string): Column | undefined {
  return table.columns.find((column) => column.name === name);
}

/** A table, a partitioned table or a materialized view: what has statistics and indexes of its own. */
export function isStored(table: Table): boolean {
  return 'rpm'.includes(table.kind);
}

/** The sets of columns in which no two rows agree. An inheritance parent has none, as its indexes miss its children. */
export function uniqueKeys(table: Table): string[][] {
  if (table.hasChildren && table.kind !== 'p') return [];
  return table.indexes.flatMap(({ isUnique, isPartial, columns }) =>
    isUnique && !isPartial && columns.every((name) => name !== null) ? [[...columns]] : [],
  );
}

/** Columns that tell every row from every other. */
export function rowKey(table: Table): string[] | undefined {
  const key = uniqueKeys(table).find((names) => names.every((name) => columnOf(table, name)?.notNull));
  return key ?? (table.kind === 'r' && !table.hasChildren ? ['ctid'] : undefined);
}
