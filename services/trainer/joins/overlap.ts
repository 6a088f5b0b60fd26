/** Asks the database whether one key's values occur in another's. */
import pg from 'pg';
import type { Key, Schema } from '../../query/schema.js';
import { keyId, qualifiedName, quoteName } from '../../query/schema.js';
import { attempt } from '../database/connection.js';

const PROBED_VALUES = 100;
const ROWS_DRAWN_FROM = 20_000;
/** Keeps the search short in a schema of thousands of tables. */
const MOST_PROBES = 10_000;

export class Overlap {
  private readonly samples = new Map<string, string[][]>();
  private readonly largest = new Map<string, number>();
  private probes = 0;

  constructor(
    private readonly client: pg.Client,
    private readonly schema: Schema,
  ) {}

  private async rowsOf(text: string): Promise<string[][]> {
    const result = await attempt(this.client, () => this.client.query<string[]>({ text, rowMode: 'array' }));
    return result instanceof Error ? [] : result.rows;
  }

  /** Distinct values, spread over the table and the same on every run. */
  async sample(key: Key): Promise<string[][]> {
    const table = this.schema.tables[key.table];
    const names = key.columns.map(quoteName);
    const percent = Math.min(100, (100 * ROWS_DRAWN_FROM) / Math.max(table.rows, 1));
    const values =
      this.samples.get(keyId(key)) ??
      (await this.rowsOf(
        `SELECT ${names.map((name) => `${name}::text`)} FROM (
           SELECT DISTINCT ${names} FROM ${qualifiedName(table)} TABLESAMPLE SYSTEM (${percent}) REPEATABLE (1)
           WHERE (${names}) IS NOT NULL) drawn
         ORDER BY md5(ROW(${names})::text) LIMIT ${PROBED_VALUES}`,
      ));
    this.samples.set(keyId(key), values);
    return values;
  }

  /** The share of `key`'s values that `target` also has. */
  async share(key: Key, target: Key): Promise<number> {
    const values = ++this.probes > MOST_PROBES ? [] : await this.sample(key);
    if (values.length === 0) return 0;
    const names = target.columns.map(quoteName);
    const table = qualifiedName(this.schema.tables[target.table]);
    const tuples = values.map((tuple) => `(${tuple.map((value) => pg.escapeLiteral(value))})`);
    const [found] = await this.rowsOf(
      `SELECT count(*) FROM (SELECT DISTINCT ${names} FROM ${table} WHERE (${names}) IN (${tuples})) found`,
    );
    return Number(found?.[0] ?? 0) / values.length;
  }

  /** The largest value of an indexed integer column. */
  async maximum(key: Key): Promise<number> {
    if (!this.largest.has(keyId(key))) {
      const table = qualifiedName(this.schema.tables[key.table]);
      const [found] = await this.rowsOf(`SELECT max(${quoteName(key.columns[0])}) FROM ${table}`);
      this.largest.set(keyId(key), Number(found?.[0] ?? 0));
    }
    return this.largest.get(keyId(key)) as number;
  }
}
