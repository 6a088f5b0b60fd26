import { beforeAll, expect, test } from 'vitest';
import { qError } from '../../services/support/figures.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
const JOIN = "orders o JOIN customers c ON c.id = o.customer_id WHERE c.tier = 'gold'";
let trained;
let base;

beforeAll(async () => {
  trained = await (await database(`${SHOP_SQL} CREATE TABLE fresh (id integer)`)).train();
  base = { ...trained.query(JOIN), database: trained.model.schema.database };
});

const withTable = (position, changes) => ({
  ...base,
  tables: base.tables.map((table, i) => (i === position ? { ...table, ...changes } : table)),
});
const rowsOf = (query, set) => trained.model.estimate(query).subplans.find(({ tables }) => tables === set)?.rows;

test("a filter that it cannot judge enters as PostgreSQL's selectivity, and the rest still counts", () => {
  const query = withTable(0, { filters: [{ predicate: { kind: 'opaque' }, selectivity: 0.25 }] });
  expect(rowsOf(query, 1)).toBe(5000);
  expect(rowsOf(query, 3) / rowsOf(base, 3)).toBeCloseTo(0.25, 3);
});

test("a join that it cannot judge enters as PostgreSQL's selectivity", () => {
  const query = trained.query(`products p, ${JOIN} AND p.id = c.age`);
  const joins = query.joins.map((join) => ({ ...join, selectivity: 0.01 }));
  expect(rowsOf({ ...query, joins }, 7) / rowsOf(base, 3)).toBeCloseTo(300 * 0.01, 2);
  // With no judged join in it, PostgreSQL's own formula is as good.
  expect(rowsOf({ ...query, joins }, 5)).toBeUndefined();
});

test('a join on several columns that it cannot judge is not taken for one row', () => {
  const query = trained.query('orders o JOIN reviews r ON r.customer_id = o.customer_id AND r.id = o.quantity');
  const joins = query.joins.map((join) => ({ ...join, selectivity: 1 / 5000 }));
  const judged = rowsOf({ ...query, joins: joins.slice(0, 1) }, 3);
  // The two selectivities would multiply to 1 in 25 million, but no key has more values than 20,000 rows.
  expect(rowsOf({ ...query, joins }, 3) / judged).toBeCloseTo(5000 / 20_000, 3);
});

test('a clause over two tables multiplies only the sub-plans that hold both', () => {
  const query = { ...base, conditions: [{ tables: 3, selectivity: 0.5 }] };
  expect(rowsOf(query, 3) / rowsOf(base, 3)).toBeCloseTo(0.5, 3);
  expect(rowsOf(query, 2)).toBe(40);
});

test.each([{ name: 'other' }, { system: '1' }])('another database is declined: %o', (changes) => {
  const query = { ...base, database: { ...base.database, ...changes } };
  expect(trained.model.estimate(query)).toEqual({ subplans: [], declined: ['other_database'] });
});

test.each([
  ['unknown_table', { name: 'newer' }],
  ['recreated_table', { oid: 1 }],
  ['empty_at_training', { name: 'fresh', tuples: 500 }],
])('%s is declined, and the other tables are not', (reason, changes) => {
  expect(trained.model.estimate(withTable(0, changes))).toEqual({
    subplans: [{ tables: 2, rows: 40 }],
    declined: [reason],
  });
});

test("a retyped column's filter is left to PostgreSQL", () => {
  const filters = base.tables[1].filters.map((filter) => ({ ...filter, selectivity: 0.5 }));
  const query = withTable(1, { filters, columns: [{ name: 'tier', number: 2, typeOid: 1043 }] });
  expect(trained.model.estimate(query).declined).toEqual(['changed_column']);
  expect(rowsOf(query, 2)).toBe(1000);
});

test('a foreign key join grows with its referencing table only', () => {
  expect(rowsOf(withTable(0, { tuples: 60_000 }), 3) / rowsOf(base, 3)).toBeCloseTo(3, 2);
  expect(rowsOf(withTable(1, { tuples: 6000 }), 3) / rowsOf(base, 3)).toBeCloseTo(1, 2);
  expect(rowsOf(withTable(1, { tuples: 6000 }), 2)).toBe(120);
});

test.each([30_000, 20_000])('a range past the newest trained value is not empty, at %i rows', (tuples) => {
  const predicate = { kind: 'compare', column: 'placed', op: '>', value: '2030-01-01' };
  const query = withTable(0, { tuples, filters: [{ predicate, selectivity: 0.25 }] });
  expect(rowsOf(query, 1)).toBe(tuples / 4);
  expect(qError(rowsOf(query, 3), (rowsOf(base, 3) * tuples) / 80_000)).toBeLessThan(1.01);
});

test('a 20-table star gets its smaller joins, and says that the rest were left', () => {
  const arms = Array.from({ length: 19 }, (_, i) => `JOIN reviews r${i} ON r${i}.customer_id = c.id`);
  const query = trained.query(`customers c ${arms.join(' ')}`);
  const { subplans, declined } = trained.model.estimate(query);
  expect(subplans).toHaveLength(20 + 190 + 1140);
  expect(declined).toEqual(['too_many_subplans']);
  expect(trained.model.rows(query)).toBeGreaterThan(1e40);
});
