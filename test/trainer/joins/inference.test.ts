import { beforeAll, expect, test } from 'vitest';
import { readSchema } from '../../../services/trainer/database/catalog.js';
import { guessJoins } from '../../../services/trainer/joins/discover.js';
import { nameJoins } from '../../../services/trainer/summary.js';
import { useDatabases } from '../../fixtures/trained.js';

const database = useDatabases();
let client;

beforeAll(async () => {
  ({ client } = await database(''));
});

/** A table of `rows` rows, numbered by `i`. `key` becomes its primary key. */
const table = (name: string, rows: number, list: string, key?: string) =>
  `CREATE TABLE ${name} AS SELECT ${list} FROM generate_series(1, ${rows}) i;` +
  (key ? `ALTER TABLE ${name} ADD PRIMARY KEY (${key});` : '');

async function guessesIn(statements: readonly string[]): Promise<string[]> {
  const sql = statements.join(';');
  const tables = [...sql.matchAll(/CREATE TABLE (\S+)/g)].map(([, name]) => name);
  await client.query(`BEGIN; ${sql}; ANALYZE ${tables}`);
  try {
    const schema = await readSchema(client);
    const joins = await guessJoins(client, schema);
    return nameJoins({ ...schema, joins })
      .map(({ join }) => join)
      .sort();
  } finally {
    await client.query('ROLLBACK');
  }
}

test.each<[string, string[], string[]]>([
  [
    'a key that is named after its table alone',
    [table('team', 800, 'i AS team, i % 9 AS tier'), table('ticket', 3000, 'i AS id, 1 + i % 800 AS team', 'id')],
    ['ticket.team = team.team'],
  ],
  [
    'camel case, plurals, prefixes and a leading id',
    [
      table('"tblCategories"', 40, 'i AS "ID"', '"ID"'),
      table('auth_user', 90, 'i AS id', 'id'),
      table('people', 70, 'i AS id', 'id'),
      table('post', 500, '1 + i % 40 AS "CategoryID", 1 + i % 90 AS user_id, 1 + i % 70 AS id_person'),
    ],
    ['post.CategoryID = tblCategories.ID', 'post.id_person = people.id', 'post.user_id = auth_user.id'],
  ],
  [
    'abbreviations, each to its own table, though the values fit both',
    [
      table('home_profile', 200, 'i AS hp_prof_sk, i % 5 AS hp_rooms', 'hp_prof_sk'),
      table('car_profile', 900, 'i AS cp_prof_sk, i % 5 AS cp_doors', 'cp_prof_sk'),
      table('department', 50, 'i AS id', 'id'),
      table('policy', 2000, '1 + i % 200 AS p_hprof_sk, 1 + i % 900 AS p_cprof_sk, 1 + i % 50 AS p_dept_id'),
    ],
    [
      'policy.p_cprof_sk = car_profile.cp_prof_sk',
      'policy.p_dept_id = department.id',
      'policy.p_hprof_sk = home_profile.hp_prof_sk',
    ],
  ],
  [
    'roles: a manager is an employee, and an author a user',
    [
      table('employees', 100, 'i AS id, 1 + i / 10 AS reports_to', 'id'),
      table('users', 300, '1000 + i AS id', 'id'),
      table('notes', 900, '1001 + i % 300 AS author_id, 1001 + i % 200 AS created_by'),
    ],
    ['employees.reports_to = employees.id', 'notes.author_id = users.id', 'notes.created_by = users.id'],
  ],
  [
    'text and uuid keys by their values, whatever the column is called',
    [
      table('airports', 300, "'A' || i AS code", 'code'),
      table('devices', 200, 'md5(i::text)::uuid AS id', 'id'),
      table('trips', 900, "'A' || 1 + i % 250 AS origin_code, md5((1 + i % 150)::text)::uuid AS scanner_id"),
    ],
    ['trips.origin_code = airports.code', 'trips.scanner_id = devices.id'],
  ],
  [
    'a composite key under two prefixes',
    [
      table('sold', 3000, '1 + i / 5 AS s_bill_number, i % 5 AS s_line_number', 's_bill_number, s_line_number'),
      table('returned', 400, 'i AS r_bill_number, i % 5 AS r_line_number', 'r_bill_number, r_line_number'),
    ],
    ['returned(r_bill_number, r_line_number) = sold(s_bill_number, s_line_number)'],
  ],
  [
    'a key whose first word all the columns of its table share',
    [table('items', 50, 'i AS id', 'id'), table('stock', 200, '1 + i % 50 AS item_id, i AS item_count')],
    ['stock.item_id = items.id'],
  ],
  [
    'a date to a calendar that it spans, and not one that any calendar would hold',
    [
      table('dim_date', 2000, "date '2020-01-01' + i AS date", 'date'),
      table('orders', 1500, "date '2020-02-01' + i AS order_date, date '2020-02-01' + i % 40 AS import_date"),
    ],
    ['orders.order_date = dim_date.date'],
  ],
  [
    'a table that is still empty, by its names',
    [table('shops', 50, 'i AS id', 'id'), table('visits', 0, 'i AS shop_id, i AS ticket_id')],
    ['visits.shop_id = shops.id'],
  ],
  [
    'the same names in two schemas, each within its own',
    ['east', 'west'].flatMap((schema) => [
      `CREATE SCHEMA ${schema}`,
      table(`${schema}.shops`, 50, 'i AS id', 'id'),
      table(`${schema}.sales`, 200, '1 + i % 50 AS shop_id'),
    ]),
    ['east.sales.shop_id = east.shops.id', 'west.sales.shop_id = west.shops.id'],
  ],
  [
    "no table's own key, though every value is in another's",
    [
      table('city', 600, 'i AS city_id', 'city_id'),
      table('address', 600, 'i AS address_id, 601 - i AS city_id', 'address_id'),
      table('logs', 300, 'i AS id', 'id'),
    ],
    ['address.city_id = city.city_id'],
  ],
  [
    'no counter or quantity that happens to lie within a dense key',
    [
      table('seconds', 4000, 'i AS second_sk', 'second_sk'),
      table('votes', 100, 'i AS id', 'id'),
      table('lines', 6000, '1 + i % 4000 AS order_number, 1 + i % 900 AS batch_id, 1 + i % 100 AS votes'),
    ],
    [],
  ],
  [
    'no name whose values are elsewhere, or of another type',
    [table('shops', 50, 'i AS id', 'id'), table('sales', 200, "-i AS shop_id, 'n' || i % 50 AS old_shop_id")],
    [],
  ],
  [
    'no column that a foreign key has settled',
    [
      table('shops', 50, 'i AS id', 'id'),
      table('outlets', 50, 'i AS id', 'id'),
      table('sales', 200, '1 + i % 50 AS shop_id'),
      'ALTER TABLE sales ADD FOREIGN KEY (shop_id) REFERENCES outlets',
    ],
    [],
  ],
  [
    'no child table to the parent that it inherits from',
    [
      table('payment', 0, 'i AS payment_id, i AS order_id', 'payment_id'),
      'CREATE TABLE payment_may () INHERITS (payment)',
      'CREATE TABLE payment_june () INHERITS (payment)',
      'INSERT INTO payment_may SELECT i, -i FROM generate_series(1, 300) i',
    ],
    [],
  ],
])('infers %s', async (_, statements, joins) => {
  expect(await guessesIn(statements)).toEqual(joins);
});
