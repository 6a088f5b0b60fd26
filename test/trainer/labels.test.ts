import fc from 'fast-check';
import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { joinTree } from '../../services/models/exact/join-tree.js';
import { exactKernels, portableExactKernels } from '../../services/models/kernels/exact.js';
import { type Block, equivalenceClasses, subBlock } from '../../services/query/block.js';
import type { Predicate } from '../../services/query/query.js';
import type { Schema } from '../../services/query/schema.js';
import { subplansOfBlock } from '../../services/query/subplans.js';
import { fromBlock } from '../../services/query/to-block.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { Random } from '../../services/support/random.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { connect } from '../../services/trainer/database/connection.js';
import { createCounter } from '../../services/trainer/labels/counter.js';
import { startPostgres } from '../fixtures/postgres.js';

// In CI a kernel that does not build is a failure, not a reason to skip.
if (process.env.CI === 'true') process.env.ROWCAST_KERNELS = 'native';

const table = (name, rows, integer) => `
  CREATE TABLE ${name} (x ${integer}, y integer, z numeric, s text, big bigint, day date, f real, ok boolean);
  INSERT INTO ${name} SELECT nullif((random() * 5)::int, 0), (random() ^ 2 * 4)::int, nullif((random() * 4)::int, 4),
    (ARRAY['a', 'it''s', 'b\\c', NULL])[1 + (random() * 3)::int], 9007199254740992 + (random() * 2)::int,
    (ARRAY['2020-01-01', '2020-01-02', 'infinity', '-infinity', NULL])[1 + (random() * 4)::int]::date,
    (ARRAY['0.1', 'NaN', '-1', NULL])[1 + (random() * 3)::int]::real, nullif(random() < 0.5, random() < 0.3)
  FROM generate_series(1, ${rows});`;

let server: Awaited<ReturnType<typeof startPostgres>>;
let client: pg.Client;
let schema: Schema;

beforeAll(async () => {
  server = await startPostgres();
  client = await connect(server.url);
  await client.query(
    `SELECT setseed(0.1); ${table('a', 25, 'smallint')} ${table('b', 18, 'bigint')} ${table('"C c"', 12, 'integer')} ${table('d', 0, 'integer')}`,
  );
  await client.query('BEGIN');
  schema = await readSchema(client);
  await client.query('COMMIT');
});
afterAll(async () => {
  await client?.end();
  await server?.stop();
});

const countOf = async (sql: string) => Number((await client.query(sql)).rows[0].count);

const op = fc.constantFrom('=', '<>', '<', '<=', '>', '>=');
const compare = (column, ...values) =>
  fc.record({ kind: fc.constant('compare'), column: fc.constant(column), op, value: fc.constantFrom(...values) });
const leaf = fc.oneof(
  compare('x', '2', '2.5', '-1', '100000'),
  compare('z', '1', 'NaN'),
  compare('s', "it's", 'b\\c', 'b'),
  compare('big', '9007199254740993'),
  compare('day', '2020-01-01', '2020-01-01 12:00:00', 'infinity'),
  compare('f', '0.1', '0.10000000149011612', 'NaN'),
  compare('ok', 't'),
  fc.constantFrom(
    { kind: 'null', column: 'x' },
    { kind: 'in', column: 'y', values: ['0', '3', null] },
    { kind: 'like', column: 's', pattern: 'I%', ignoreCase: true },
    { kind: 'columns', left: 'x', op: '>', right: 'y' },
  ),
);
const predicate = fc.oneof(
  { weight: 4, arbitrary: leaf },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant('not'), arg: leaf }) },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant('or'), args: fc.array(leaf, { maxLength: 3 }) }) },
) as fc.Arbitrary<Predicate>;

const blocks: fc.Arbitrary<Block> = fc.integer({ min: 1, max: 4 }).chain((size) => {
  const side = (...columns) => fc.record({ table: fc.nat(size - 1), column: fc.constantFrom(...columns) });
  const pair = (...columns) => fc.record({ left: side(...columns), right: side(...columns) });
  const pairs = fc.array(fc.oneof(pair('x', 'y', 'z'), pair('x', 'y', 'z'), pair('s'), pair('big'), pair('day')), {
    maxLength: 7,
  });
  const one = fc.record({
    table: fc.constantFrom(0, 0, 1, 1, 2, 2, 3),
    filters: fc.array(predicate, { maxLength: 1 }),
  });
  return fc.record({
    tables: fc.array(one, { minLength: size, maxLength: size }),
    classes: pairs.map((all) => equivalenceClasses(all.filter(({ left, right }) => left.table !== right.table))),
  });
});

describe.each([
  ['in memory', undefined],
  ['inside PostgreSQL', 0],
  ['with only some tables in memory', 250],
])('counting %s', (_, cells) => {
  test('every sub-plan and the whole block equal COUNT(*)', async () => {
    const counter = createCounter(client, schema, cells);
    let filledJoins = 0;
    await fc.assert(
      fc.asyncProperty(blocks, async (block) => {
        const sets = [...subplansOfBlock(block).sets, 2 ** block.tables.length - 1];
        const expected = [];
        for (const set of sets)
          expected.push(await countOf(queryToSql(fromBlock(schema, subBlock(block, set)), undefined, schema)));
        expect(await counter.countSubplans(block, sets)).toEqual(expected);
        filledJoins += expected.slice(block.tables.length, -1).filter((rows) => rows > 0).length;
      }),
      { numRuns: 150 },
    );
    expect(filledJoins).toBeGreaterThan(30);
    const held = [0, 1, 2].filter((index) => counter.holds(index) && schema.tables[index].rows > 0).length;
    expect(held > 0).toBe(cells !== 0);
  });

  test('a cycle with a composite key and a tail', async () => {
    const index = (name) => schema.tables.findIndex((each) => each.name === name);
    const members = (...refs) => refs.map(([table, column]) => ({ table, column }));
    const block: Block = {
      tables: ['a', 'b', 'C c', 'a'].map((name) => ({ table: index(name), filters: [] })),
      classes: [
        members([0, 'x'], [1, 'x']),
        members([0, 'ok'], [1, 'ok']),
        members([1, 'y'], [2, 'y']),
        members([2, 's'], [0, 's'], [3, 's']),
      ],
    };
    expect(joinTree(block, 15)).toHaveLength(3);
    const rows = await countOf(
      'SELECT count(*) FROM a, b, "C c" c, a e WHERE (a.x, a.ok) = (b.x, b.ok) AND b.y = c.y AND c.s = a.s AND e.s = a.s',
    );
    expect(rows).toBeGreaterThan(0);
    expect(await createCounter(client, schema, cells).count(block)).toBe(rows);
  });
});

test('the native kernels agree with their plain twins', () => {
  const native = exactKernels();
  expect(native.name).toMatch(/^native/);
  const random = new Random(1);
  for (const length of [0, 1, 1023, 1024, 5000]) {
    const draw = (size, bound) => Uint32Array.from({ length: size }, () => random.below(bound));
    const [a, b, numbers] = [draw(length, 9).sort(), draw(length, 9), draw(9, 5)];
    const results = [native, portableExactKernels].map((kernels) =>
      [
        [2, 6, 0, 9],
        [0, 9, 3, 2],
        [4, 0, 0, 9],
      ].map((bounds) => {
        const all = new Uint32Array(length);
        const rows = all.subarray(0, kernels.select(all, Uint32Array.from(bounds), a, b));
        const [counts, spread] = [new Uint32Array(9).fill(7), new Float64Array(rows.length)];
        kernels.count(counts, rows, b);
        kernels.spread(spread, rows, b, numbers, Float64Array.of(0, 1.5, 2, 3, 4));
        return [rows, counts, spread];
      }),
    );
    expect(results[0]).toEqual(results[1]);
  }
  expect(() => native.select(new Uint32Array(4), new Uint32Array(2), new Uint32Array(3))).toThrow(/wrong arrays/);
});

describe('countQuery', () => {
  const ref = (name, filters = []) => ({ alias: name[0].toLowerCase(), schema: 'public', name, filters });
  const above = (value) => [{ predicate: { kind: 'compare', column: 'y', op: '>', value } }];
  const equal = (left, right, column, on?) => ({ left: { table: left, column }, right: { table: right, column }, on });
  const tables = [ref('a', above('0')), ref('b', above('1')), ref('C c')];
  const [A, B] = ['(SELECT * FROM a WHERE y > 0) a', '(SELECT * FROM b WHERE y > 1) b'];
  const special = (kind, left, right) => ({ kind, left, right });

  test.each([
    [
      `${A} LEFT JOIN ${B} ON a.x = b.x JOIN "C c" c ON c.s = a.s`,
      [equal(0, 1, 'x', 0), equal(0, 2, 's')],
      [special('left', 1, 2)],
    ],
    [
      `${A} LEFT JOIN (${B} JOIN "C c" c ON c.s = b.s) ON a.x = b.x`,
      [equal(0, 1, 'x', 0), equal(1, 2, 's')],
      [special('left', 1, 6)],
    ],
    [
      `${A} LEFT JOIN ${B} ON a.x = b.x LEFT JOIN "C c" c ON c.s = b.s`,
      [equal(0, 1, 'x', 1), equal(1, 2, 's', 0)],
      [special('left', 2, 4), special('left', 1, 2)],
    ],
    [
      `${A} FULL JOIN ${B} ON a.x = b.x LEFT JOIN "C c" c ON c.s = b.s`,
      [equal(0, 1, 'x', 0), equal(1, 2, 's', 1)],
      [special('full', 1, 2), special('left', 2, 4)],
    ],
    [
      `${A}, "C c" c WHERE c.x = a.x AND a.x IN (SELECT x FROM ${B})`,
      [equal(0, 1, 'x'), equal(1, 2, 'x')],
      [special('semi', 1, 2)],
    ],
    [
      `${A} WHERE NOT EXISTS (SELECT FROM ${B} WHERE b.x = a.x AND EXISTS (SELECT FROM "C c" c WHERE c.s = b.s))`,
      [equal(0, 1, 'x', 0), equal(1, 2, 's', 1)],
      [special('anti', 1, 6), special('semi', 2, 4)],
    ],
  ])('%s', async (from, joins, specialJoins) => {
    const counter = createCounter(client, schema);
    const rows = await countOf(`SELECT count(*) FROM ${from}`);
    expect(rows).toBeGreaterThan(0);
    expect(await counter.countQuery({ tables, joins, specialJoins })).toBe(rows);
    expect(await counter.countQuery({ tables, joins, specialJoins }, 2)).toBe(
      await countOf(`SELECT count(*) FROM ${B}`),
    );
  });

  test('counts opaque clauses from their text, and does not guess without it', async () => {
    const counter = createCounter(client, schema);
    const query = (sql) => ({
      tables: [ref('a', [{ predicate: { kind: 'opaque' }, sql }]), ref('b')],
      joins: [equal(0, 1, 'x')],
      conditions: [{ tables: 3, sql: 'a.y < b.y' }],
    });
    const rows = await countOf('SELECT count(*) FROM a, b WHERE a.x = b.x AND a.y % 2 = 0 AND a.y < b.y');
    expect(await counter.countQuery(query('a.y % 2 = 0'))).toBe(rows);
    expect(await counter.countQuery(query(undefined))).toBeUndefined();
    expect(await counter.countQuery(query('a.y / 0 = 1'))).toBeUndefined();
    expect(await counter.countQuery(query(undefined), 2)).toBe(18);
  });
});
