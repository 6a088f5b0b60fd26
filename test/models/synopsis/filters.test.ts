import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { useDatabases } from '../../fixtures/trained.js';

const VALUES = {
  big: ['bigint', '9007199254740992', '9007199254740993', '-9223372036854775808', '0'],
  exact: ['numeric', '0.1', '0.10000000000000000000001', '1e30', 'NaN', '-5.50'],
  wide: ['float8', '0.1', 'NaN', 'Infinity', '-Infinity', '-0'],
  word: ['text', '', 'Apple', 'apple pie', "it''s", 'a%b', 'tab\there', 'ünï', '😀'],
  code: ['char(4)', 'ab', 'abcd', 'b '],
  mood: ['mood', 'sad', 'fine', 'glad'],
  small: ['positive', '1', '2', '30'],
  day: ['date', '2020-02-29', '1066-10-14', 'infinity', '0044-03-15 BC'],
  at: ['timestamptz', '2020-01-01 00:00:00+00', '2020-01-01 00:00:00.000001+00', '2020-01-01 03:00:00+05:30'],
  ok: ['boolean', 't', 'f'],
  uid: ['uuid', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '00eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
};

const database = useDatabases();
let db;
let trained;

beforeAll(async () => {
  const columns = Object.entries(VALUES).map(
    ([name, [type, ...values]]) =>
      `(ARRAY[${values.map((value) => `'${value}'`)}, NULL])[1 + floor(random() * ${values.length + 1})]::${type} AS ${name}`,
  );
  db = await database(`
    CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
    CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
    SELECT setseed(0.5);
    CREATE TABLE things AS SELECT ${columns} FROM generate_series(1, 800)`);
  trained = await db.train();
});

const op = fc.constantFrom('=', '<>', '<', '<=', '>', '>=');
const leaf = fc.oneof(
  ...Object.entries(VALUES).map(([name, [, ...values]]) => {
    const value = fc.constantFrom(...values.map((text) => `'${text}'`));
    return fc.oneof(
      fc.tuple(op, value).map((parts) => `${name} ${parts.join(' ')}`),
      fc.tuple(value, value).map(([low, high]) => `${name} BETWEEN ${low} AND ${high}`),
      fc
        .array(fc.oneof(value, value, fc.constant('NULL')), { minLength: 1, maxLength: 3 })
        .map((list) => `${name} IN (${list})`),
      fc.constant(`${name} IS NULL`),
    );
  }),
  fc.constantFrom("word LIKE 'a%'", "word ILIKE '%PPLE%'", "word LIKE 'a\\%_'", "word LIKE '_'", "code LIKE 'ab__'"),
  fc.constantFrom('small = ANY (ARRAY[1, 30])', 'small < 1.5', 'ok', 'ok IS NOT TRUE', 'small > exact', 'big <> small'),
);
const { clause } = fc.letrec((tie) => ({
  clause: fc.oneof(
    { maxDepth: 3 },
    leaf,
    tie('clause').map((inner) => `NOT (${inner})`),
    fc.tuple(tie('clause'), fc.constantFrom('AND', 'OR'), tie('clause')).map((parts) => `(${parts.join(' ')})`),
  ),
}));

test('on a table that is stored whole, every filter gives the exact count', async () => {
  await fc.assert(
    fc.asyncProperty(clause, async (where) => {
      expect(trained.rows(`things WHERE ${where}`)).toBe(Math.max(1, await db.count(`things WHERE ${where}`)));
    }),
    { numRuns: 1000 },
  );
});
