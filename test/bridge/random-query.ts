import type { Random } from '../../services/support/random.js';

const table = (name: string, rows: number) => `
  INSERT INTO ${name} SELECT i, nullif((random() ^ 2 * 12)::int, 3), nullif((random() * 6)::int, 5),
    nullif(chr(97 + (random() * 4)::int), 'e'), date '2020-01-01' + (random() * 9)::int FROM generate_series(1, ${rows}) i;`;

/** Small enough that the worst plan is quick. */
export const RANDOM_SQL = `
  SELECT setseed(0.1);
  CREATE TABLE plain (id integer PRIMARY KEY, k integer, n bigint, s text, d date);
  CREATE TABLE indexed (LIKE plain INCLUDING ALL);
  CREATE TABLE heap (LIKE plain);
  CREATE TABLE split (LIKE plain) PARTITION BY LIST (k);
  CREATE TABLE split_1 PARTITION OF split FOR VALUES IN (0, 1, NULL);
  CREATE TABLE split_2 PARTITION OF split DEFAULT;
  ${table('plain', 14)} ${table('indexed', 30)} ${table('heap', 9)} ${table('split', 20)}
  CREATE INDEX ON indexed (k, n); CREATE INDEX ON indexed (s); CREATE INDEX ON split (k);
  ANALYZE`;

const TABLES = ['plain', 'indexed', 'heap', 'split'];
const KEYS = ['id', 'k', 'k', 'n'];

/** Statements over RANDOM_SQL's tables. */
export class QueryMaker {
  private count = 0;

  /** With `tablesOnly`, every relation is a table and the statement is one block. */
  constructor(
    private readonly random: Random,
    private readonly tablesOnly = false,
  ) {}

  private choose(...options: (() => string)[]) {
    return this.random.pick(options)();
  }

  private filter(t: string): string {
    const n = this.random.below(7);
    return this.choose(
      () => `${t}.${this.random.pick(KEYS)} ${this.random.pick(['=', '<>', '<', '>='])} ${n}`,
      () => `${t}.k ${this.random.pick(['IN', 'NOT IN'])} (0, 1, ${n})`,
      () => `${t}.s ${this.random.pick(['LIKE', 'NOT ILIKE', '>'])} 'b%'`,
      () => `${t}.n IS ${this.random.pick(['NULL', 'NOT NULL', `DISTINCT FROM ${n}`])}`,
      () => `${t}.d BETWEEN '2020-01-02' AND date '2020-01-04' + ${n}`,
      () => `${t}.k <= ${t}.n`,
      () => `coalesce(${t}.k, 0) % 2 = 0`,
      () => `(${this.filter(t)} OR NOT ${this.filter(t)})`,
    );
  }

  private link(left: string[], right: string[]): string {
    const [a, b] = [this.random.pick(left), this.random.pick(right)];
    const equality = () => `${a}.${this.random.pick(KEYS)} = ${b}.${this.random.pick(KEYS)}`;
    return this.choose(
      equality,
      equality,
      () => `${a}.k = ${b}.k`,
      () => `${a}.k + 1 = ${b}.id`,
      () => `${equality()} AND ${a}.s = ${b}.s`,
      () => `${equality()} AND ${a}.d <= ${b}.d`,
      () => `${equality()} AND ${this.filter(this.random.pick([a, b]))}`,
      () => `${equality()} AND (${this.filter(a)} AND ${this.filter(b)} OR ${this.filter(a)} AND ${this.filter(b)})`,
    );
  }

  private relation(): string {
    const name = () => this.random.pick(TABLES);
    if (this.tablesOnly || this.random.below(4) > 0) return name();
    return this.choose(
      () => `(SELECT * FROM ${name()} x WHERE ${this.filter('x')})`,
      () => `(SELECT id, coalesce(k, 1) AS k, n, s, d FROM ${name()})`,
      () => `(SELECT DISTINCT ON (k) * FROM ${name()} x WHERE ${this.filter('x')} ORDER BY k, id)`,
      () => `(TABLE ${name()} UNION ALL TABLE ${name()})`,
      () => `(WITH w AS MATERIALIZED (SELECT * FROM ${name()} x WHERE ${this.filter('x')}) TABLE w)`,
    );
  }

  private tree(size: number): { sql: string; aliases: string[] } {
    if (size === 1) {
      const alias = `t${this.count++}`;
      return { sql: `${this.relation()} ${alias}`, aliases: [alias] };
    }
    const leftSize = 1 + this.random.below(size - 1);
    const [left, right] = [this.tree(leftSize), this.tree(size - leftSize)];
    const kind = this.random.pick(['', '', '', 'LEFT', 'LEFT', 'RIGHT', 'FULL']);
    const sql = `(${left.sql} ${kind} JOIN ${right.sql} ON ${this.link(left.aliases, right.aliases)})`;
    return { sql, aliases: [...left.aliases, ...right.aliases] };
  }

  private subquery(outer: string[]): string {
    const { sql, aliases } = this.tree(1 + this.random.below(2));
    const correlated = `FROM ${sql} WHERE ${this.link([this.random.pick(outer)], aliases)}`;
    const merged = [() => `EXISTS (SELECT ${correlated})`, () => `NOT EXISTS (SELECT ${correlated})`];
    const apart = [() => `(SELECT count(*) ${correlated}) < 3`, () => "current_date > '2000-01-01'"];
    return this.choose(...merged, ...(this.tablesOnly ? [] : apart));
  }

  /** `ids` names one row of the result. */
  next() {
    this.count = 0;
    const { sql, aliases } = this.tree(1 + this.random.below(4));
    const clauses = Array.from({ length: this.random.below(3) }, () => this.filter(this.random.pick(aliases)));
    if (/LEFT|RIGHT/.test(sql) && this.random.below(3) === 0) clauses.push(`${this.random.pick(aliases)}.id IS NULL`);
    if (this.random.below(3) === 0) clauses.push(this.subquery(aliases));
    return {
      fromWhere: `FROM ${sql} WHERE ${clauses.join(' AND ') || 'true'}`,
      ids: aliases.map((alias) => `${alias}.id`),
    };
  }
}
