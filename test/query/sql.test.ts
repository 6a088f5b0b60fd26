import { beforeAll, describe, expect, test } from 'vitest';
import type { Schema, Table } from '../../services/query/schema.js';
import { loadParser, queryBlocks, sqlToQuery } from '../../services/query/sql/parse.js';
import { RowcastError } from '../../services/support/errors.js';

function table(name: string, columns: string[], extra: Partial<Table> = {}): Table {
  const typed = columns.map((column, i) => ({
    name: column,
    type: ({ name: 'text', day: 'date' } as const)[column] ?? ('integer' as const),
    number: i + 1,
    typeOid: 23,
    ...(column === 'age' && { distinct: 50 }),
  }));
  return { schema: 'public', name, oid: 1, rows: 100, columns: typed, uniqueKeys: [], ...extra };
}

const schema: Schema = {
  database: { name: 'test' },
  searchPath: ['public'],
  timeZone: 'UTC',
  joins: [],
  tables: [
    table('users', ['id', 'name', 'age']),
    table('posts', ['id', 'user_id', 'score']),
    table('cards', ['user_id'], { hiddenColumns: 1 }),
    table('events', ['id', 'day'], { schema: 'audit' }),
  ],
};

beforeAll(loadParser);

const parse = (sql: string) => sqlToQuery(sql, schema);
const repeat = (count: number, part: (i: number) => string, glue: string) =>
  Array.from({ length: count }, (_, i) => part(i)).join(glue);

test('a join becomes tables, filters and equalities', () => {
  expect(parse("SELECT 1 FROM users u JOIN posts ON user_id = u.id WHERE 30 <= age AND name = 'Ann';")).toEqual({
    tables: [
      {
        alias: 'u',
        schema: 'public',
        name: 'users',
        filters: [
          { predicate: { kind: 'compare', column: 'age', op: '>=', value: '30' } },
          { predicate: { kind: 'compare', column: 'name', op: '=', value: 'Ann' } },
        ],
      },
      { alias: 'posts', schema: 'public', name: 'posts', filters: [] },
    ],
    joins: [{ left: { table: 1, column: 'user_id' }, right: { table: 0, column: 'id' } }],
  });
});

test.each([
  'UPDATE users u SET age = 1 FROM posts WHERE user_id = u.id AND score > 1',
  'DELETE FROM users u USING posts WHERE user_id = u.id AND score > 1',
  'MERGE INTO posts USING users u ON user_id = u.id AND score > 1 WHEN MATCHED THEN DELETE',
  'INSERT INTO cards SELECT u.id FROM users u, posts WHERE user_id = u.id AND score > 1',
  'EXPLAIN (ANALYZE) SELECT age FROM users u, posts WHERE user_id = u.id AND score > 1 GROUP BY 1 LIMIT 5',
])('%s has the rows of its FROM and WHERE', (sql) => {
  expect(parse(sql)).toEqual(parse('SELECT FROM users u, posts WHERE user_id = u.id AND score > 1'));
});

test('a special join needs only the tables that its clauses name, and those of outer joins below them', () => {
  const { specialJoins } = parse(`SELECT FROM audit.events, users u LEFT JOIN posts p ON p.user_id = u.id
    WHERE NOT EXISTS (SELECT FROM cards WHERE cards.user_id = p.score)`);
  expect(specialJoins).toEqual([
    { kind: 'left', left: 0b0010, right: 0b0100 },
    { kind: 'anti', left: 0b0110, right: 0b1000 },
  ]);
});

describe("opaque clauses get PostgreSQL's default selectivity", () => {
  test.each([
    ['age + 1 = 5', 0.005],
    ['age + 1 <> 5', 0.995],
    ['age + 1 > 5', 1 / 3],
    ['age + 1 BETWEEN 5 AND 9', 0.005],
    ['age + 1 IN (1, 2, 3)', 0.015],
    ['age + 1 IS NOT NULL', 0.995],
    ['age = $1', 1 / 50],
    ['id = ANY ($1)', 1 - 0.995 ** 10],
    ['age = (SELECT max(score) FROM posts)', 1 / 50],
    ["name !~ 'a'", 0.995],
    ["ctid = '(0,1)'", 0.005],
    ['is_adult(age)', 1 / 3],
    ['is_adult(age) OR is_adult(id)', 5 / 9],
    ['id NOT IN (SELECT user_id FROM posts)', 0.5],
    ['EXISTS (SELECT count(*) FROM posts WHERE user_id = users.id)', 0.5],
    ['EXISTS (SELECT FROM a_view WHERE owner = users.id)', 0.5],
    ['EXISTS (SELECT FROM posts)', 1],
  ])('%s', (where, expected) => {
    const { tables } = parse(`SELECT FROM users WHERE ${where}`);
    expect(tables).toHaveLength(1);
    expect(tables[0].filters.reduce((share, filter) => share * (filter.selectivity ?? 2), 1)).toBeCloseTo(expected, 9);
  });

  test('a subquery that reads two tables is a condition on both', () => {
    const sql = 'SELECT FROM cards c, users u, posts p WHERE u.age > (SELECT count(*) FROM posts WHERE id = p.id)';
    expect(parse(sql).conditions).toEqual([{ tables: 0b110, selectivity: 1 / 3 }]);
  });

  test("a subquery's constant is not folded where an outer join can make it NULL", () => {
    const query = parse(
      'SELECT FROM users LEFT JOIN (SELECT user_id, 1 one FROM posts) p ON user_id = id WHERE one IS NULL',
    );
    expect(query.conditions).toEqual([{ tables: 0b11, selectivity: 0.005 }]);
    expect(query.tables.flatMap(({ filters }) => filters)).toEqual([]);
  });

  test('a column that the model may have left out is no typo', () => {
    expect(parse("SELECT FROM users, cards WHERE number = '1'").tables[1].filters).toEqual([
      { predicate: { kind: 'opaque' }, selectivity: 0.005, sql: `("cards"."number" = '1')` },
    ]);
  });
});

test.each([
  ['SELEC 1', 'syntax error at or near "SELEC"'],
  ['SELECT FROM users WHERE name = ‘a b’', 'retype U+2018'],
  ['', 'found 0'],
  ['SELECT FROM users; SELECT FROM posts', 'found 2'],
  ['VACUUM users', 'not a SELECT'],
  ['SELECT 1', 'reads no table'],
  ['SELECT FROM usres', 'table "usres" is not in the model. Did you mean "users"?'],
  ['SELECT FROM events', 'Did you mean "audit"."events"?'],
  ['SELECT FROM users WHERE agee = 1', 'no column "agee". Did you mean "age"?'],
  ['SELECT FROM users u, cards WHERE u.salary = 1', 'no column "salary"'],
  ['SELECT FROM users WHERE lower(nmae) = 1', 'Did you mean "name"?'],
  ['SELECT FROM users u WHERE users.id = 1', '"users" is not in the FROM clause'],
  ['SELECT FROM users, posts WHERE id = 1', 'ambiguous'],
  ["SELECT FROM users WHERE age = 'old'", `"age" holds numbers, and 'old' is not one`],
  ["SELECT FROM audit.events WHERE day < '2021-02-29'", '"day" holds dates'],
  ['SELECT FROM users UNION SELECT FROM posts', 'UNION'],
  ['SELECT FROM (SELECT age FROM users GROUP BY age) ages', '"ages" has a GROUP BY'],
  ['SELECT FROM (SELECT max(age) FROM users) oldest', 'an aggregate'],
  ['SELECT FROM (SELECT * FROM users LIMIT 3) few', 'LIMIT'],
  ['SELECT FROM users, generate_series(1, 3) g WHERE g = id', 'a function in FROM'],
  ['WITH RECURSIVE r AS (SELECT * FROM r) SELECT FROM r', 'recursive'],
  ['SELECT FROM cards c, users LEFT JOIN LATERAL (SELECT FROM posts WHERE id = c.user_id) p ON true', 'LATERAL'],
])('refuses %j', (sql, reason) => {
  expect(() => parse(sql)).toThrow(reason);
  expect(() => parse(sql)).toThrow(RowcastError);
});

describe('limits', () => {
  const where = (clause: string) => `SELECT FROM users WHERE ${clause}`;
  const doubling = (body: (earlier: string) => string) =>
    `WITH c0 AS (SELECT id FROM users), ${repeat(40, (i) => `c${i + 1} AS (${body(`c${i}`)})`, ', ')} SELECT FROM c40 WHERE id = 1`;

  test.each([
    ['tables', `SELECT FROM ${repeat(31, (i) => `users u${i}`, ', ')}`, 'the limit is 30'],
    ['subqueries', where(repeat(400, () => 'id IN (SELECT user_id FROM posts)', ' AND ')), 'the limit is 30'],
    ['length', where(`name = '${'x'.repeat(1e6)}'`), 'longer than'],
    ['nesting', where(`${'NOT '.repeat(500)} id = 1`), 'nested'],
    ['chains', where(`id = 1${'+1'.repeat(100_000)}`), 'nested'],
    ['brackets', where(`${'('.repeat(50_000)}true${')'.repeat(50_000)}`), 'nested'],
    ['CTEs that double their tables', doubling((c) => `SELECT x.id FROM ${c} x, ${c} y`), 'more than 1000 tables'],
    ['CTEs that double a column', doubling((c) => `SELECT id + id AS id FROM ${c}`), 'too large'],
    ['operands that multiply', where(`${'('.repeat(40)}id${' > ANY (ARRAY[1, 2, 3]))'.repeat(40)}`), 'too large'],
  ])('%s', (_name, sql, reason) => {
    expect(() => parse(sql)).toThrow(reason);
    expect(parse('SELECT FROM users').tables).toHaveLength(1);
  });

  test('long lists are fine', () => {
    expect(parse(where(`id IN (${repeat(50_000, String, ',')})`)).tables[0].filters[0].predicate.kind).toBe('in');
    expect(parse(where(repeat(5000, (i) => `id = ${i}`, ' OR '))).tables[0].filters[0].predicate.kind).toBe('or');
  });

  test('a predicate too deep for a request is opaque', () => {
    const deep = `${repeat(40, (i) => `(id > ${i} ${i % 2 ? 'AND' : 'OR'} `, '')}age = 1${')'.repeat(40)}`;
    expect(parse(where(deep)).tables[0].filters[0].predicate.kind).toBe('opaque');
  });
});

describe('queryBlocks', () => {
  const joinsIn = (sql: string) =>
    queryBlocks(sql, schema).flatMap(({ tables, joins }) =>
      joins.map((join) => [join.left, join.right].map((side) => `${tables[side.table].name}.${side.column}`).join('=')),
    );

  test('finds joins in every block, past unknown tables and parameters', () => {
    expect(
      joinsIn(`WITH top AS (SELECT u.id, count(*) FROM users u JOIN posts p ON p.user_id = u.id GROUP BY 1)
        SELECT (SELECT 1 FROM cards c, users u WHERE c.user_id = u.id AND u.age = top.id) FROM top
        UNION SELECT 1 FROM a_view v, posts p, audit.events e WHERE v.id = p.id AND e.id = p.id AND nothing = $1`).sort(),
    ).toEqual(['cards.user_id=users.id', 'events.id=posts.id', 'posts.user_id=users.id']);
  });

  test('gives nothing for text that is no query', () => {
    expect(['SELECT FROM WHERE', 'BEGIN', '', 'SELECT FROM a_view'].flatMap((sql) => queryBlocks(sql, schema))).toEqual(
      [],
    );
  });
});
