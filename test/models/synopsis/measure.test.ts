import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { openModel } from '../../../services/models/model.js';
import { readModelFile } from '../../../services/models/model-file.js';
import { SHOP_SQL } from '../../fixtures/shop.js';
import { useDatabases } from '../../fixtures/trained.js';

const database = useDatabases();
let trained;
let unsmoothed;

beforeAll(async () => {
  trained = await (await database(SHOP_SQL)).train({ settings: { rows: 1500, buckets: 64 } });
  const file = await readModelFile(trained.file);
  unsmoothed = await openModel({ ...file, state: { ...file.state, details: { revision: 1 } } }, 'unsmoothed');
});

const RANGES = {
  'o.id': 20_000,
  'o.quantity': 19,
  'o.customer_id': 2000,
  'o.product_id': 300,
  'c.age': 78,
  'r.stars': 5,
};
const ROWS = { o: 20_000, r: 5000, c: 2000 };
const SHAPES = [
  { tables: ['orders o'], joins: [] },
  { tables: ['orders o', 'customers c'], joins: ['c.id = o.customer_id'] },
  {
    tables: ['orders o', 'orders twin', 'products p'],
    joins: ['twin.customer_id = o.customer_id', 'p.id = o.product_id'],
  },
  {
    tables: ['orders o', 'customers c', 'reviews r', 'products p'],
    joins: ['c.id = o.customer_id', 'r.customer_id = c.id', 'p.id = o.product_id'],
  },
];

const cases = fc.constantFrom(...SHAPES).chain(({ tables, joins }) => {
  const columns = Object.keys(RANGES).filter((column) => tables.some((table) => table.endsWith(` ${column[0]}`)));
  const cut = fc.constantFrom(...columns).chain((column) => fc.tuple(fc.constant(column), fc.nat(RANGES[column])));
  const filter = fc.oneof(
    fc.tuple(cut, fc.constantFrom('<', '<=', '>', '>=')).map(([[column, value], op]) => `${column} ${op} ${value}`),
    fc.constantFrom('o.paid', "(NOT o.paid OR o.placed < '2021-03-01')"),
  );
  const clauses = fc.array(filter, { maxLength: 3 }).map((filters) => [...joins, ...filters]);
  return fc.record({ tables: fc.constant(tables), clauses, cut, filter });
});

const fromOf = (tables, clauses) => `${tables} WHERE ${['true', ...clauses].join(' AND ')}`;
const rowsOf = (tables, clauses) => trained.rows(fromOf(tables, clauses));

/** Whether the weight of 16 sampled rows passes in every table. Below that, the prior has a say. */
function isResolved(tables, clauses) {
  const query = trained.query(fromOf(tables, clauses));
  const rows = new Map(trained.model.estimate(query).subplans.map((subplan) => [subplan.tables, subplan.rows]));
  return query.tables.every(({ alias }, i) => Number(rows.get(1 << i)) >= (16 * (ROWS[alias] ?? 0)) / 1500);
}

// Where few sampled rows carry a join, smoothing moves its estimate a little.
test.each([
  { smooths: false, tolerance: 1e-5 },
  { smooths: true, tolerance: 0.05 },
])('estimates add up when a range is split: %o', ({ smooths, tolerance }) => {
  const model = smooths ? trained.model : unsmoothed;
  const rowsOf = (tables, clauses) => model.rows(trained.query(fromOf(tables, clauses)));
  fc.assert(
    fc.property(cases, ({ tables, clauses, cut: [column, value] }) => {
      const halves = [`${column} <= ${value}`, `${column} >= ${value + 1}`].map((half) => [...clauses, half]);
      fc.pre(halves.every((half) => isResolved(tables, half)));
      const [low, high] = halves.map((half) => rowsOf(tables, half));
      const whole = rowsOf(tables, [...clauses, `${column} IS NOT NULL`]);
      expect(Math.abs(low + high - whole)).toBeLessThanOrEqual(2 + tolerance * whole);
    }),
    { numRuns: 400 },
  );
});

test("on one table they add up to within a fraction of one sampled row's weight, however narrow the range", () => {
  fc.assert(
    fc.property(cases, ({ tables, clauses, cut: [column, value] }) => {
      fc.pre(tables.length === 1);
      const [low, high] = ['<', '>='].map((op) => rowsOf(tables, [...clauses, `${column} ${op} ${value}`]));
      expect(Math.abs(low + high - rowsOf(tables, clauses))).toBeLessThanOrEqual((0.6 * ROWS.o) / 1500);
    }),
    { numRuns: 400 },
  );
});

test('estimates never grow when a filter is added', () => {
  fc.assert(
    fc.property(cases, ({ tables, clauses, filter }) => {
      fc.pre(tables.length === 1 || isResolved(tables, [...clauses, filter]));
      expect(rowsOf(tables, [...clauses, filter])).toBeLessThanOrEqual(rowsOf(tables, clauses) * (1 + 1e-6));
    }),
    { numRuns: 1000 },
  );
});

test('estimates do not depend on the order of tables or clauses', () => {
  const shuffled = (items) => fc.shuffledSubarray(items, { minLength: items.length });
  const pairs = cases.chain((one) => fc.tuple(fc.constant(one), shuffled(one.tables), shuffled(one.clauses)));
  fc.assert(
    fc.property(pairs, ([one, tables, clauses]) => {
      expect(rowsOf(tables, clauses) / rowsOf(one.tables, one.clauses)).toBeCloseTo(1, 5);
    }),
    { numRuns: 400 },
  );
});
