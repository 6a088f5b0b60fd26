/** A shop with skew and correlations, random histories of writes and DDL on it, and random queries. */
import type pg from 'pg';
import type { Random } from '../../../services/support/random.js';

export const JOINS = [
  'orders.customer_id=customers.id',
  'orders.product_id=products.id',
  'reviews.customer_id=customers.id',
  'visits.customer_id=customers.id',
];

/** The columns that are filtered and changed. Those that end in `_id` are join keys. */
const COLUMNS = {
  customers: ['tier', 'city', 'country', 'age'],
  products: ['category', 'price'],
  orders: ['customer_id', 'product_id', 'status', 'quantity', 'day', 'shipped'],
  reviews: ['customer_id', 'stars', 'day'],
  visits: ['customer_id', 'channel', 'day'],
};
type TableName = keyof typeof COLUMNS;
const TEXT_COLUMNS = ['tier', 'city', 'country', 'category', 'status', 'channel'];
/** Large tables change most often. */
const WRITTEN: TableName[] = ['orders', 'orders', 'orders', 'reviews', 'visits', 'customers', 'products'];
const PARTITION_DAYS = 100;

const SHAPES: TableName[][] = [
  ['orders'],
  ['orders'],
  ['customers'],
  ['visits'],
  ['reviews'],
  ['orders', 'customers'],
  ['orders', 'products'],
  ['reviews', 'customers'],
  ['visits', 'customers'],
  ['orders', 'reviews'],
  ['orders', 'customers', 'products'],
  ['visits', 'reviews', 'customers'],
];

/** Has the session report its writes now. Before PostgreSQL 15 it cannot, but there the planner reads no counters. */
export async function flushCounters(client: pg.Client): Promise<void> {
  await client.query(`DO $$ BEGIN
    IF current_setting('server_version_num')::int >= 150000 THEN PERFORM pg_stat_force_next_flush(); END IF;
  END $$`);
}

export class History {
  /** What has been done, for a failure's message. */
  readonly log: string[] = [];
  private readonly sizes: Record<TableName, number>;
  private readonly renamed = new Map<string, string>();
  /** Rows written to each relation since its last ANALYZE, as autovacuum counts them. */
  private readonly unanalyzed = new Map<string, number>();
  /** Some rows as they were at training, so that queries also ask for values that are gone. */
  private readonly oldRows = new Map<TableName, Record<string, unknown>[]>();
  private firstPartition = 0;
  private partitions = 3;
  private nextId = 10_000_000;

  constructor(
    private readonly client: pg.Client,
    private readonly random: Random,
    orders: number,
  ) {
    this.sizes = { customers: orders / 10, products: 300, orders, reviews: orders / 8, visits: orders / 2 };
  }

  /** Rows `from` to `to`. A different `variant` skews toward other customers, and turns the correlations round. */
  private rowsOf(table: TableName, from: number, to: number, variant = 0, day = '(random() * 299)::int'): string {
    const { customers } = this.sizes;
    const isTop = `(c <= ${customers / 20}) = ${variant % 2 === 0}`;
    const drawn = `FROM (SELECT g, 1 + ((random() ^ 3 * ${customers - 1})::int + ${variant * 37}) % ${customers} AS c,
      ${day} AS d, random() AS r FROM generate_series(${from}, ${to}) g) drawn`;
    return {
      customers: `SELECT g, CASE WHEN ${isTop.replace('c', 'g')} THEN 'gold' WHEN g % 5 = 0 THEN 'silver' ELSE 'basic' END,
        'city ' || g % 40, 'country ' || (g % 40 / 4 + ${variant}) % 10, CASE WHEN r > 0.1 THEN 18 + d / 5 END ${drawn}`,
      products: `SELECT g, 'category ' || (g / 30 + ${variant}) % 10, g % 300 * 3 + d / 30 ${drawn}`,
      orders: `SELECT g, c, 1 + (random() ^ 2 * 299)::int,
        CASE WHEN d % 300 > 285 THEN 'pending' WHEN r < 0.03 THEN 'failed' ELSE 'done' END,
        CASE WHEN ${isTop} THEN 10 ELSE 1 END + (random() * 9)::int, d,
        CASE WHEN d % 300 <= 285 AND r >= 0.03 THEN d + (r * 5)::int END ${drawn}`,
      reviews: `SELECT g, c, CASE WHEN ${isTop} THEN 4 + r::int ELSE 1 + (r * 3)::int END, d ${drawn}`,
      visits: `SELECT g, c, CASE WHEN ${isTop} THEN 'app' WHEN r < 0.8 THEN 'web' ELSE 'mail' END, d ${drawn}`,
    }[table];
  }

  private partitionSql(index: number): string {
    const bounds = `FROM (${index * PARTITION_DAYS}) TO (${(index + 1) * PARTITION_DAYS})`;
    return `CREATE TABLE visits_${index} PARTITION OF visits FOR VALUES ${bounds}`;
  }

  private visitDays(first = this.firstPartition): string {
    return `${first * PARTITION_DAYS} + (random() * ${(this.partitions - first) * PARTITION_DAYS - 1})::int`;
  }

  async create(): Promise<void> {
    const tables = Object.keys(COLUMNS) as TableName[];
    await this.client.query(`
      SELECT setseed(${this.random.next()});
      CREATE TABLE customers (id int PRIMARY KEY, tier text, city text, country text, age int);
      CREATE TABLE products (id int PRIMARY KEY, category text, price int);
      CREATE TABLE orders (
        id int PRIMARY KEY, customer_id int, product_id int, status text, quantity int, day int, shipped int);
      CREATE TABLE reviews (id int PRIMARY KEY, customer_id int, stars int, day int);
      CREATE TABLE visits (id int, customer_id int, channel text, day int) PARTITION BY RANGE (day);
      ${[0, 1, 2].map((index) => this.partitionSql(index)).join(';')};
      ${tables.map((table) => `INSERT INTO ${table} ${this.rowsOf(table, 1, this.sizes[table])}`).join(';')};
      CREATE INDEX ON orders (day)`);
    await flushCounters(this.client);
    await this.client.query('ANALYZE');
    for (const table of tables) this.oldRows.set(table, await this.sample(table));
  }

  private nameOf(table: TableName, column: string): string {
    return this.renamed.get(`${table}.${column}`) ?? column;
  }

  private async sample(table: TableName): Promise<Record<string, unknown>[]> {
    const columns = COLUMNS[table].map((column) => `${this.nameOf(table, column)} AS ${column}`);
    return (await this.client.query(`SELECT ${columns} FROM ${table} ORDER BY random() LIMIT 40`)).rows;
  }

  /** A filter that `row` passes, or now and then its negation. */
  private filterOn(table: TableName, column: string, row: Record<string, unknown>, other: typeof row): string {
    const name = `${table}.${this.nameOf(table, column)}`;
    const literal = (value: unknown): string => (typeof value === 'string' ? `'${value}'` : String(value));
    const value = row[column];
    if (value === null) return `${name} IS NULL`;
    const [a, b] = [literal(value), literal(other[column] ?? value)];
    const shared = [`= ${a}`, `= ${a}`, `= ${a}`, `IN (${a}, ${b})`, this.random.pick([`<> ${b}`, 'IS NOT NULL'])];
    const own = TEXT_COLUMNS.includes(column)
      ? [`LIKE '${String(value).slice(0, -1)}%'`, `= ${a} OR ${name} IS NULL`]
      : [`>= ${a}`, `<= ${a}`, `BETWEEN ${a} AND ${Number(value) + 1 + this.random.below(20)}`];
    return `(${name} ${this.random.pick([...shared, ...own])})`;
  }

  private async write(sql: string): Promise<void> {
    this.log.push(sql.replace(/\s+/g, ' ').slice(0, 150));
    const { rows } = await this.client.query(
      `WITH written AS (${sql} RETURNING tableoid) SELECT tableoid::regclass::text AS name, count(*)::int FROM written GROUP BY 1`,
    );
    for (const { name, count } of rows) this.unanalyzed.set(name, (this.unanalyzed.get(name) ?? 0) + count);
  }

  private async run(sql: string): Promise<void> {
    this.log.push(sql);
    await this.client.query(sql);
  }

  private insert(table: TableName, share: number, variant: number, day?: string): Promise<void> {
    const from = this.nextId;
    this.nextId += Math.ceil(share * this.sizes[table]);
    const days = day ?? (table === 'visits' ? this.visitDays() : undefined);
    return this.write(`INSERT INTO ${table} ${this.rowsOf(table, from, this.nextId++, variant, days)}`);
  }

  /** One random write or DDL statement, and then the ANALYZEs that autovacuum would run. */
  async step(): Promise<void> {
    const { random } = this;
    const table = random.pick(WRITTEN);
    const share = random.pick([0.005, 0.02, 0.05, 0.08, 0.15, 0.3, 0.6]);
    const rows = await this.sample(table);
    const [row, other] = [random.pick(rows), random.pick(rows)];
    const column = random.pick(COLUMNS[table].filter((name) => table !== 'visits' || name !== 'day'));
    const name = this.nameOf(table, column);
    const isText = TEXT_COLUMNS.includes(column);
    const someRows = (): string =>
      row && random.next() < 0.5
        ? `${this.filterOn(table, random.pick(COLUMNS[table]), row, other)} AND random() < ${random.pick([share, 1])}`
        : `random() < ${share}`;
    const update = (value: string) => () => this.write(`UPDATE ${table} SET ${name} = ${value} WHERE ${someRows()}`);
    const key = this.nameOf('orders', 'customer_id');
    const shuffled = rows.map((sampled) => (sampled[column] === null ? 'NULL' : `'${sampled[column]}'`));

    await random.pick([
      update(isText ? `'new ${this.log.length}'` : `${400 + this.log.length}`),
      update(shuffled[0] ?? 'NULL'),
      update('NULL'),
      update(`(ARRAY[${shuffled}]::${isText ? 'text' : 'int'}[])[1 + (random() * 39)::int]`),
      update(isText ? name : `${name} + ${1 + random.below(100)}`),
      () =>
        this.write(
          `UPDATE orders SET ${key} = 1 + (random() * ${this.sizes.customers})::int WHERE id % 100 < ${100 * share}`,
        ),
      async () => {
        for (const moved of ['orders', 'reviews'] as const) {
          await this.write(
            `UPDATE ${moved} SET ${this.nameOf(moved, 'customer_id')} = 77 WHERE random() < ${share / 2}`,
          );
        }
      },
      () => this.write(`DELETE FROM ${table} WHERE ${someRows()}`),
      () => this.write(`DELETE FROM ${table} WHERE ${someRows()}`),
      () => this.insert(table, share, 0),
      () => this.insert(table, share, 1 + random.below(4)),
      () => this.insert('orders', share, 0, `300 + (random() * ${share * 300})::int`),
      async () => {
        await this.run(`TRUNCATE ${table}`);
        const days = table === 'visits' ? this.visitDays() : `${random.pick([0, 200])} + (random() * 299)::int`;
        await this.write(`INSERT INTO ${table} ${this.rowsOf(table, 1, this.sizes[table], 1 + random.below(4), days)}`);
      },
      async () => {
        await this.run(this.partitionSql(this.partitions++));
        await this.insert('visits', share, random.below(2), this.visitDays(this.partitions - 1));
      },
      async () => {
        if (this.firstPartition + 1 < this.partitions) await this.run(`DROP TABLE visits_${this.firstPartition++}`);
      },
      async () => {
        await this.run(`ALTER TABLE ${table} RENAME ${name} TO ${name}_x`);
        this.renamed.set(`${table}.${column}`, `${name}_x`);
      },
      () => this.run(random.pick([`VACUUM FULL ${table}`, `VACUUM ${table}`, 'CLUSTER orders USING orders_day_idx'])),
      () => this.run('SELECT pg_stat_reset()'),
    ])();
    // Half the time the counters are left to lag, as they do for up to ten seconds.
    if (random.next() < 0.5) await flushCounters(this.client);
    await this.autoanalyze();
  }

  /** Autovacuum's default threshold. It never analyzes the partitioned table itself. */
  private async autoanalyze(): Promise<void> {
    const { rows } = await this.client.query(
      "SELECT relname, reltuples FROM pg_class WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace ORDER BY 1",
    );
    for (const { relname, reltuples } of rows) {
      if ((this.unanalyzed.get(relname) ?? 0) <= 50 + 0.1 * Math.max(0, reltuples)) continue;
      await flushCounters(this.client);
      await this.run(`ANALYZE ${relname}`);
      this.unanalyzed.delete(relname);
    }
  }

  /** FROM and WHERE clauses. Most constants come from one present row, and some from several rows or from old ones. */
  async queries(count: number): Promise<string[]> {
    const { random } = this;
    const present = new Map<TableName, Record<string, unknown>[]>();
    for (const table of this.oldRows.keys()) present.set(table, await this.sample(table));

    const filtersOf = (table: TableName, least: number): string[] => {
      const old = this.oldRows.get(table) ?? [];
      const rows = random.next() < 0.2 || !present.get(table)?.length ? old : (present.get(table) ?? []);
      const [row, isOneRow] = [random.pick(rows), random.next() < 0.75];
      return random
        .shuffled(COLUMNS[table])
        .slice(0, least + random.below(3))
        .map((column) => this.filterOn(table, column, isOneRow ? row : random.pick(rows), random.pick(rows)));
    };
    const keyOf = (table: TableName, toward: TableName): string => {
      if (table === 'customers' || table === 'products') return `${table}.id`;
      return `${table}.${this.nameOf(table, toward === 'products' ? 'product_id' : 'customer_id')}`;
    };
    return Array.from({ length: count }, () => {
      const [first, ...others] = random.pick(SHAPES);
      const clauses = [
        ...others.map((other) => `${keyOf(first, other)} = ${keyOf(other, first)}`),
        ...[first, ...others].flatMap((table) => filtersOf(table, others.length === 0 ? 1 : 0)),
      ];
      return `${[first, ...others].join(', ')} WHERE ${clauses.join(' AND ')}`;
    });
  }
}
