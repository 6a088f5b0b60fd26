/** A seeded generator of the filters and groupings that statistics cannot judge, for any database. */
import type pg from 'pg';
import { escapeIdentifier, escapeLiteral } from 'pg';
import type { Schema } from '../../services/query/schema.js';
import type { Random } from '../../services/support/random.js';

const LEAST_ROWS = 5000;
const EXAMPLE_ROWS = 300;

/** A table with jsonb, arrays, text and ranges. Its values are skewed, correlated, and partly ordered by time. */
export const DOCUMENTS_SQL = (rows: number): string => `
  SELECT setseed(0.13);
  CREATE TABLE documents AS
  SELECT id, tenant, created,
    jsonb_build_object('kind', 'kind' || kind, 'region', 'region' || (tenant + floor(random() ^ 4 * 3)::int) % 12,
      'size', floor(exp(random() * 9)), 'open', random() < 0.1 + kind / 20.0) AS body,
    ARRAY(SELECT DISTINCT 'tag' || floor(kind + random() ^ 3 * 400) FROM generate_series(0, id % 4)) AS tags,
    (SELECT string_agg('word' || floor(random() ^ 4 * 3000), ' ') FROM generate_series(0, 3 + id % 5)) AS title,
    int4range(start, start + 1 + floor(random() ^ 3 * 5000)::int) AS span
  FROM (SELECT id, floor(random() ^ 3 * 500)::int AS tenant, floor(random() ^ 2 * 12)::int AS kind,
      timestamp '2022-01-01' + id * interval '3 years' / ${rows} AS created, floor(random() * 100000)::int AS start
    FROM generate_series(1, ${rows}) id) seeds;
  ALTER TABLE documents ADD PRIMARY KEY (id);
  CREATE INDEX ON documents USING gin (tags);
  CREATE INDEX ON documents USING brin (created);
  ANALYZE documents`;

type Row = Record<string, string | null>;

interface Column {
  readonly name: string;
  readonly type: 'integer' | 'text' | 'time' | 'jsonb' | 'array' | 'range';
}

export interface SourceTable {
  readonly name: string;
  readonly rows: number;
  readonly columns: readonly Column[];
  /** Rows as text, from which constants are drawn. */
  readonly examples: readonly Row[];
}

const TYPES: Record<string, Column['type']> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  text: 'text',
  varchar: 'text',
  date: 'time',
  timestamp: 'time',
  jsonb: 'jsonb',
  _text: 'array',
  int4range: 'range',
};

export async function readTables(client: pg.Client): Promise<SourceTable[]> {
  const { rows: found } = await client.query(`
    SELECT c.oid::regclass::text AS name, c.reltuples AS rows,
      json_agg(json_build_array(attname, typname) ORDER BY attnum) AS columns
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 JOIN pg_type t ON t.oid = atttypid
    WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace AND reltuples >= ${LEAST_ROWS}
    GROUP BY 1, 2 ORDER BY 1`);
  const tables: SourceTable[] = [];
  for (const { name, rows, columns: all } of found) {
    const columns = (all as [string, string][]).flatMap(([name, type]) =>
      TYPES[type] ? [{ name, type: TYPES[type] }] : [],
    );
    const texts = columns.map((column) => `${escapeIdentifier(column.name)}::text`);
    const percent = Math.min(100, (100 * EXAMPLE_ROWS) / rows);
    const examples = await client.query(
      `SELECT ${texts} FROM ${name} TABLESAMPLE BERNOULLI (${percent}) REPEATABLE (1)`,
    );
    tables.push({ name, rows, columns, examples: examples.rows });
  }
  return tables;
}

export class QueryGenerator {
  constructor(
    private readonly random: Random,
    private readonly tables: readonly SourceTable[],
    private readonly schema: Schema,
  ) {}

  /** One or two filters that statistics cannot judge, and half the time a plain one. All pass one example row. */
  filtered(): { table: SourceTable; sql: string } {
    const table = this.random.pick(this.tables);
    const row = this.random.pick(table.examples);
    const filters = Array.from({ length: 1 + this.random.below(2) }, () => this.opaqueFilter(table, 't', row));
    if (this.random.below(2)) filters.push(this.plainFilter(table, 't', row));
    return { table, sql: `SELECT 1 FROM ${table.name} t WHERE ${filters.join(' AND ')}` };
  }

  /** GROUP BY or DISTINCT on one or two keys. Two in three have a filter, and one in three a join. */
  grouped(): string {
    const pair = this.random.below(3) === 0 ? this.joinedPair() : undefined;
    const sides = pair?.sides ?? [{ table: this.random.pick(this.tables), alias: 't' }];
    const keys = Array.from({ length: 1 + this.random.below(2) }, () => {
      const { table, alias } = this.random.pick(sides);
      return this.key(table, alias);
    });
    const { table, alias } = this.random.pick(sides);
    const row = this.random.pick(table.examples);
    const filter = this.random.pick([
      'true',
      this.plainFilter(table, alias, row),
      this.opaqueFilter(table, alias, row),
    ]);
    const from = `FROM ${pair?.sql ?? `${sides[0].table.name} t`} WHERE ${filter}`;
    return this.random.below(2) ? `SELECT DISTINCT ${keys} ${from}` : `SELECT count(*) ${from} GROUP BY ${keys}`;
  }

  /** Two tables along one of the model's joins that has a unique key on a side. */
  private joinedPair(): { sides: { table: SourceTable; alias: string }[]; sql: string } | undefined {
    const pairs = this.schema.joins.flatMap(({ left, right }) => {
      const [a, b] = [left, right].map((end) =>
        this.tables.find(({ name }) => name === this.schema.tables[end.table].name),
      );
      const hasKey = [left, right].some(({ table, columns }) =>
        this.schema.tables[table].uniqueKeys.some((key) => key.every((column) => columns.includes(column))),
      );
      const on = left.columns.map(
        (column, i) => `t.${escapeIdentifier(column)} = u.${escapeIdentifier(right.columns[i])}`,
      );
      if (!a || !b || !hasKey) return [];
      const sides = [
        { table: a, alias: 't' },
        { table: b, alias: 'u' },
      ];
      return [{ sides, sql: `${a.name} t JOIN ${b.name} u ON ${on.join(' AND ')}` }];
    });
    return pairs.length > 0 ? this.random.pick(pairs) : undefined;
  }

  private columnWithValue(table: SourceTable, alias: string, row: Row, types?: readonly Column['type'][]) {
    const usable = table.columns.filter(({ name, type }) => row[name] !== null && (types?.includes(type) ?? true));
    const { name, type } = this.random.pick(usable);
    return { type, column: `${alias}.${escapeIdentifier(name)}`, value: row[name] as string };
  }

  private plainFilter(table: SourceTable, alias: string, row: Row): string {
    const { type, column, value } = this.columnWithValue(table, alias, row, ['integer', 'text', 'time']);
    const operators = type === 'text' ? ['='] : type === 'time' ? ['<=', '>='] : ['=', '<=', '>='];
    return `${column} ${this.random.pick(operators)} ${escapeLiteral(value)}`;
  }

  private opaqueFilter(table: SourceTable, alias: string, row: Row): string {
    const { type, column, value } = this.columnWithValue(table, alias, row);
    const { random } = this;
    const text = escapeLiteral(value);
    switch (type) {
      case 'integer': {
        const other = this.columnWithValue(table, alias, row, ['integer']);
        const [number, divisor] = [Number(value), 2 + random.below(30)];
        return random.pick([
          `${column} % ${divisor} = ${number % divisor}`,
          `${column}::text = ${text}`,
          `${column}::text LIKE ${escapeLiteral(`${value.slice(0, 2)}%`)}`,
          `coalesce(${column}, 0) = ${number}`,
          `abs(${column} - (${number})) <= ${divisor}`,
          `${column}::bigint + ${other.column} >= ${number + Number(other.value)}`,
          `${column}::bigint * 2 - ${other.column} <= ${2 * number - Number(other.value)}`,
        ]);
      }
      case 'time': {
        const [part, unit] = [
          random.pick(['year', 'month', 'dow', 'day']),
          random.pick(['year', 'month', 'week', 'day']),
        ];
        return random.pick([
          `extract(${part} FROM ${column}) = extract(${part} FROM timestamp ${text})`,
          `date_trunc('${unit}', ${column}::timestamp) = date_trunc('${unit}', timestamp ${text})`,
          `to_char(${column}, 'YYYY-MM') = ${escapeLiteral(value.slice(0, 7))}`,
          `${column}::date - date ${escapeLiteral(value.slice(0, 10))} BETWEEN 0 AND ${random.below(200)}`,
        ]);
      }
      case 'text': {
        const word = random.pick(value.match(/\w+/g) ?? ['none']);
        return random.pick([
          `lower(${column}) = lower(${text})`,
          `length(${column}) = length(${text})`,
          `upper(left(${column}, 2)) = upper(left(${text}, 2))`,
          `${column} ~* '${word.slice(0, 6)}'`,
          `to_tsvector('simple', ${column}) @@ plainto_tsquery('simple', '${word}')`,
        ]);
      }
      case 'jsonb': {
        const [key, field] = random.pick(Object.entries(JSON.parse(value)));
        const asText = `${column} ->> ${escapeLiteral(key)}`;
        return random.pick([
          typeof field === 'number'
            ? `(${asText})::numeric >= ${field}`
            : `${asText} = ${escapeLiteral(String(field))}`,
          `${column} @> ${escapeLiteral(JSON.stringify({ [key]: field }))}`,
        ]);
      }
      case 'array': {
        const element = escapeLiteral(random.pick(value.slice(1, -1).split(',')));
        return random.pick([
          `${column} && ${text}`,
          `${column} @> ARRAY[${element}]`,
          `${element} = ANY (${column})`,
          `cardinality(${column}) = cardinality(${text}::text[])`,
        ]);
      }
      case 'range':
        return random.pick([
          `${column} && ${text}`,
          `${column} @> lower(${text}::int4range)`,
          `upper(${column}) - lower(${column}) >= upper(${text}::int4range) - lower(${text}::int4range)`,
        ]);
    }
  }

  private key(table: SourceTable, alias: string): string {
    const { type, column, value } = this.columnWithValue(table, alias, this.random.pick(table.examples));
    const { random } = this;
    switch (type) {
      case 'integer':
        return random.pick([
          column,
          column,
          `${column} / ${random.pick([5, 100])}`,
          `${column} % ${2 + random.below(50)}`,
        ]);
      case 'time':
        return random.pick([
          `date_trunc('${random.pick(['year', 'month', 'week', 'day'])}', ${column})`,
          `extract(${random.pick(['year', 'month', 'dow'])} FROM ${column})`,
          `${column}::date`,
        ]);
      case 'text':
        return random.pick([
          column,
          `lower(${column})`,
          `left(${column}, ${1 + random.below(6)})`,
          `length(${column})`,
        ]);
      case 'jsonb':
        return `${column} ->> ${escapeLiteral(random.pick(Object.keys(JSON.parse(value))))}`;
      case 'array':
        return random.pick([`${column}[1]`, `cardinality(${column})`]);
      case 'range':
        return `lower(${column}) / ${random.pick([10, 1000])}`;
    }
  }
}
