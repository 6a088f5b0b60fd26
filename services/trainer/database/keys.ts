/** Indexes and foreign keys, by column name. */
import type pg from 'pg';
import type { KnownJoin, Table } from '../../query/schema.js';

export interface CatalogIndex {
  readonly relation: number;
  readonly columns: string[];
  readonly isUnique: boolean;
}

function namesOf(relation: string, numbers: string): string {
  return `ARRAY(SELECT attname::text FROM unnest(${numbers}) WITH ORDINALITY k (number, position)
    JOIN pg_attribute ON attrelid = ${relation} AND attnum = number ORDER BY position)`;
}

/** Indexes on plain columns. One that is partial, or that inheritance children escape, is not unique. */
export async function readIndexes(client: pg.Client, relations: readonly number[]): Promise<CatalogIndex[]> {
  const { rows } = await client.query<CatalogIndex>(
    `SELECT indrelid AS relation, ${namesOf('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')} AS columns,
       indisunique AND indpred IS NULL AND NOT (relkind = 'r' AND relhassubclass) AS "isUnique"
     FROM pg_index JOIN pg_class c ON c.oid = indrelid
     WHERE indrelid = ANY ($1) AND indisvalid AND indexprs IS NULL ORDER BY indrelid, indisprimary DESC, 2`,
    [relations],
  );
  return rows;
}

export async function readForeignKeys(client: pg.Client, tables: readonly Pick<Table, 'oid'>[]): Promise<KnownJoin[]> {
  const oids = tables.map((table) => table.oid);
  const { rows } = await client.query<{ from: number; to: number; fromColumns: string[]; toColumns: string[] }>(
    `SELECT conrelid AS "from", confrelid AS "to",
       ${namesOf('conrelid', 'conkey')} AS "fromColumns", ${namesOf('confrelid', 'confkey')} AS "toColumns"
     FROM pg_constraint WHERE contype = 'f' AND conrelid = ANY ($1) AND confrelid = ANY ($1) ORDER BY conrelid, conname`,
    [oids],
  );
  return rows.map((key) => ({
    left: { table: oids.indexOf(key.from), columns: key.fromColumns },
    right: { table: oids.indexOf(key.to), columns: key.toColumns },
    source: 'foreign key',
  }));
}
