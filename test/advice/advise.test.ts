import { expect, test } from 'vitest';
import { adviceScript, adviceText, advise } from '../../services/advice/index.js';
import { ORDERS, SLOW_ORDERS, useManagedServer } from './fixture.js';

const database = useManagedServer();
const RESCANS = /Nested Loop/;

test('correlated columns are named, the script mends the plan, and its undoing brings the plan back', async () => {
  const db = await database(ORDERS);
  const advice = await db.advise(SLOW_ORDERS);
  const [{ causes, ms, afterMs }] = advice.statements;
  expect(causes[0]).toMatchObject({ kind: 'correlation', node: 3 });
  expect(causes[0].text).toMatch(
    /expected 1 row of orders and found 800, because region, depot and courier go together/,
  );
  expect(advice.fixes[0]).toMatchObject({ kind: 'create-statistics', evidence: 'measured' });
  expect(afterMs).toBeLessThan(ms);

  const plan = () => db.psql(`EXPLAIN ${SLOW_ORDERS}`);
  expect(plan()).toMatch(RESCANS);
  const script = adviceScript(advice);
  db.psql(script);
  db.psql(script);
  expect(plan()).not.toMatch(RESCANS);
  db.psql(/^-- To undo:\n((?:-- .*\n?)+)/m.exec(script)[1].replace(/^-- /gm, ''));
  expect(plan()).toMatch(RESCANS);
});

test.each([
  [
    'stale-statistics',
    'analyze',
    'INSERT INTO orders SELECT g, 99, 0, 0, g FROM generate_series(1, 600) g;',
    'region = 99',
  ],
  [
    'statistics',
    'statistics-target',
    `ALTER TABLE orders ADD rare int, ALTER rare SET STATISTICS 1; ANALYZE orders;
     UPDATE orders SET rare = id WHERE region = 1;`,
    'rare IS NOT NULL',
  ],
  ['expression', 'create-statistics', '', "region::text = '7' AND abs(depot) = 7"],
])('the cause %s is mended by %s', async (cause, fix, change, where) => {
  const db = await database(ORDERS + change);
  const { statements, fixes } = await db.advise(SLOW_ORDERS.replace(/WHERE.*/, `WHERE ${where}`));
  expect(statements[0].causes[0].kind).toBe(cause);
  if (cause === 'expression' && db.psql('SHOW server_version_num') < '14') {
    expect(statements[0].notes.join()).toMatch(/need PostgreSQL 14/);
  } else expect(fixes[0].kind).toBe(fix);
});

test('an index is only estimated, and says so, unless it may be built', async () => {
  const db = await database(`
    CREATE TABLE entry AS SELECT g AS id, CASE WHEN g <= 1000 THEN 7 ELSE 10 + g % 500 END AS writer
      FROM generate_series(1, 100000) g;
    ALTER TABLE entry ADD PRIMARY KEY (id); ANALYZE entry`);
  const sql = 'SELECT * FROM entry WHERE writer = 7 ORDER BY id DESC LIMIT 5';
  const estimated = await db.advise(sql, { slowMs: 1 });
  expect(estimated.statements[0].causes[0].kind).toBe('limit');
  const index = { kind: 'index', title: 'Index entry (writer, id)' };
  expect(estimated.fixes).toContainEqual(expect.objectContaining({ ...index, evidence: 'estimated' }));
  expect(adviceText(estimated)).toContain('ESTIMATED and not measured');

  const built = await db.advise(sql, { slowMs: 1, buildIndexes: true });
  expect(built.fixes).toContainEqual(expect.objectContaining({ ...index, evidence: 'measured' }));
  expect(db.psql("SELECT count(*) FROM pg_indexes WHERE tablename = 'entry'")).toBe('1');
  db.psql(adviceScript(built));
  expect(db.psql(`EXPLAIN ${sql}`)).toContain('entry_writer_id');
});

test('a search within a text gets a trigram index, with its extension', async () => {
  const db = await database(
    'CREATE TABLE page AS SELECT md5(g::text) AS body FROM generate_series(1, 30000) g; ANALYZE page',
  );
  const sql = "SELECT * FROM page WHERE body ILIKE '%c4ca42%'";
  db.psql(adviceScript(await db.advise(sql, { slowMs: 1 })));
  expect(db.psql(`EXPLAIN ${sql}`)).toContain('Bitmap Index Scan');
});

test('a generic plan gets a setting, for the database or for a role', async () => {
  const db = await database(`
    CREATE TABLE entry AS SELECT g AS id, repeat('e', 40) AS body,
      CASE WHEN g % 2 = 0 THEN 1 WHEN g % 200 = 1 THEN 11 + g / 200 % 5 ELSE 100 + g / 2 % 4000 END AS writer
      FROM generate_series(1, 100000) g;
    ALTER TABLE entry ADD PRIMARY KEY (id); CREATE INDEX ON entry (writer); ANALYZE entry`);
  const calls = [11, 12, 13, 14, 15, 1].map((writer) => `EXECUTE newest(${writer});`).join('\n');
  const workload = `PREPARE newest(int) AS SELECT * FROM entry WHERE writer = $1 ORDER BY id DESC LIMIT 10;\n${calls}`;
  const advice = await db.advise(workload, { slowMs: 1 });
  expect(advice.statements[0]).toMatchObject({ calls: 6, values: ['1'] });
  expect(advice.statements[0].causes[0].kind).toBe('generic-plan');
  const forRole = await db.advise(workload, { slowMs: 1, role: 'reader' });
  expect(forRole.fixes.flatMap(({ apply }) => apply).join()).toMatch(
    /ALTER ROLE "reader" IN DATABASE .* plan_cache_mode/,
  );
  db.psql(adviceScript(advice));
  expect(db.psql('SHOW plan_cache_mode')).toBe('force_custom_plan');
  await expect(db.advise(workload, { role: 'nobody' })).rejects.toThrow(/no role "nobody"/);
});

test('a fix that makes another statement slower is refused', async () => {
  // The statistics make the second statement's rows look common, so its LIMIT walks the key to the far end.
  const db = await database(`${ORDERS}
    INSERT INTO orders SELECT 28000 + g, 8 + g % 30, 8 + g % 30, 8 + g % 30, 0 FROM generate_series(1, 70000) g;
    ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (region) WHERE id > 0; VACUUM ANALYZE orders`);
  const where = 'WHERE region = 7 AND depot = 7 AND courier = 7 AND id > 0';
  const advice = await db.advise(`${SLOW_ORDERS}; SELECT * FROM orders ${where} ORDER BY id DESC LIMIT 1`);
  expect(advice.statements[0].notes.join()).toMatch(/Not offered: Create statistics .* made statement 2 slower/);
  expect(advice.fixes.map(({ kind }) => kind)).not.toContain('create-statistics');
});

test('a planner switch is advised for a function or one statement, and never for the database', async () => {
  const join = `WITH t AS MATERIALIZED (SELECT * FROM orders) SELECT sum(cents) FROM t LEFT JOIN fee USING (fee_no)
    WHERE region + 0 = 7 AND depot + 0 = 7`;
  const db = await database(`${ORDERS}
    CREATE FUNCTION total() RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN (${join}); END $$`);
  const advice = await db.advise(`SELECT total(); ${join}`);
  expect(advice.statements.find(({ sql }) => sql === join).causes[0].kind).toBe('derived');
  const applied = advice.fixes.flatMap(({ apply }) => apply).join('\n');
  expect(applied).toContain("ALTER FUNCTION public.total() SET enable_nestloop = 'off'");
  expect(applied).not.toMatch(/DATABASE.*enable_/);
  const { statement } = advice.fixes.find(({ kind }) => kind === 'local-setting');
  expect(db.psql(statement)).toBe(db.psql(join));
});

test('SQL that the planner cannot improve gets a rewrite with equal rows', async () => {
  const db = await database(ORDERS);
  const sql =
    'SELECT count(*) FROM orders o WHERE id < 100 AND id > (SELECT avg(id) / 200 FROM orders WHERE region = o.region)';
  const advice = await db.advise(sql);
  expect(advice.statements[0].causes[0].text).toMatch(/^A correlated subquery is run again/);
  const { statement } = advice.fixes.find(({ kind }) => kind === 'rewrite');
  expect(db.psql(statement)).toBe(db.psql(sql));
  expect(db.psql(`EXPLAIN ${statement}`)).not.toContain('SubPlan');
});

test('without a workload it reads pg_stat_statements, draws values, and leaves out its own statements', async () => {
  const db = await database(`${ORDERS} ${SLOW_ORDERS}; ${SLOW_ORDERS};`);
  await expect(advise({ db: db.url })).rejects.toThrow(/CREATE EXTENSION pg_stat_statements, or .* --workload/);
  await db.admin.query('CREATE EXTENSION pg_stat_statements');
  const [first, second] = [await advise({ db: db.url }), await advise({ db: db.url })];
  const statement = first.statements.find(({ sql }) => sql.includes('courier'));
  expect(statement).toMatchObject({ calls: 2, valuesDrawn: true, causes: [{ kind: 'correlation' }] });
  expect(new Set(statement.values).size).toBe(1);
  expect(adviceText(first)).toContain('drawn from the data');
  const texts = ({ statements, skipped }) => [...statements, ...skipped].map(({ sql }) => sql).sort();
  expect(texts(second)).toEqual(texts(first));
});
