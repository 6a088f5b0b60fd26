import { beforeEach, describe, expect, test } from 'vitest';
import { Random } from '../../services/support/random.js';
import type { PlanNode } from './fixture.js';
import { useBridge } from './fixture.js';
import { QueryMaker, RANDOM_SQL } from './random-query.js';

const SEED = Number(process.env.ROWCAST_TEST_SEED ?? 1);
const QUERIES = Number(process.env.ROWCAST_TEST_QUERIES ?? 150);
const CHEAP_WORKERS = 'SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0';
const SMALL_TABLES_DIVIDE = 'SET LOCAL min_parallel_table_scan_size = 0';

const bridge = useBridge(`${RANDOM_SQL};
  CREATE TABLE shelf AS SELECT i AS id, i % 20 AS aisle FROM generate_series(1, 400) i;
  CREATE TABLE book AS SELECT i AS id, 1 + i / 50 AS shelf_id, i % 100 AS genre, md5(i::text) AS title,
    CASE WHEN i > 19600 THEN 'lent' ELSE 'in' END AS state FROM generate_series(1, 20000) i;
  ALTER TABLE shelf ADD PRIMARY KEY (id); ALTER TABLE book ADD PRIMARY KEY (id);
  CREATE INDEX by_shelf ON book (shelf_id); CREATE INDEX by_state ON book (state);
  ANALYZE`);

beforeEach(() => bridge.db.rows('SET rowcast.mode = off; BEGIN'));

const FACTS = ['Node Type', 'Parallel Aware', 'Join Type', 'Strategy', 'Alias', 'Index Name'];
const outline = (node: PlanNode): string =>
  `${FACTS.flatMap((fact) => node[fact] || []).join(' ')}(${(node.Plans ?? []).map(outline).join(', ')})`;

/** Plans `sql` after `setUp`, and undoes that. */
async function plan(sql: string, setUp = '') {
  await bridge.db.rows(`SAVEPOINT s; ${setUp}`);
  const explained = await bridge.db.explain(sql).finally(() => bridge.db.rows('ROLLBACK TO s; RELEASE s'));
  return { ...explained, outline: outline(explained.plan) };
}

async function record(sql: string, setUp = '') {
  const planned = await plan(sql, `${setUp}; SET LOCAL rowcast.debug_skeleton = show`);
  const hex = String(bridge.db.notices.at(-1)?.message).replace('skeleton ', '');
  return { ...planned, hex, replay: `SET LOCAL rowcast.debug_skeleton = '${hex}'` };
}

describe('a plan comes back, for other constants, after a flip', () => {
  const NO_STATISTICS = 'ALTER TABLE book ALTER shelf_id TYPE integer';
  test.each([
    [
      'ANALYZE sees an empty queue',
      "SELECT count(*) FROM book a JOIN book b USING (genre) WHERE a.state = 'lent' AND b.state = 'lent' AND a.id <> $",
      "UPDATE book SET state = 'in' WHERE state = 'lent'; ANALYZE book",
    ],
    ['ORDER BY and LIMIT lose their statistics', 'SELECT * FROM book WHERE shelf_id = $ ORDER BY id DESC LIMIT 1', ''],
    ['max() loses its statistics', 'SELECT max(id) FROM book WHERE shelf_id = $', ''],
  ])('%s', async (_, sql, flip) => {
    if (!flip) await bridge.db.rows('ALTER TABLE book ALTER shelf_id SET (n_distinct = -1); ANALYZE book');
    const before = await record(sql.replace('$', '7'));
    await bridge.db.rows(flip || NO_STATISTICS);
    expect((await plan(sql.replace('$', '9'))).outline).not.toBe(before.outline);
    const again = await plan(sql.replace('$', '9'), before.replay);
    expect(again.outline).toBe(before.outline);
    expect(again.nodes.at(-1)?.['Plan Rows']).toBe(before.nodes.at(-1)?.['Plan Rows']);
  });
});

const JOINED = 'FROM shelf s JOIN book b ON b.shelf_id = s.id';
const NO_LOOPS = 'SET LOCAL enable_nestloop = off';
const ONLY_LOOPS = 'SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off';

test.each([
  ['a hash join', `SELECT * ${JOINED} WHERE s.id IN (1, 2)`, NO_LOOPS],
  ['a merge join', `SELECT * ${JOINED}`, `${NO_LOOPS}; SET LOCAL enable_hashjoin = off`],
  ['a nested loop', `SELECT * ${JOINED}`, ONLY_LOOPS],
  ['a semi join', 'SELECT * FROM book WHERE shelf_id IN (SELECT aisle FROM shelf)', ONLY_LOOPS],
  ['a bitmap scan', 'SELECT * FROM book WHERE id = 3', 'SET LOCAL enable_indexscan = off'],
  ['an index scan', 'SELECT * FROM book WHERE shelf_id > 0', 'SET LOCAL enable_seqscan = off'],
  ['sorted groups', 'SELECT genre, count(*) FROM book GROUP BY 1', 'SET LOCAL enable_hashagg = off'],
  ['hashed groups', 'SELECT genre FROM book WHERE id = 1 OR id = 2 GROUP BY 1', 'SET LOCAL enable_sort = off'],
  [
    'a join of subqueries',
    `SELECT * FROM (SELECT genre FROM book GROUP BY 1) g JOIN (SELECT aisle FROM shelf UNION SELECT id FROM book) u ON genre = aisle`,
    ONLY_LOOPS,
  ],
  ['partitions', 'SELECT * FROM split JOIN plain USING (k) WHERE split.k < 9', 'SET LOCAL enable_seqscan = off'],
  ['a write', 'UPDATE book SET genre = aisle FROM shelf WHERE shelf.id = shelf_id', ONLY_LOOPS],
  ['a parallel scan', 'SELECT count(*) FROM book WHERE genre = 1', CHEAP_WORKERS],
  ['a parallel join', `SELECT count(*) ${JOINED} WHERE genre < 50`, CHEAP_WORKERS],
])('what settings chose is made again without them: %s', async (_, sql, settings) => {
  await bridge.db.rows(SMALL_TABLES_DIVIDE);
  const chosen = await record(sql, settings);
  expect((await plan(sql)).outline).not.toBe(chosen.outline);
  const again = await plan(sql, chosen.replay);
  expect(again.outline).toBe(chosen.outline);
  expect(again.plan['Total Cost']).toBeLessThan(1e6);
  expect(again.nodes.filter((node) => node.Disabled)).toEqual([]);
});

test('what counts chose is made again without the daemon, with those counts', async () => {
  const sql = `SELECT * ${JOINED} WHERE s.aisle = 1 AND s.id < 30`;
  bridge.answer(() => 400);
  const chosen = await record(sql, 'SET LOCAL rowcast.mode = on; SET LOCAL rowcast.probes = off');
  await bridge.daemon.stop();
  expect((await plan(sql)).outline).not.toBe(chosen.outline);
  expect(await plan(sql, chosen.replay)).toMatchObject({ outline: chosen.outline, rows: 400 });
});

test("an index is known by its definition, in another tenant's schema too", async () => {
  const sql = "SELECT * FROM book WHERE lower(title) > '1' AND upper(title) > '0'";
  const indexes = 'CREATE INDEX ON book (upper(title)); CREATE INDEX wanted ON book (lower(title))';
  const chosen = await record(sql, 'CREATE INDEX ON book (lower(title)); SET LOCAL enable_seqscan = off');
  await bridge.db.rows(`CREATE SCHEMA tenant; SET LOCAL search_path = tenant;
    CREATE TABLE book AS SELECT title, id FROM public.book; ${indexes}; ANALYZE book`);
  expect((await plan(sql)).types).toEqual(['Seq Scan']);
  expect((await plan(sql, chosen.replay)).nodes.at(-1)?.['Index Name']).toBe('wanted');
});

test('a scan whose index is gone is planned as usual, and the rest of the plan stays', async () => {
  const sql = `SELECT * ${JOINED} WHERE state = 'lent'`;
  const chosen = await record(sql, `${NO_LOOPS}; SET LOCAL enable_hashjoin = off; DROP INDEX by_shelf`);
  expect(chosen.outline).toMatch(/^Merge Join.*by_state/);
  const again = await plan(sql, `DROP INDEX by_state; ${chosen.replay}`);
  expect(again.outline).toMatch(/^Merge Join/);
  expect(again.plan['Total Cost']).toBeLessThan(1e6);
});

test('WHERE CURRENT OF keeps its scan', async () => {
  const { replay } = await record('DELETE FROM shelf');
  await bridge.db.rows(`DECLARE c CURSOR FOR TABLE shelf; MOVE c; ${replay}`);
  expect((await bridge.db.client.query('DELETE FROM shelf WHERE CURRENT OF c')).rowCount).toBe(1);
});

test("a planning that fails leaves the planner's settings as they were", async () => {
  const { replay } = await record('SELECT genre FROM book GROUP BY 1', 'SET LOCAL enable_hashagg = off');
  const failing = "SELECT genre FROM book GROUP BY 1 HAVING max(title) > current_setting('no.such')";
  await expect(plan(failing, replay)).rejects.toThrow('no.such');
  expect(await bridge.db.rows("SELECT name FROM pg_settings WHERE name ~ '^enable_' AND setting <> boot_val")).toEqual(
    [],
  );
});

test("random queries give equal rows with their own skeleton, another's and a damaged one", async () => {
  const random = new Random(SEED, 'skeleton');
  const maker = new QueryMaker(random);
  const choices = [
    NO_LOOPS,
    ONLY_LOOPS,
    CHEAP_WORKERS,
    'SET LOCAL enable_seqscan = off',
    'SET LOCAL random_page_cost = 0.1',
  ];
  await bridge.db.rows(`${SMALL_TABLES_DIVIDE}; SET LOCAL max_parallel_workers = 0`);
  let [reproduced, previous] = [0, ''];
  for (let i = 0; i < QUERIES; i++) {
    const { fromWhere, ids } = maker.next();
    const sql = `SELECT count(*), sum(hashtext(ROW(${ids})::text)) ${fromWhere}`;
    const expected = await bridge.db.rows(sql);
    const { hex, replay, outline } = await record(sql, random.pick(choices));
    if ((await plan(sql, replay)).outline === outline) reproduced++;
    const damaged = Buffer.from(hex, 'hex').map((byte) => (random.below(12) === 0 ? random.below(11) : byte));
    for (const skeleton of [hex, previous, Buffer.from(damaged).toString('hex')]) {
      await bridge.db.rows(`SET LOCAL rowcast.debug_skeleton = '${skeleton}'`);
      expect(await bridge.db.rows(sql), `${skeleton} ${sql}`).toEqual(expected);
    }
    await bridge.db.rows("SET LOCAL rowcast.debug_skeleton = ''");
    previous = hex;
  }
  // Costs still decide where a Gather goes, and before 17 the method of a join that has a one-time filter.
  expect(reproduced).toBeGreaterThan(0.8 * QUERIES);
});
