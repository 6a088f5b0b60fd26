import { beforeEach, describe, expect, test } from 'vitest';
import type { PlanNode } from './fixture.js';
import { useBridge } from './fixture.js';

const bridge = useBridge(`
  CREATE TABLE author (id int PRIMARY KEY, email text, secret text);
  CREATE TABLE post (id int PRIMARY KEY, author_id int, topic int, contact text, score numeric, tag text);
  INSERT INTO author SELECT i, 'a' || i, 'hidden' FROM generate_series(1, 3000) i;
  INSERT INTO post SELECT i, nullif(i % 3100, 7), i % 5, 'a' || i, (ARRAY[1.0, 1.00, 2])[1 + i % 3],
    CASE WHEN i % 5 = 1 THEN i::text ELSE 'word' END FROM generate_series(1, 40000) i;
  CREATE INDEX ON author (email); CREATE INDEX ON post (contact); CREATE INDEX ON post (author_id);
  CREATE INDEX ON post (topic, id);
  CREATE TABLE note AS SELECT i AS id, i::text AS body FROM generate_series(1, 10) i;
  INSERT INTO note VALUES (-1, 'no number');
  CREATE VIEW share AS SELECT id, author_id, topic, contact, 10 / topic AS ratio FROM post;
  CREATE VIEW either AS SELECT p.id FROM post p JOIN author a ON a.id = p.author_id WHERE p.contact = 'a5' OR a.email = 'a5';
  CREATE FUNCTION announce(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN $1; END';
  CREATE FUNCTION shares() RETURNS SETOF share STABLE LANGUAGE sql AS 'TABLE share';
  CREATE ROLE guest;
  GRANT SELECT ON post TO guest; GRANT SELECT (id, email) ON author TO guest;
  ANALYZE`);

const JOIN = 'FROM post p JOIN author a ON a.id = p.author_id';
const EITHER = "(p.contact = 'a5' OR a.email = 'a5')";

beforeEach(() =>
  bridge.db.rows(`SET rowcast.debug_rewrites = on; SET rowcast.min_cost = 1e100; SET work_mem = '64kB';
    SET max_parallel_workers_per_gather = 0`),
);

const sortedRows = async (sql: string) => (await bridge.db.rows(sql)).map((row: object) => JSON.stringify(row)).sort();

/** Checks that the statement gives PostgreSQL's rows, and returns its rewritten plan as it ran. */
async function compare(sql: string, reference = sql) {
  expect(await sortedRows(sql)).toEqual(await bridge.db.natively(() => sortedRows(reference)));
  const explained = await bridge.db.explain(sql, 'ANALYZE, VERBOSE, TIMING OFF');
  const cover = explained.nodes.find((node) => node['Node Type'] === 'Custom Scan') as PlanNode;
  const rowsRead = explained.nodes
    .filter((node) => node['Relation Name'])
    .reduce(
      (sum, node) => sum + node['Actual Loops'] * (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)),
      0,
    );
  return { ...explained, rewrites: explained.rowcast.Rewrites ?? '', cover, input: cover?.Plans.at(-1), rowsRead };
}

const rewritesOf = async (sql: string) => (await bridge.db.explain(sql)).rowcast.Rewrites ?? '';

describe('cached_subquery', () => {
  const AVERAGE = 'SELECT avg(id) AS mean FROM post WHERE topic = p.topic';

  test.each([
    ['a scalar subquery', `SELECT id FROM post p WHERE id <= 20 AND id * 2000 > (${AVERAGE})`],
    [
      'a subquery on a CTE',
      `WITH c AS (SELECT * FROM post WHERE id < 99) SELECT (SELECT sum(id) FROM c WHERE topic = p.topic) FROM c p`,
    ],
    ['a LATERAL subquery', `SELECT mean FROM (SELECT * FROM post WHERE id + 0 = id % 21) p, LATERAL (${AVERAGE}) a`],
  ])('runs %s once for each key', async (_, sql) => {
    await bridge.db.rows("SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'enable_memoize'");
    const { rewrites, cover, input } = await compare(sql);
    expect(rewrites).toBe('cached_subquery');
    expect(input['Actual Loops']).toBe(5);
    expect(cover['Cache Hits']).toBe(cover['Actual Loops'] - 5);
  });

  test('keeps apart values that are equal but print differently', async () => {
    const { input } = await compare('SELECT (SELECT p.score::text FROM note LIMIT 1) FROM post p WHERE id < 50');
    expect(input['Actual Loops']).toBe(3);
  });

  test('keeps within its memory, with many keys and with one long result', async () => {
    const keys = await compare(
      'SELECT sum((SELECT max(id) FROM note WHERE id < p.author_id)) FROM post p WHERE id < 9000',
    );
    expect(keys.cover['Cache Overflows']).toBeGreaterThan(0);
    const long = await compare(
      'SELECT cardinality(ARRAY(SELECT id FROM post WHERE topic = abs(n.id) % 2)) FROM note n',
    );
    expect(long.cover['Cache Overflows']).toBe(long.cover['Actual Loops']);
  });

  test('does not replay the start of a LATERAL subquery that was cut short', async () => {
    await bridge.db.rows("SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'enable_memoize'");
    const { rewrites } = await compare(`
      SELECT ARRAY(SELECT l.id FROM note o, LATERAL (SELECT id FROM note WHERE id > o.id ORDER BY id) l LIMIT n.id + 2)
      FROM note n`);
    expect(rewrites).toBe('cached_subquery');
  });

  test('still refuses a second row', async () => {
    await expect(bridge.db.rows('SELECT (SELECT id FROM note WHERE id > n.id) FROM note n')).rejects.toThrow(
      /more than one row/,
    );
  });

  test('lowers the cost only where keys repeat', async () => {
    const ratio = async (key: string) => {
      const cost = async () =>
        (await bridge.db.explain(`SELECT (SELECT sum(id) FROM author WHERE id <> p.${key}) FROM post p`)).plan[
          'Total Cost'
        ];
      return (await cost()) / (await bridge.db.natively(cost));
    };
    expect(await ratio('topic')).toBeLessThan(0.01);
    expect(await ratio('id')).toBeGreaterThan(0.99);
  });
});

describe('split_or', () => {
  test.each([
    ['a join', `SELECT p.topic ${JOIN} WHERE ${EITHER}`],
    ['an outer join', `SELECT p.id, a.email FROM post p LEFT JOIN author a ON a.id = p.author_id WHERE ${EITHER}`],
    ['a view', 'SELECT count(*) FROM either'],
    [
      'a subquery',
      "SELECT id FROM post WHERE contact = 'a9' OR author_id IN (SELECT id FROM author WHERE email = 'a5')",
    ],
    ['a page of one table', 'SELECT id FROM post WHERE topic = 1 OR author_id = 9 ORDER BY id DESC LIMIT 5 OFFSET 2'],
    [
      "an ORM's EXISTS",
      "SELECT id FROM post p WHERE contact = 'a9' OR EXISTS (SELECT 1 FROM author WHERE id = p.author_id AND email = 'a5' LIMIT 1)",
    ],
    ['an OR after one with no index', `SELECT p.id ${JOIN} WHERE (p.tag = 'word' OR a.secret IS NULL) AND ${EITHER}`],
    ['an OR after one that most rows pass', `SELECT p.id ${JOIN} WHERE (p.topic < 4 OR a.id > 9) AND ${EITHER}`],
    [
      'an OR of many arms',
      `SELECT p.id ${JOIN} WHERE a.email = 'a5' ${Array.from({ length: 20 }, (_, i) => `OR p.contact = 'a${i}'`).join(' ')}`,
    ],
    [
      'a computed column',
      `SELECT p.ratio FROM share p JOIN author a ON a.id = p.author_id WHERE p.contact = 'a6' OR a.email = 'a6'`,
    ],
  ])('gives each arm its index in %s', async (_, sql) => {
    await bridge.db.rows('SET random_page_cost = 1');
    const { rewrites, rowsRead } = await compare(sql);
    expect(rewrites).toBe('split_or');
    expect(rowsRead).toBeLessThan(100);
  });

  test('turns an OR in ON into a join for each arm', async () => {
    const { rewrites, types } = await compare(
      'SELECT p.id, n.id AS n FROM post p JOIN note n ON p.tag = n.body OR p.id = n.id',
    );
    expect(rewrites).toBe('split_or');
    expect(types).toContain('Append');
  });

  test.each([
    ['an arm that can fail', `SELECT p.id ${JOIN} WHERE a.email = 'a5' OR (p.topic = 1 AND p.tag::int = a.id)`],
    [
      "a view's column that can fail",
      `SELECT CASE WHEN topic > 0 THEN ratio END FROM share p JOIN author a ON a.id = p.author_id WHERE ${EITHER}`,
    ],
    [
      'a cast that an outer join shields',
      "SELECT a.id FROM author a LEFT JOIN note n USING (id) WHERE (a.id = 5 OR n.body > '8') AND coalesce(n.body, '0')::int >= 0",
    ],
    [
      'a subquery that may pick other rows',
      `SELECT 1 FROM (TABLE post LIMIT 9) p JOIN author a ON a.id = p.author_id WHERE ${EITHER}`,
    ],
    ['a function in FROM', `SELECT 1 FROM shares() p JOIN author a ON a.id = p.author_id WHERE ${EITHER}`],
    [
      'a VALUES that can fail',
      `SELECT CASE WHEN topic > 0 THEN ratio END ${JOIN}, LATERAL (VALUES (10 / topic)) v (ratio) WHERE ${EITHER}`,
    ],
    ['a sample', `SELECT 1 FROM post p TABLESAMPLE SYSTEM (100) JOIN author a ON a.id = p.author_id WHERE ${EITHER}`],
    ['locked rows', `SELECT p.id ${JOIN} WHERE ${EITHER} FOR UPDATE`],
    ['an OR that PostgreSQL serves from two indexes', "SELECT id FROM post WHERE contact = 'a5' OR author_id = 5"],
  ])('leaves alone %s', async (_, sql) => {
    expect((await compare(sql)).rewrites).toBe('');
  });

  test('applies to a write only where its row marks stay the same', async () => {
    const ids = `SELECT p.id ${JOIN} WHERE ${EITHER}`;
    expect(await rewritesOf(`DELETE FROM post p USING author a WHERE a.id = p.author_id AND ${EITHER}`)).toBe('');
    expect(await rewritesOf(`DELETE FROM note WHERE id IN (${ids})`)).toBe('');
    expect(await rewritesOf(`DELETE FROM note WHERE id IN (${ids} LIMIT 99)`)).toBe('split_or');
    expect(await rewritesOf(`INSERT INTO note ${ids}`)).toBe('split_or');
  });

  test('keeps the checks of privileges', async () => {
    await bridge.db.rows('SET ROLE guest');
    expect((await compare(`SELECT a.email ${JOIN} WHERE ${EITHER}`)).rewrites).toBe('split_or');
    await expect(bridge.db.rows(`SELECT a.secret ${JOIN} WHERE ${EITHER}`)).rejects.toThrow(/denied for table author/);
    await expect(bridge.db.rows('SELECT * FROM either')).rejects.toThrow(/denied for view either/);
  });
});

describe('implied_bound', () => {
  test.each([
    ['forward', 'topic > 3 OR (topic = 3 AND id > 39000)', 'topic, id'],
    ['backward', '1 > topic OR (topic = 1 AND id <= 900)', 'topic DESC, id DESC'],
  ])('starts the index at a cursor that pages %s', async (_, cursor, order) => {
    // WITH TIES keeps split_or out of it.
    const { rewrites, rowsRead } = await compare(
      `SELECT id FROM post WHERE ${cursor} ORDER BY ${order} FETCH FIRST 9 ROWS WITH TIES`,
    );
    expect(rewrites).toBe('implied_bound');
    expect(rowsRead).toBeLessThan(20);
  });

  test('takes the loosest of two parameters in a generic plan', async () => {
    await bridge.db.rows(`SET plan_cache_mode = force_generic_plan; SET enable_bitmapscan = off; SET enable_seqscan = off;
      PREPARE page(int, int, int) AS SELECT count(*)::int FROM post WHERE topic > $1 OR (topic = $2 AND id > $3)`);
    const { nodes } = await bridge.db.explain('EXECUTE page(3, 3, 0)');
    expect(nodes.at(-1)?.['Index Cond']).toContain('LEAST($1, $2)');
    expect(await bridge.db.value('EXECUTE page(3, 0, 39990)')).toBe(8002);
    expect(await bridge.db.value('EXECUTE page(1, 3, 39990)')).toBe(24000);
    expect(await bridge.db.value('EXECUTE page(NULL, 0, 39990)')).toBe(2);
  });

  test.each([
    ['arms on both sides', 'id > 39990 OR id < 5'],
    ['an arm for NULL', 'author_id > 3090 OR author_id IS NULL'],
    ['two collations', `contact > 'a9' OR contact COLLATE "POSIX" = 'a9'`],
    ['a key that can fail', '(topic = 1 AND tag::int > 39000) OR (id = 6 AND tag::int = 6)'],
  ])('finds no bound in %s', async (_, condition) => {
    expect((await compare(`SELECT id FROM post WHERE ${condition}`)).rewrites).toBe('');
  });
});

test('a column that is computed as it is read gives no bound', async () => {
  const sources = ['shares()'];
  if (bridge.server.installation.major >= 18) {
    await bridge.db.rows(`CREATE TEMP TABLE virtual (id int, topic int, ratio int GENERATED ALWAYS AS (10 / topic));
      INSERT INTO virtual VALUES (5, 0), (6, 1)`);
    sources.push('virtual');
  }
  for (const source of sources) {
    const sql = `SELECT id FROM ${source} WHERE (topic = 1 AND ratio > 9) OR (id = 6 AND ratio = 9)`;
    expect((await compare(sql)).rewrites).toBe('');
  }
});

describe('hashed_not_in', () => {
  test('reads the subquery once, and one row for each outer row', async () => {
    const { rewrites, cover, input } = await compare(
      'SELECT id FROM post p WHERE id * 2 NOT IN (SELECT id + 1 FROM post) AND id % 1000 > 0',
      'SELECT id FROM post p WHERE NOT EXISTS (SELECT FROM post WHERE id + 1 = p.id * 2) AND id % 1000 > 0',
    );
    expect(rewrites).toBe('hashed_not_in');
    expect([input['Actual Loops'], input['Actual Rows']]).toEqual([1, 40000]);
    expect(cover['Actual Rows']).toBeLessThanOrEqual(1);
  });

  test.each([
    ['a NULL in the subquery', 'id NOT IN (SELECT author_id FROM post)'],
    ['a NULL on the left', 'nullif(id, 3) NOT IN (SELECT id FROM post)'],
    ['NULLs in one of two columns', '(id - 5, nullif(id, 4)) NOT IN (SELECT author_id, topic FROM post)'],
    ['<> ALL', 'body <> ALL (SELECT tag FROM post)'],
    ['a left side that fails, and no rows', 'body::int NOT IN (SELECT id FROM post WHERE length(tag) > 9)'],
    ['a row that fails after the last match', 'abs(id) NOT IN (SELECT id + 0 / (30000 - id) FROM post)'],
  ])('is right with %s', async (_, condition) => {
    expect((await compare(`SELECT id, ${condition} AS answer FROM note`)).rewrites).toBe('hashed_not_in');
  });

  test('is right as the key of a hash join', async () => {
    await bridge.db.rows('SET enable_nestloop = off; SET enable_mergejoin = off');
    const { rewrites } = await compare(
      'SELECT a.id, b.id AS b FROM note a JOIN note b ON (a.id IN (SELECT id FROM post)) = (b.id > 5)',
    );
    expect(rewrites).toBe('hashed_not_in');
  });

  test('runs in parallel workers', async () => {
    await bridge.db.rows(`SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off;
      SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0`);
    const { rewrites, nodes } = await compare(
      "SELECT id FROM author WHERE email || '0' NOT IN (SELECT contact FROM post WHERE topic <> 1 AND id <> 50)",
      'SELECT 5 AS id',
    );
    expect(rewrites).toBe('hashed_not_in');
    expect(nodes.find((node) => node['Node Type'] === 'Gather')?.['Workers Launched']).toBeGreaterThan(0);
  });
});

test('a statement with a volatile function or a locking subquery is not rewritten', async () => {
  await bridge.db.rows('SELECT (SELECT announce(p.topic)) FROM post p WHERE id <= 20');
  expect(bridge.db.notices).toHaveLength(20);
  expect(await rewritesOf('SELECT (SELECT id FROM note WHERE id = p.topic FOR UPDATE) FROM post p')).toBe('');
});

test("an INSERT's volatile default is no obstacle, and is computed once for each row", async () => {
  await bridge.db.rows('CREATE TEMP TABLE copied (position serial, id int)');
  const sql = `INSERT INTO copied (id) SELECT p.id ${JOIN} WHERE ${EITHER}`;
  expect(await rewritesOf(sql)).toBe('split_or');
  const { rowCount } = await bridge.db.client.query(sql);
  expect([rowCount, await bridge.db.value('SELECT lastval()::int')]).toEqual([13, 13]);
  expect(await rewritesOf(`INSERT INTO copied (id) SELECT announce(p.id) ${JOIN} WHERE ${EITHER}`)).toBe('');
});

test('rowcast.rewrites turns them all off', async () => {
  const sql = `SELECT (SELECT max(id) FROM note WHERE id < p.topic), a.id <> ALL (SELECT id FROM post) ${JOIN}
    WHERE ${EITHER} AND (p.topic > 1 OR (p.topic = 1 AND p.id > 5))`;
  expect(await rewritesOf(sql)).toBe('implied_bound; split_or; cached_subquery; hashed_not_in');
  await bridge.db.rows('SET rowcast.rewrites = off');
  expect(await rewritesOf(sql)).toBe('');
});
