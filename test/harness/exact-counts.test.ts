import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { BlockReader } from '../../services/harness/bench/exact/block-reader.js';
import { splitCondition } from '../../services/harness/bench/exact/clauses.js';
import { CountCache } from '../../services/harness/bench/exact/count-cache.js';
import { ExactSource } from '../../services/harness/bench/exact/exact-source.js';
import { Memo } from '../../services/harness/bench/exact/memo.js';
import { SubplanCounter } from '../../services/harness/bench/exact/subplan-counter.js';
import { allTables, type Query } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { Random } from '../../services/support/random.js';
import { attempt, connect } from '../../services/trainer/database/connection.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';

const table = (name, rows, integer) => `
  CREATE TABLE ${name} (x ${integer}, y integer, wide integer, z numeric, s text, big bigint, day date, f real);
  INSERT INTO ${name} SELECT nullif((random() * 4)::int, 0), (random() ^ 2 * 4)::int - 1, (random() * 3)::int * 700000000,
    round(nullif((random() * 4)::int, 4), (random() * 2)::int), (ARRAY['a', 'it''s', 'é', NULL])[1 + (random() * 3)::int],
    9007199254740992 + (random() * 2)::int,
    (ARRAY['2020-01-01', '2020-01-02', '2020-01-05', 'infinity', NULL])[1 + (random() * 4)::int]::date,
    (ARRAY['0.1', 'NaN', '-0', '0', 'Infinity', NULL])[1 + (random() * 5)::int]::real
  FROM generate_series(1, ${rows});`;

const folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
let server: Server;
let client: pg.Client;

beforeAll(async () => {
  server = await startPostgres();
  client = await connect(server.url);
  await client.query(`SELECT setseed(0.3); ${table('a', 24, 'smallint')} ${table('b', 16, 'bigint')}
    ${table('c', 9, 'integer')} ${table('d', 0, 'integer')} ANALYZE`);
});
afterAll(async () => {
  await client?.end();
  await server?.stop();
  rmSync(folder, { recursive: true });
});

const countOf = async (sql: string) => Number((await client.query(sql)).rows[0].count);
const ref = (name, alias = name, filters = []) => ({ alias, schema: 'public', name, filters });
const equal = (left, right, column, on?) => ({ left: { table: left, column }, right: { table: right, column }, on });

async function counterOf(query: Query) {
  await client.query('BEGIN');
  const reader = new BlockReader(client, (text) =>
    attempt(client, async () => (await client.query({ text, rowMode: 'array' })).rows[0]),
  );
  return new SubplanCounter(await reader.read(query, allTables(query)).finally(() => client.query('ROLLBACK')));
}

/** Written as PostgreSQL's deparser writes them, over the tables L, R and M. */
const CONDITIONS = [
  ...['<', '<=', '>', '>=', '<>'].map((op) => `(L.x ${op} R.y)`),
  '(L.wide < R.wide)',
  '(L.f <= R.f)',
  '(L.z > (R.y)::numeric)',
  '((L.y + 1) = R.x)',
  "(L.day > (R.day + '1 day'::interval))",
  '("substring"(L.s, 1, 1) <> R.s)',
  "(((L.y > 0) AND (R.s = 'it''s'::text) AND (L.x < 4)) OR (L.x IS NULL) OR (L.y = R.y))",
  '(((L.y = 1) AND (M.y = 0)) OR (R.x > M.x))',
];
const FILTERS = [
  { predicate: { kind: 'compare', column: 'y', op: '>', value: '-1' } },
  { predicate: { kind: 'null', column: 's' } },
  { predicate: { kind: 'opaque' }, sql: '((L.x % 2) = 0)' },
];

function randomQuery(random: Random): Query {
  const pick = <T>(items: readonly T[]): T => items[random.below(items.length)];
  const column = () => pick(['x', 'x', 'y', 'y', 'wide', 'z', 's', 'big', 'day']);
  const size = 2 + random.below(3);
  const tables = Array.from({ length: size }, (_, i) => {
    const filter = pick([...FILTERS, undefined, undefined, undefined, undefined]);
    const filters = filter ? [{ ...filter, sql: filter.sql?.replace('L', `t${i}`) }] : [];
    return ref(pick([...'aaaaabbbbbcccccd']), `t${i}`, filters);
  });
  const condition = (members: number[], on?: number) => {
    const sql = pick(CONDITIONS.filter((text) => members.length > 2 || !text.includes('M.')));
    const used = members.slice(0, sql.includes('M.') ? 3 : 2);
    const text = sql.replace(/([LRM])\./g, (_, side) => `t${used['LRM'.indexOf(side)]}.`);
    return { tables: used.reduce((set, at) => set | (1 << at), 0), sql: text, on };
  };
  const kind = pick([undefined, undefined, 'left', 'semi', 'anti'] as const);
  const inner = kind ? size - 1 - random.below(size > 2 ? 2 : 1) : size;
  const plain = [...Array(inner).keys()];
  const [joins, conditions, specialJoins] = [[], [], []];
  for (let at = 1; at < inner; at++) if (random.below(8) > 0) joins.push(equal(random.below(at), at, column()));
  for (let extra = inner > 1 ? random.below(4) : 0; extra > 0; extra--) {
    const members = random.shuffled(plain);
    if (random.below(2)) conditions.push(condition(members));
    else joins.push(equal(members[0], members[1], column()));
  }
  if (kind) {
    const [left, other] = [pick(plain), pick(plain)];
    joins.push(equal(left, inner, column(), 0));
    if (inner < size - 1) joins.push(equal(inner, size - 1, column()));
    if (random.below(2)) conditions.push(condition([other, size - 1], 0));
    specialJoins.push({ kind, left: (1 << left) | (1 << other), right: 2 ** size - 2 ** inner });
  }
  return { tables, joins, conditions, specialJoins };
}

describe('counting in memory', () => {
  test('equals COUNT(*) on cycles, conditions and special joins, with nothing left to the server', async () => {
    const random = new Random(1);
    let filledJoins = 0;
    for (let turn = 0; turn < 150; turn++) {
      const query = randomQuery(random);
      const counter = await counterOf(query);
      for (const set of [...subplansOf(query).sets, allTables(query)]) {
        const sql = queryToSql(query, set);
        const rows = await countOf(sql);
        expect(counter.count(set), sql).toBe(rows);
        filledJoins += Number(rows > 0 && (set & (set - 1)) > 0);
      }
    }
    expect(filledJoins).toBeGreaterThan(200);
  });

  const tables = [ref('a'), ref('b'), ref('c')];
  const special = (kind, left, right) => ({ kind, left, right });

  test.each([
    [
      'a LEFT JOIN b ON a.x = b.x LEFT JOIN c ON c.s = b.s',
      {
        joins: [equal(0, 1, 'x', 0), equal(1, 2, 's', 1)],
        specialJoins: [special('left', 1, 2), special('left', 2, 4)],
      },
    ],
    [
      'a, c WHERE c.x = a.x AND a.x IN (SELECT x FROM b)',
      { joins: [equal(0, 1, 'x'), equal(1, 2, 'x')], specialJoins: [special('semi', 1, 2)] },
    ],
    [
      'a WHERE NOT EXISTS (SELECT FROM b WHERE b.x = a.x AND EXISTS (SELECT FROM c WHERE c.s = b.s))',
      {
        joins: [equal(0, 1, 'x', 0), equal(1, 2, 's', 1)],
        specialJoins: [special('anti', 1, 6), special('semi', 2, 4)],
      },
    ],
    [
      'a LEFT JOIN b ON a.x = b.x AND a.y > 0 JOIN c ON c.y = a.y',
      {
        joins: [equal(0, 1, 'x', 0), equal(0, 2, 'y')],
        conditions: [{ tables: 1, sql: '(a.y > 0)', on: 0 }],
        specialJoins: [special('left', 1, 2)],
      },
    ],
  ])('%s', async (from, clauses) => {
    const rows = await countOf(`SELECT count(*) FROM ${from}`);
    expect(rows).toBeGreaterThan(0);
    expect((await counterOf({ tables, ...clauses })).count(7)).toBe(rows);
  });

  test("a constant keeps its value whatever its column's type", async () => {
    const compare = (column, op, value) => ({ predicate: { kind: 'compare', column, op, value } });
    const query = { tables: [ref('a', 'a', [compare('x', '>', '1.5'), compare('f', '<>', '0.1')])], joins: [] };
    expect((await counterOf(query)).count(1)).toBe(
      await countOf('SELECT count(*) FROM a WHERE x > 1.5 AND f <> 0.1::float8'),
    );
  });
});

describe('the source of exact counts', () => {
  async function counted(query: Query, { budgetMs = Infinity, cache = 'counts' } = {}) {
    const [source, messages] = [new ExactSource(), []];
    const progress = (message) => messages.push(message);
    source.estimate(query);
    const options = { url: server.url, cache: new CountCache(join(folder, cache), progress), timeoutMs: 60_000 };
    const coverage = await source.countAll({ ...options, budgetMs, progress });
    return { ...coverage, rows: source.estimate(query).subplans.at(-1)?.rows, messages: messages.join('\n') };
  }
  const tables = [ref('a'), ref('b')];
  const left = [{ kind: 'left', left: 1, right: 2 }];

  test.each([
    [
      'a FULL JOIN b ON a.x = b.x',
      { joins: [equal(0, 1, 'x', 0)], specialJoins: [{ kind: 'full', left: 1, right: 2 }] },
    ],
    ['a, b WHERE a.x + b.x > 4', { joins: [], conditions: [{ tables: 3, sql: '((a.x + b.x) > 4)' }] }],
    ['a, b WHERE a.s < b.s', { joins: [], conditions: [{ tables: 3, sql: '(a.s < b.s)' }] }],
    ['a, b WHERE a.f = b.f', { joins: [equal(0, 1, 'f')] }],
    [
      'a LEFT JOIN b ON a.x = b.x WHERE b.y IS NULL OR a.y = 0',
      {
        joins: [equal(0, 1, 'x', 0)],
        conditions: [{ tables: 3, sql: '((b.y IS NULL) OR (a.y = 0))' }],
        specialJoins: left,
      },
    ],
  ])('leaves to the server what memory cannot count: %s', async (from, clauses) => {
    const query = { tables, ...clauses };
    expect((await counterOf(query)).count(3)).toBeUndefined();
    expect((await counted(query)).rows).toBe(await countOf(`SELECT count(*) FROM ${from}`));
  });

  test('the lowest integer is not taken for NULL', async () => {
    await client.query('CREATE TABLE lowest AS SELECT unnest(ARRAY[-2147483648, -2147483648, NULL]::int[]) AS x');
    const query = { tables: [ref('lowest', 'l'), ref('lowest', 'r')], joins: [equal(0, 1, 'x')] };
    expect((await counted(query)).rows).toBe(4);
  });

  test('says how long it will take, stops at its budget, and goes on from the cache', async () => {
    const slow = { predicate: { kind: 'opaque' }, sql: "(pg_sleep(30))::text = ''" };
    const query = { tables: [ref('b'), ref('c', 'c', [slow])], joins: [equal(0, 1, 'y')] };
    const stopped = await counted(query, { budgetMs: 300 });
    expect(stopped).toMatchObject({ subplans: 3, isOverBudget: true });
    expect(stopped.messages).toMatch(/will take about \d+ s.*were not counted within --count-budget/s);

    const plain = { tables, joins: [equal(0, 1, 'y')] };
    const [before, whole, after] = [
      await counted(plain, { budgetMs: 0, cache: 'other' }),
      await counted(plain, { cache: 'other' }),
      await counted(plain, { budgetMs: 0, cache: 'other' }),
    ];
    expect([before.counted, whole.counted, after.counted, after.rows]).toEqual([0, 3, 3, whole.rows]);
  });

  test.each([
    'UPDATE changing SET x = 1 WHERE id = 9',
    'DELETE FROM changing WHERE id = 4',
    'ALTER TABLE changing RENAME x TO old; ALTER TABLE changing ADD x int DEFAULT 1',
    'CREATE TABLE heir () INHERITS (changing); INSERT INTO heir VALUES (1, 1)',
  ])('a cached count is not used after: %s', async (change) => {
    await client.query(`DROP TABLE IF EXISTS changing CASCADE;
      CREATE TABLE changing AS SELECT id, (id < 5)::int AS x FROM generate_series(1, 10) id`);
    const filters = [{ predicate: { kind: 'compare', column: 'x', op: '=', value: '1' } }];
    const query = { tables: [ref('changing', 'changing', filters)], joins: [] };
    expect((await counted(query)).rows).toBe(4);
    await client.query('VACUUM (FREEZE, ANALYZE) changing');
    expect((await counted(query)).messages).toContain('1 of them from the cache');
    await client.query(change);
    expect((await counted(query)).rows).toBe(await countOf('SELECT count(*) FROM changing WHERE x = 1'));
  });
});

test('a condition is split at its own operators, not at those in constants or names', () => {
  expect(splitCondition(`("a.b"."x < y" <> (b.s || ') OR (b.t < '::text))`, ['a.b', 'b'])).toEqual({
    kind: 'compare',
    op: '<>',
    left: { table: 0, sql: '"a.b"."x < y"' },
    right: { table: 1, sql: "(b.s || ') OR (b.t < '::text)" },
  });
  expect(splitCondition('(NOT (a.x = b.x))', ['a', 'b'])).toBeUndefined();
});

test('the memo forgets the least recently used first', () => {
  const memo = new Memo(100);
  for (const name of ['old', 'used', 'old', 'new']) memo.once(name, () => ({ cells: new Uint8Array(40) }));
  expect(['old', 'used', 'new'].map((name) => memo.get(name) !== undefined)).toEqual([true, false, true]);
});
