/** For SQL that is written elsewhere, such as the counts that label queries: checks each table that it names. */
import pg from 'pg';
import type { Schema, Table } from '../../query/schema.js';
import { qualifiedName } from '../../query/schema.js';
import { tableToSql } from '../../query/to-sql.js';
import { RowcastError } from '../../support/errors.js';
import { cannotRead, displayName } from './failures.js';
import type { Part } from './layout.js';
import { lockPart, readLayout } from './layout.js';
import type { ReadSession } from './session.js';
import { CATALOG } from './session.js';

/** An enum's owner can define its cast to text, or an implicit one that a comparison would then use. */
const HAS_ENUM_CAST = `
  WITH RECURSIVE types (oid) AS (
    SELECT unnest($1::oid[]) UNION SELECT typbasetype FROM types JOIN pg_type USING (oid) WHERE typtype = 'd')
  SELECT FROM pg_cast WHERE castmethod = 'f' AND castsource IN (SELECT oid FROM types)`;

/** Training must start again without these tables. */
export class UnsafeTables extends RowcastError {
  static readonly reason =
    "this kind runs queries on it, which could run another role's function. The default kind can read it";

  constructor(readonly tables: readonly Table[]) {
    super(`Cannot query ${tables.map(displayName).join(', ')}: ${UnsafeTables.reason}.`);
  }
}

async function wholeIfSafe(client: pg.Client, table: Table): Promise<Part | undefined> {
  const enums = table.columns.flatMap(({ type, typeOid }) => (type === 'enum' ? typeOid : []));
  if (enums.length > 0 && (await client.query(HAS_ENUM_CAST, [enums])).rows.length > 0) return undefined;
  return (await readLayout(client, table)).whole;
}

export interface GuardedClient {
  readonly client: pg.Client;
  /** Turns an error of the server's that nobody caught into a sentence about the tables of its statement. */
  explain(error: unknown): unknown;
}

export async function guardClient(session: ReadSession, schema: Schema): Promise<GuardedClient> {
  const guarded: { table: Table; part: Part; spellings: string[] }[] = [];
  const unsafe: Table[] = [];
  for (const table of schema.tables) {
    const part = await wholeIfSafe(session.client, table);
    const spellings = [qualifiedName(table), tableToSql(table, 't').slice(0, -1)];
    if (part) guarded.push({ table, part, spellings });
    else unsafe.push(table);
  }
  if (unsafe.length > 0) throw new UnsafeTables(unsafe);

  let subject = CATALOG;
  const client = session.clientWith((text, run) => {
    const named = guarded.filter(({ spellings }) => spellings.some((spelling) => text.includes(spelling)));
    subject = named.map(({ table }) => displayName(table)).join(', ') || CATALOG;
    return session.transaction(subject, async (inside) => {
      for (const { table, part } of named) await lockPart(inside, table, part, table.columns);
      return run(inside);
    });
  });
  const explain = (error: unknown): unknown => (error instanceof pg.DatabaseError ? cannotRead(subject, error) : error);
  return { client, explain };
}
