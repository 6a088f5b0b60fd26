import type { Random } from '../../services/support/random.js';

const fill = (name: string, rows: number) => `
  INSERT INTO ${name} SELECT i % ${rows - 2}, nullif((random() * 5)::int, 3), nullif((random() * 6)::int, 5),
    (ARRAY['a', 'A', 'b', 'c', '7', '12', NULL])[1 + (random() * 6)::int],
    (ARRAY[1.0, 1.00, 2, 2.5, 'NaN', NULL]::numeric[])[1 + (random() * 5)::int],
    (ARRAY['0', '-0', '1', '2.5', NULL]::float8[])[1 + (random() * 4)::int],
    date '2020-01-01' + nullif((random() * 5)::int, 2) FROM generate_series(1, ${rows}) i;`;

/** Small tables with NULLs, repeated rows, and values that are equal but print differently. */
export const REWRITE_SQL = `
  SELECT setseed(0.3);
  CREATE TABLE plain (id integer, k integer, n bigint, s varchar(5), m numeric, f float8, d date);
  CREATE TABLE indexed (LIKE plain);
  CREATE TABLE huge (LIKE plain);
  CREATE TABLE guarded (LIKE plain);
  CREATE TABLE target (LIKE plain);
  CREATE TABLE split (LIKE plain) PARTITION BY LIST (k);
  CREATE TABLE split_1 PARTITION OF split FOR VALUES IN (0, 1, NULL);
  CREATE TABLE split_2 PARTITION OF split DEFAULT;
  ${fill('plain', 9)} ${fill('indexed', 20)} ${fill('huge', 14)} ${fill('guarded', 12)} ${fill('split', 12)}
  ${fill('target', 12)}
  INSERT INTO plain SELECT * FROM plain WHERE id < 2;
  CREATE INDEX ON indexed (k, n, id); CREATE INDEX ON indexed (s DESC, m); CREATE INDEX ON indexed (d, f DESC);
  CREATE INDEX ON split (k, n);
  ANALYZE;
  -- The planner hashes no subquery that it believes to be this large.
  UPDATE pg_class SET reltuples = 1e7 WHERE relname = 'huge';
  CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM indexed WHERE id % 3 > 0;
  CREATE VIEW joined AS SELECT a.id, a.k, b.n, b.s, a.m, coalesce(b.f, 1) AS f, a.d FROM plain a LEFT JOIN split b USING (id);
  ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
  CREATE POLICY shared ON guarded USING (k = 1 OR id > (SELECT min(n) FROM plain WHERE plain.k = guarded.k));
  CREATE ROLE reader;
  GRANT ALL ON ALL TABLES IN SCHEMA public TO reader`;

export type Rewrite = 'cached_subquery' | 'split_or' | 'implied_bound' | 'hashed_not_in';

const TABLES = ['plain', 'indexed', 'indexed', 'split', 'guarded', 'barrier', 'joined'];
const COLUMNS = ['id', 'k', 'n', 's', 'm', 'f', 'd'];
const NUMBERS = ['id', 'k', 'n', 'm', 'f'];
const CONSTANTS: Record<string, string[]> = {
  s: ["'a'", "'A'", "'b'", "'7'"],
  m: ['1.0', '1.00', '2.5', "'NaN'"],
  f: ['0', "'-0'", '1'],
  d: ["'2020-01-02'", "date '2020-01-04'", "timestamp '2020-01-02 12:00'"],
};

/** Statements over REWRITE_SQL's tables that have the shape of one rewrite, and often of others. They may use $1 to $3. */
export class StatementMaker {
  private count = 0;
  private tables = TABLES;

  constructor(
    private readonly random: Random,
    private readonly rewrite: Rewrite,
  ) {}

  private choose(...options: (() => string)[]) {
    return this.random.pick(options)();
  }

  private alias() {
    return `t${this.count++}`;
  }

  /** A value to compare the column with: a constant, a parameter, or a column of one of `others`. */
  private value(column: string, others: string[] = []) {
    if (others.length > 0 && this.random.below(3) === 0) return `${this.random.pick(others)}.${column}`;
    if (this.random.below(25) === 0) return 'NULL';
    return this.random.pick(CONSTANTS[column] ?? ['0', '1', '2', '4', '$1', '$2', '$3']);
  }

  private link(left: string, right: string) {
    const column = this.random.pick(COLUMNS);
    return `${left}.${column} = ${right}.${NUMBERS.includes(column) ? this.random.pick([column, ...NUMBERS]) : column}`;
  }

  private filter(tables: string[]): string {
    const t = this.random.pick(tables);
    const column = this.random.pick(COLUMNS);
    return this.choose(
      () => `${t}.${column} = ${this.value(column)}`,
      () => `${t}.${column} ${this.random.pick(['<', '>=', '<>'])} ${this.value(column, tables)}`,
      () => `${t}.${column} IS ${this.random.pick(['NULL', 'NOT NULL'])}`,
      () => this.random.pick([`${t}.k IN (0, $1)`, `lower(${t}.s) = 'a'`, `${t}.s LIKE '1%'`, `${t}.m::text = '1.0'`]),
      () => this.link(t, this.random.pick(tables)),
      () => `(${this.filter(tables)} AND NOT ${this.filter(tables)})`,
    );
  }

  /** A condition that fails on some rows unless what comes before it is tested first. */
  private risk(t: string) {
    return this.random.pick([`(${t}.s < '9' AND ${t}.s::int > 8)`, `(${t}.k = 0 OR 6 / ${t}.k > 2)`]);
  }

  private or(tables: string[], depth: number) {
    const t = () => this.random.pick(tables);
    const simple = () =>
      this.choose(
        () => `${t()}.k = ${this.value('k')}`,
        () => this.filter([t()]),
      );
    const several = (length: number) => `(${Array.from({ length }, simple).join(' OR ')})`;
    if (this.random.below(6) === 0)
      return this.choose(
        () => several(18),
        () => `(${several(2)} AND ${several(3)})`,
      );
    const arm = () => {
      const draw = this.random.below(16);
      if (draw === 0) return this.risk(this.random.pick(tables));
      return draw < 3 && depth > 0 ? this.correlated(tables, depth - 1) : this.filter(tables);
    };
    return `(${Array.from({ length: 2 + this.random.below(2) }, arm).join(' OR ')})`;
  }

  private cursor(tables: string[]) {
    const [t, ...others] = this.random.shuffled(tables);
    const columns = this.random.pick([
      ['k', 'n', 'id'],
      ['s', 'm'],
      ['d', 'f'],
      this.random.shuffled(COLUMNS).slice(0, 3),
    ]);
    const sides = this.random.pick([['>', '>='], ['<', '<='], ['>'], ['<'], ['>', '<']]);
    const from = ([column, ...rest]: string[]): string => {
      const key = column === 's' && this.random.below(5) === 0 ? `${t}.s COLLATE "POSIX"` : `${t}.${column}`;
      const value = this.value(column, others);
      const side = this.random.pick(sides);
      const turned = side.replace(/[<>]/, (sign) => (sign === '<' ? '>' : '<'));
      const past = this.random.pick([`${key} ${side} ${value}`, `${value} ${turned} ${key}`]);
      if (rest.length === 0) return past;
      const tie = `${key} ${this.random.pick(['=', '=', side])} ${this.random.pick([value, value, this.value(column)])}`;
      return `(${this.random.shuffled([past, `${tie} AND ${from(rest)}`]).join(' OR ')})`;
    };
    return from(columns);
  }

  /** The FROM and WHERE of a subquery. */
  private inner(t: string, table: string, outer: string[], depth: number) {
    const conditions = outer.length > 0 ? [this.random.pick([this.link(t, outer[0]), this.filter([t, ...outer])])] : [];
    if (outer.length > 0 && this.random.below(2) === 0) conditions[0] = this.link(t, this.random.pick(outer));
    if (this.random.below(2) === 0) conditions.push(this.filter([t]));
    if (depth > 0 && this.random.below(2) === 0) conditions.push(this.any([t, ...outer], depth - 1, outer));
    return `FROM ${table} ${t} WHERE ${conditions.join(' AND ') || 'true'}`;
  }

  private correlated(tables: string[], depth: number): string {
    const [t, o] = [this.alias(), this.random.pick(tables)];
    const body = this.inner(t, this.random.pick(this.tables), [o, ...tables], depth);
    return this.choose(
      () => `${o}.n > (SELECT avg(${t}.k) ${body})`,
      () => `(SELECT concat(${o}.m, ${o}.f, count(*)) ${body}) ~ '00|-'`,
      () => `(SELECT ${t}.id ${body} ORDER BY 1 LIMIT 1) < ${o}.id`,
      () => `EXISTS (SELECT ${body} ${this.random.pick(['OFFSET 0', 'LIMIT 1'])})`,
      () => `${o}.id ${this.random.pick(['IN', 'NOT IN', '> ALL', '< ANY'])} (SELECT ${t}.id ${body})`,
      () => `(${o}.k, ${o}.n) < (SELECT min(${t}.k), max(${t}.n) ${body})`,
      () => `cardinality(ARRAY(SELECT ${t}.s ${body})) > 1`,
      () => `(WITH c AS MATERIALIZED (SELECT ${t}.* ${body}) SELECT count(DISTINCT k) FROM c) > 1`,
    );
  }

  /** `outer` is further out than `tables`, so the subquery stays uncorrelated at its own level. */
  private notIn(tables: string[], depth: number, outer: string[]) {
    const [t, o] = [this.alias(), this.random.pick(tables)];
    const columns = this.random.shuffled(COLUMNS).slice(0, this.random.pick([1, 1, 2, 3]));
    const left = columns.map((column) => `${o}.${column}`);
    const right = columns.map((c) => `${t}.${NUMBERS.includes(c) ? this.random.pick([c, ...NUMBERS]) : c}`);
    if (columns[0] === 'k' && this.random.below(2) === 0) left[0] += ' + 1';
    const operator = this.random.pick(['NOT IN', 'NOT IN', '<> ALL', 'IN']);
    const test = `(${left}) ${operator} (SELECT ${right} ${this.inner(t, 'huge', outer, depth)})`;
    return operator === 'IN' ? `(${test}) IS NOT TRUE` : this.random.pick([test, test, `(${test}) IS NULL`]);
  }

  private condition(rewrite: Rewrite, tables: string[], depth: number, outer: string[] = []): string {
    if (rewrite === 'cached_subquery') return this.correlated(tables, depth);
    if (rewrite === 'hashed_not_in') return this.notIn(tables, depth, outer);
    return rewrite === 'split_or' ? this.or(tables, depth) : this.cursor(tables);
  }

  private any(tables: string[], depth: number, outer: string[] = []) {
    const others: Rewrite[] = ['cached_subquery', 'split_or', 'implied_bound', 'hashed_not_in'];
    return this.condition(this.random.pick([this.rewrite, ...others]), tables, depth, outer);
  }

  private source(depth: number, earlier: string[]) {
    if (depth === 0 || this.random.below(earlier.length > 0 ? 2 : 5) > 0) return this.random.pick(this.tables);
    const { tables, fromWhere } = this.block(depth - 1, earlier);
    const columns = COLUMNS.map((column) => `${this.random.pick(tables)}.${column}`);
    return `${earlier.length > 0 ? 'LATERAL ' : ''}(SELECT ${columns} ${fromWhere} ${this.random.pick(['', 'OFFSET 0', 'ORDER BY 1'])})`;
  }

  private block(depth: number, outer: string[] = []) {
    const tables = [this.alias()];
    let from = `${this.source(depth, [])} ${tables[0]}`;
    for (let joins = this.random.pick([0, 1, 1, 1, 2]); joins > 0; joins--) {
      const [t, kind] = [this.alias(), this.random.pick(['', '', 'LEFT', 'LEFT', 'RIGHT', 'FULL'])];
      const source = this.source(depth, kind === '' || kind === 'LEFT' ? tables.slice(0, this.random.below(2)) : []);
      const extra = kind !== 'FULL' && this.random.below(4) === 0 ? ` AND ${this.any([t, ...tables], 0)}` : '';
      from += ` ${kind} JOIN ${source} ${t} ON ${this.link(t, this.random.pick(tables))}${extra}`;
      tables.push(t);
    }
    const conditions = [this.condition(this.rewrite, tables, depth)];
    if (outer.length > 0) conditions.push(this.link(tables[0], outer[0]));
    if (this.random.below(5) === 0) conditions.push(this.any(tables, depth));
    return { tables, fromWhere: `FROM ${from} WHERE ${conditions.join(' AND ')}` };
  }

  private select() {
    const { tables, fromWhere } = this.block(1);
    const [a, b] = [this.random.pick(tables), this.random.pick(tables)];
    const all = tables.flatMap((t) => COLUMNS.map((column) => `${t}.${column}`));
    const limit = this.random.pick(['5', '3 OFFSET 2', '$2 OFFSET $1', '$3 OFFSET 1', '9223372036854775807 OFFSET 1']);
    return this.choose(
      () => `SELECT ${all} ${fromWhere}`,
      () => `SELECT ${a}::text, ${this.any(tables, 1)} ${fromWhere}`,
      () => `SELECT count(*) ${fromWhere}`,
      () => `SELECT id, EXISTS (SELECT ${fromWhere} AND ${a}.n + ${b}.k > o.id OFFSET 0) FROM plain o`,
      () => `SELECT ${a}.k + 1, sum(${b}.n) ${fromWhere} GROUP BY 1 HAVING count(${b}.s) > 0`,
      () => `SELECT ${a}.k, ${b}.s, grouping(${a}.k), count(*) ${fromWhere} GROUP BY ROLLUP (${a}.k, ${b}.s)`,
      () => `SELECT ${a}.k, (SELECT count(*) + max(${b}.n) FROM plain WHERE k = ${a}.k) ${fromWhere} GROUP BY ${a}.k`,
      () => `SELECT DISTINCT ${a}.k, rank() OVER (PARTITION BY ${b}.s ORDER BY ${a}.d) ${fromWhere}`,
      () => `SELECT ${a}.k, ${b}.n + 1 ${fromWhere} ORDER BY 1 DESC, 2 NULLS FIRST, ${a}.s LIMIT ${limit}`,
      () => `SELECT ${a}.m, ${b}.f ${fromWhere} UNION ALL SELECT m, f FROM plain`,
      () => `INSERT INTO target SELECT ${a}.* ${fromWhere} RETURNING *`,
    );
  }

  private write() {
    const where = `WHERE ${this.link('w', 'u')} AND ${this.condition(this.rewrite, ['w', 'u'], 1)}`;
    return this.choose(
      () => `DELETE FROM target w USING indexed u ${where} RETURNING w.*`,
      () => `SELECT w.*, u.id FROM target w, indexed u ${where} FOR UPDATE`,
      () => `UPDATE target w SET (k, n) = (SELECT min(k), count(*) FROM target u ${where}) RETURNING *`,
    );
  }

  next() {
    const hasCte = this.random.below(4) === 0;
    const kind = this.random.pick(['', 'MATERIALIZED', 'NOT MATERIALIZED']);
    this.count = 0;
    this.tables = hasCte ? [...TABLES, 'shared', 'shared', 'shared'] : TABLES;
    const body = this.random.below(8) === 0 ? this.write() : this.select();
    return hasCte ? `WITH shared AS ${kind} (SELECT * FROM indexed WHERE id > $1) ${body}` : body;
  }
}
