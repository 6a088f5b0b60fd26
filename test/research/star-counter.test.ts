import { expect, test, vi } from 'vitest';
import { bitsetKernels, portableBitsetKernels } from '../../services/models/kernels/bitsets.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { createStudyCounter } from '../../services/research/star-counter.js';
import { Random } from '../../services/support/random.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { useDatabases } from '../fixtures/trained.js';

const createDatabase = useDatabases();

/** Sales have NULL keys and keys without a partner, and their number is not a multiple of 32. */
const STAR_SQL = `
  CREATE TABLE days (id integer PRIMARY KEY, month integer);
  INSERT INTO days SELECT i, nullif(i % 13, 0) FROM generate_series(1, 90) i;
  CREATE TABLE shops (id integer UNIQUE, region text);
  INSERT INTO shops SELECT nullif(i, 3), chr(97 + i % 4) FROM generate_series(1, 12) i;
  CREATE TABLE notes (shop integer);
  INSERT INTO notes SELECT i % 5 FROM generate_series(1, 20) i;
  CREATE TABLE sales (day integer, shop integer, price numeric(6, 2));
  INSERT INTO sales SELECT nullif(i * 7 % 100, 5), nullif(i % 14, 1), nullif(i * i % 1009, 4) / 4.0
    FROM generate_series(1, 3001) i;
  ANALYZE;`;

test('counts stars as PostgreSQL does, and passes other joins on', async () => {
  const { client, count } = await createDatabase(STAR_SQL);
  await client.query('BEGIN');
  const schema = await readSchema(client);
  const counter = createStudyCounter(client, schema, 1000);
  const counted = (from) => counter.countQuery(sqlToQuery(`SELECT * FROM ${from}`, schema));
  const fromBitsets = vi.spyOn(bitsetKernels(), 'count');
  const random = new Random(1);
  const op = () => random.pick(['<', '<=', '=', '>=', '>']);
  const maybe = (text) => (random.next() < 0.6 ? text : '');
  for (let i = 0; i < 120; i++) {
    const from = [
      'sales s',
      maybe(`JOIN days d ON d.id = s.day ${maybe(`AND d.month ${op()} ${random.below(15) - 1}`)}`),
      maybe(`JOIN shops h ON s.shop = h.id ${maybe(`AND h.region = '${random.pick([...'abcdz'])}'`)}`),
      maybe(`WHERE s.price ${op()} ${random.below(1020) / 4} ${maybe(`AND s.price ${op()} ${random.below(260)}`)}`),
    ].join(' ');
    expect(await counted(from), from).toBe(await count(from));
  }
  expect(fromBitsets).toHaveBeenCalledTimes(120);
  for (const from of ['sales s JOIN notes n ON n.shop = s.shop', 'sales WHERE price <> 1', 'sales WHERE day IS NULL']) {
    expect(await counted(from), from).toBe(await count(from));
  }
  expect(fromBitsets).toHaveBeenCalledTimes(120);
});

test.each([0, -1])('the bitset kernels agree with their twins, with a flip of %i', (flip) => {
  const random = new Random(2);
  const [bits, other] = [0, 1].map(() => Int32Array.from({ length: 1003 }, () => random.below(2 ** 32)));
  const [fast, plain] = [bitsetKernels(), portableBitsetKernels].map((kernels) => {
    const result = bits.slice();
    kernels.intersect(result, other, flip);
    return { result, count: kernels.count(result) };
  });
  expect(fast).toEqual(plain);
  expect(plain.count / (32 * 1003)).toBeCloseTo(0.25, 1);
});
