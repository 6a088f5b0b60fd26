import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { likeMatcher } from '../../services/query/like.js';
import { comparatorFor, formatValue, parseValue } from '../../services/query/values.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
let client;

beforeAll(async () => {
  ({ client } = await database("SET TimeZone = 'America/New_York'"));
});

const digits = fc.stringMatching(/^[019]{1,20}$/);
const decimal = fc
  .tuple(fc.constantFrom('', '-'), digits, digits)
  .map(([sign, whole, part]) => `${sign}${whole}.${part}`);
const instant = fc
  .date({ min: new Date('1900-01-01'), max: new Date('2200-01-01'), noInvalidDate: true })
  .map((date) => date.toISOString().slice(0, -1).replace('T', ' '));
const zoned = fc.tuple(instant, fc.constantFrom('Z', '+05:30', '-08', '+0100')).map((parts) => parts.join(''));

test.each([
  ['integer', 'bigint', fc.bigInt(2n ** 53n - 3n, 2n ** 53n + 3n).map(String)],
  ['numeric', 'numeric', fc.oneof(decimal, fc.constantFrom('NaN', '1e25', '0.000', '1e-7'))],
  ['float', 'float8', fc.double().map(String)],
  ['timestamp', 'timestamp', fc.oneof(instant, fc.constantFrom('infinity', '2020-01-05 01:02:03', '0001-01-01 BC'))],
  ['timestamptz', 'timestamptz', fc.oneof(zoned, fc.constantFrom('2020-07-01 08:00', '2020-07-01 12:00Z'))],
  ['text', 'text', fc.string({ unit: fc.constantFrom('a', 'B', 'é', '\uffee', '😀'), maxLength: 3 })],
])('%s values order, and print, as PostgreSQL reads them', async (type, sqlType, texts) => {
  const column = { name: 'c', type, number: 1, typeOid: 0 };
  await fc.assert(
    fc.asyncProperty(texts, texts, async (a, b) => {
      const [x, y] = [a, b].map((text) => parseValue(column, text, 'America/New_York'));
      const { rows } = await client.query(
        `SELECT ($1::${sqlType} > $2)::int - ($1 < $2)::int AS order, $1 = $3 AS same`,
        [a, b, formatValue(column, x)],
      );
      expect(rows[0]).toEqual({ order: Math.sign(comparatorFor(column)(x, y)) + 0, same: true });
      expect(Object.is(x, y)).toBe(rows[0].order === 0);
    }),
  );
});

test.each(['01/02/2024', '2023-02-30', 'today', ''])('the date "%s" is not guessed at', (text) => {
  expect(parseValue({ type: 'date' }, text)).toBeUndefined();
});

test('LIKE matches as PostgreSQL does', async () => {
  const of = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 5 });
  await fc.assert(
    fc.asyncProperty(of('a', 'b', '%', '😀'), of('a', 'b', '%', '%', '_', '\\%', '😀'), async (text, pattern) => {
      const { rows } = await client.query('SELECT $1::text LIKE $2 AS matches', [text, pattern]);
      expect(likeMatcher(pattern, false)(text)).toBe(rows[0].matches);
    }),
    { numRuns: 1000 },
  );
});
