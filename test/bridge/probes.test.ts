import { describe, expect, test } from 'vitest';
import { answering } from './mock-daemon.js';
import { errorOf, expectCount, expectNoProbe, pagesToPlan, useProbes } from './probe-fixture.js';

const bridge = useProbes(
  `SET default_statistics_target = 30;
  SELECT setseed(0.5);
  CREATE TABLE notes AS SELECT id, (id * 7919) % 400 AS author, id % 10 AS shelf, floor(random() * 100)::int AS score,
    timestamp '2024-01-01' + id * interval '5 minutes' AS written, (ARRAY['Red', 'RED', 'Blue', 'Green'])[1 + id % 4] AS colour,
    jsonb_build_object('lang', 'l' || id % 5, 'draft', id % 10 = 0) AS meta,
    CASE WHEN id % 10000 = 1 THEN ARRAY['rare'] ELSE ARRAY['t' || id % 30] END AS tags,
    point(id % 200, id / 200) AS place, CASE WHEN id <= 2000 AND id % 2 = 0 THEN 7 ELSE 100 + id % 997 END AS board
  FROM generate_series(1, 40000) id;
  ALTER TABLE notes ADD PRIMARY KEY (id);
  CREATE INDEX ON notes (board);
  CREATE INDEX ON notes USING gin (tags);
  CREATE INDEX ON notes USING gist (place) WHERE shelf = 3;
  CREATE TABLE authors AS SELECT id, 'team' || id % 8 AS team FROM generate_series(0, 3999) id;
  ALTER TABLE authors ADD PRIMARY KEY (id);
  CREATE TABLE boards AS SELECT id, 'b' || id AS name FROM generate_series(1, 1100) id;
  ALTER TABLE boards ADD PRIMARY KEY (id), ADD UNIQUE (name);
  CREATE TABLE shifts AS SELECT id, id % 400 AS author, timestamp '2024-01-01' + id * interval '11 hours' AS began,
    timestamp '2024-01-01' + id * interval '11 hours' + interval '20 minutes' AS ended FROM generate_series(1, 300) id;
  CREATE TABLE logs (id integer, day integer, level text, source integer) PARTITION BY RANGE (day);
  CREATE TABLE logs_1 PARTITION OF logs FOR VALUES FROM (0) TO (10);
  CREATE TABLE logs_2 (source integer, level text, day integer, id integer);
  ALTER TABLE logs ATTACH PARTITION logs_2 FOR VALUES FROM (10) TO (20);
  INSERT INTO logs SELECT id, id / 1500, CASE WHEN id > 15000 AND id % 3 = 0 THEN 'WARN' ELSE 'INFO' END,
    CASE WHEN id < 1500 THEN 0 ELSE 1 + id % 500 END FROM generate_series(0, 29999) id;
  CREATE INDEX ON logs (id);
  CREATE VIEW by_shelf AS SELECT DISTINCT shelf, author FROM notes;
  ANALYZE`,
);

const OPAQUE = "SELECT * FROM notes n WHERE meta ->> 'lang' = 'l1'";

describe('filters', () => {
  test.each([
    "meta ->> 'lang' = 'l1'",
    "meta ->> 'lang' = 'l0' AND (meta -> 'draft')::boolean AND shelf = 0",
    "lower(colour) = 'red' AND score::text LIKE '1%'",
    "colour || shelf ~ '^[RB].*[12]$'",
    'coalesce(nullif(shelf, 3), 99) = 99',
    "extract(month FROM written) = 2 AND written > now() - interval '100 years'",
    'score * 2 - shelf BETWEEN 10 AND 50',
    "tags[1] IN ('t1', 't2', 't3') OR upper(colour) = 'BLUE'",
    "place <@ circle '((50, 50), 40)'",
    "int4range(score, score + 10) && '[5, 20)'",
    "to_tsvector('simple', colour) @@ 'red'",
  ])('%s', (filter) => expectCount(bridge.db, `SELECT * FROM notes WHERE ${filter}`));

  test('an index gives a rare count exactly, and its scan is costed from that', async () => {
    const sql = "SELECT * FROM notes WHERE tags && '{rare,unseen,absent}'";
    expect((await expectCount(bridge.db, sql, 1)).rowcast.Probes).toBe('notes: 4 rows, from an index');
    const { nodes } = await bridge.db.explain(`${sql} AND score + 0 < 200 ORDER BY id DESC LIMIT 3`);
    expect(nodes.find((node) => node['Node Type'] === 'Bitmap Index Scan')?.['Plan Rows']).toBe(4);
  });

  test('a partial GiST index is costed from its count', async () => {
    await bridge.db.rows('SET enable_seqscan = off; SET enable_indexscan = off');
    const { nodes } = await expectCount(
      bridge.db,
      "SELECT * FROM notes WHERE shelf = 3 AND place <@ box '(0,0),(99,99)'",
      1.05,
    );
    expect(nodes[1]['Plan Rows']).toBe(1000);
  });

  test('a BRIN scan is costed from the pages that the index names', async () => {
    // PostgreSQL 16 leaves empty pages after a bulk load, and BRIN names them too. CLUSTER drops them.
    await bridge.db.rows(`BEGIN; SET enable_seqscan = off; CLUSTER notes USING notes_pkey;
      CREATE INDEX ON notes USING brin ((written::date)) WITH (pages_per_range = 4)`);
    const { nodes } = await expectCount(
      bridge.db,
      "SELECT * FROM notes WHERE written::date BETWEEN '2024-02-01' AND '2024-02-03'",
    );
    expect(errorOf(nodes[1]['Plan Rows'], 1100)).toBeLessThan(1.3);
  });

  test.each(['btree', 'hash', 'brin'])('a %s index on a plain column is costed', async (method) => {
    // The statistics know nothing of the value 0, which 2,000 rows now have.
    await bridge.db.rows(`BEGIN; SET enable_seqscan = off; SET enable_indexscan = off;
      CREATE TABLE ticks AS SELECT generate_series(1, 30000) AS n; ANALYZE ticks;
      INSERT INTO ticks SELECT 0 FROM generate_series(1, 2000);
      CREATE INDEX ON ticks USING ${method} (n) ${method === 'brin' ? 'WITH (pages_per_range = 1)' : ''}`);
    const errorOfIndex = async () => {
      const { nodes } = await bridge.db.explain('UPDATE ticks SET n = n WHERE n = 0');
      return errorOf(nodes.find((node) => node['Node Type'] === 'Bitmap Index Scan')?.['Plan Rows'], 2000);
    };
    expect(await bridge.db.natively(errorOfIndex)).toBeGreaterThan(3);
    expect(await errorOfIndex()).toBeLessThan(1.3);
    expect((await bridge.db.explain('SELECT DISTINCT n % 2 FROM ticks WHERE n = 5')).rows).toBe(1);
  });

  test('partitions are sampled as one table, and the rows go where they are', async () => {
    const { nodes } = await expectCount(bridge.db, "SELECT * FROM logs WHERE lower(level) = 'warn'");
    expect(nodes[1]['Plan Rows']).toBeLessThan(nodes[2]['Plan Rows'] / 20);
  });

  test('no hit in a sample is a few rows, not one', async () => {
    await bridge.db.rows(`BEGIN; CREATE TABLE wide AS SELECT i FROM generate_series(1, 200000) i; ANALYZE wide`);
    const { rows } = await bridge.db.explain('SELECT * FROM wide WHERE i + 0 = -1');
    expect(rows).toBeGreaterThan(1);
    expect(rows).toBeLessThan(20);
  });

  test.each([
    ['with an index', 'board = 5', 'from an index'],
    ['without one', "written > '2030-01-01' AND shelf = 1", 'from a sample'],
  ])('rows newer than the statistics are found %s', async (_, filter, source) => {
    await bridge.db.rows(`BEGIN; INSERT INTO notes (id, shelf, board, written)
      SELECT id, id % 2, 5, '2031-01-01' FROM generate_series(50001, 50600) id`);
    expect((await expectCount(bridge.db, `SELECT * FROM notes WHERE ${filter}`, 1.1)).rowcast.Probes).toContain(source);
  });

  test('a queue that was drained at the last ANALYZE is seen to have filled', async () => {
    await bridge.db.rows(`BEGIN; CREATE TABLE queue AS SELECT generate_series(1, 3000) AS id; DELETE FROM queue;
      ANALYZE queue; INSERT INTO queue SELECT generate_series(0, 2999)`);
    await expectCount(bridge.db, 'SELECT * FROM queue JOIN authors USING (id)');
  });

  test('a filter that cannot be probed keeps its share beside one that can', async () => {
    const { rows } = await bridge.db.explain(`${OPAQUE} AND score + 0 = (SELECT max(id) FROM shifts)`);
    expect(errorOf(rows, 8000 * 0.005)).toBeLessThan(1.2);
  });
});

describe('when to probe', () => {
  const JOIN = "SELECT * FROM notes n JOIN authors a ON a.id = n.author WHERE meta ->> 'lang' = 'l1'";

  test('a count that the daemon has judged in full stands', async () => {
    bridge.daemon.behaviour = (query) => ({ ...answering({ n: 77 })(query), tableNotes: [] });
    expect((await bridge.db.explain(OPAQUE)).rows).toBe(77);
  });

  test('a source that does not say what it judged gets no probes', async () => {
    bridge.answer({});
    await expectNoProbe(bridge.db, JOIN);
  });

  test('a table that the daemon has not judged is probed, and the joins above it are scaled', async () => {
    bridge.daemon.behaviour = (query) => ({
      ...answering({ n: 200, 'a n': 100 })(query),
      tableNotes: [{ table: 0, leftFilters: [0] }],
    });
    const { rows, scanOf, rowcast } = await bridge.db.explain(JOIN);
    expect(rowcast.Sources).toBe('1 from probes; 1 from the model and probes');
    expect(errorOf(scanOf('n')['Plan Rows'], 8000)).toBeLessThan(1.1);
    expect(errorOf(rows, scanOf('n')['Plan Rows'] / 2)).toBeLessThan(1.01);
  });

  test("a join's fraction of a row is scaled too", async () => {
    bridge.daemon.behaviour = (query) => ({
      ...answering({ n: 8, 'a n': 0.25 })(query),
      tableNotes: [{ table: 0, leftFilters: [0] }],
    });
    expect(errorOf((await bridge.db.explain(JOIN)).rows, 250)).toBeLessThan(1.1);
  });

  test.each(['SET rowcast.probes = off', 'SET rowcast.mode = shadow'])('not after %s', async (setting) => {
    await bridge.db.rows(setting);
    await expectNoProbe(bridge.db, OPAQUE);
  });

  test('not without a daemon', async () => {
    await bridge.daemon.stop();
    await expectNoProbe(bridge.db, OPAQUE);
    await expectNoProbe(bridge.db, 'SELECT DISTINCT id % 3 FROM notes');
  });

  test('force probes a table that has a count', async () => {
    bridge.answer({ n: 77 });
    await bridge.db.rows('SET rowcast.probes = force');
    await expectCount(bridge.db, OPAQUE);
  });

  test('a repeated statement reads nothing until its table changes, or the change is rolled back', async () => {
    const { db } = bridge;
    const sql = "SELECT * FROM shifts WHERE id::text LIKE '9%'";
    expect([(await pagesToPlan(db, sql)) > 0, await pagesToPlan(db, sql)]).toEqual([true, 0]);
    await db.rows('BEGIN; DELETE FROM shifts WHERE id > 93');
    expect((await db.explain(sql)).rows).toBe(5);
    await db.rows('ROLLBACK');
    expect((await db.explain(sql)).rows).toBe(11);
  });

  test('a remembered count is not used for another value of a setting', async () => {
    const rowsFor = async (colour: string) => {
      await bridge.db.rows(`SET app.colour = '${colour}'`);
      return (await bridge.db.explain("SELECT * FROM notes WHERE lower(colour) = current_setting('app.colour')")).rows;
    };
    expect(errorOf(await rowsFor('red'), 20_000)).toBeLessThan(1.1);
    expect(errorOf(await rowsFor('blue'), 10_000)).toBeLessThan(1.1);
  });
});

describe('groups', () => {
  test.each([
    "SELECT count(*) FROM notes GROUP BY date_trunc('day', written)",
    'SELECT DISTINCT shelf, author FROM notes',
    'SELECT DISTINCT ON (lower(colour), score / 10) * FROM notes',
    'SELECT author FROM notes WHERE shelf = 3 GROUP BY 1',
    'SELECT score > 50, id / 1000 FROM notes GROUP BY 1, 2',
    'SELECT DISTINCT id % 9 FROM logs',
    'SELECT a.team || n.shelf % 1, count(*) FROM notes n JOIN authors a ON a.id = n.author GROUP BY a.team, n.shelf % 1',
    'SELECT a.id, count(*) FROM notes n JOIN authors a ON a.id = n.author GROUP BY a.id',
  ])('%s', async (sql) => {
    // PostgreSQL 19 may group below the join, and its estimate then leaves nothing to correct.
    await bridge.db.rows(
      "SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'enable_eager_aggregate'",
    );
    await expectCount(bridge.db, sql);
  });

  test('the way of grouping is costed from the count', async () => {
    await bridge.db.rows("SET work_mem = '64kB'; SET enable_sort = off");
    const planOf = () => bridge.db.explain("SELECT count(*) FROM notes GROUP BY date_trunc('month', written)");
    expect((await bridge.db.natively(planOf)).plan['Planned Partitions']).toBeGreaterThan(0);
    expect((await planOf()).plan['Planned Partitions'] ?? 0).toBe(0);
  });
});

describe('derived tables', () => {
  test.each([
    "WITH c AS MATERIALIZED (SELECT id, meta ->> 'lang' AS lang FROM notes) SELECT * FROM c WHERE lang = 'l2'",
    'WITH c AS MATERIALIZED (SELECT shelf, score, count(*) FROM notes GROUP BY 1, 2) SELECT * FROM c WHERE shelf = 2',
    `WITH c AS MATERIALIZED (SELECT * FROM notes), d AS MATERIALIZED (SELECT colour AS hue FROM c)
      SELECT * FROM d WHERE lower(hue) = 'red'`,
    'SELECT * FROM (SELECT row_number() OVER (PARTITION BY board ORDER BY id) AS place FROM notes) r WHERE place = 1',
    'WITH c AS MATERIALIZED (SELECT shelf, score FROM notes GROUP BY 1, 2) SELECT * FROM c a JOIN c b USING (shelf)',
    'SELECT * FROM by_shelf a JOIN by_shelf b USING (shelf)',
    `WITH c AS MATERIALIZED (SELECT 'a' AS arm, shelf, score FROM notes GROUP BY 2, 3 UNION ALL SELECT 'b', id % 10, id FROM authors)
      SELECT * FROM c WHERE arm = 'a' AND shelf < 5`,
    `WITH c AS MATERIALIZED (SELECT id, shelf FROM notes UNION SELECT -id, id % 10 FROM authors)
      SELECT * FROM c WHERE shelf % 2 = 0`,
    `WITH c AS MATERIALIZED (SELECT team FROM notes n LEFT JOIN authors a ON a.id = n.author)
      SELECT * FROM c WHERE upper(team) = 'TEAM1'`,
  ])('%s', (sql) => expectCount(bridge.db, sql));

  test("an arm of another type than the UNION's column is not read as that type", async () => {
    const { rows } = await bridge.db.explain(`WITH c AS MATERIALIZED
      (SELECT shelf AS n FROM notes UNION ALL SELECT id::numeric FROM shifts) SELECT * FROM c WHERE n * 2 = 4`);
    expect(errorOf(rows, 40_000 * 0.005)).toBeLessThan(1.05);
  });
});

describe('ORDER BY with LIMIT', () => {
  const walksIndex = async (sql: string) => !(await bridge.db.explain(sql)).types.includes('Sort');

  test.each([
    'SELECT * FROM notes WHERE board = 7 ORDER BY id DESC LIMIT 5',
    'SELECT * FROM notes WHERE board = 7 AND id > 100 ORDER BY id DESC, score LIMIT 5',
    'SELECT * FROM notes n JOIN authors a ON a.id = n.author WHERE board = 7 ORDER BY n.id DESC LIMIT 5',
    'SELECT * FROM logs WHERE source = 0 ORDER BY id DESC LIMIT 5',
    'SELECT max(id) FROM notes WHERE board = 7',
    "SELECT * FROM notes n JOIN boards b ON b.id = n.board WHERE b.name = 'b7' ORDER BY n.id DESC LIMIT 1",
    "SELECT * FROM notes WHERE board = (SELECT id FROM boards WHERE name = 'b7') ORDER BY id DESC LIMIT 1",
  ])('rows at the far end are not walked to: %s', async (sql) => {
    const isWalk = async () =>
      (await bridge.db.explain(sql)).nodes.some((node) => node['Scan Direction'] === 'Backward');
    expect([await bridge.db.natively(isWalk), await isWalk()]).toEqual([true, false]);
  });

  test('a walk of a joined table that has the same order is costed from where the partners lie', async () => {
    // Only a nested loop with the ordered table outside can give the order without a sort.
    await bridge.db.rows('SET enable_sort = off');
    const { nodes } = await bridge.db.explain(
      'SELECT * FROM notes a JOIN notes b ON a.id = b.id + 1 WHERE b.board = 7 ORDER BY a.id DESC LIMIT 5',
    );
    const [, join, walk] = nodes;
    expect([join['Node Type'], walk.Alias]).toEqual(['Nested Loop', 'a']);
    for (const node of [join, walk]) expect(node['Startup Cost'] / node['Total Cost']).toBeGreaterThan(0.85);
  });

  test('a merge of partitions pays for the one that has no matching row', async () => {
    await bridge.db.rows('SET enable_sort = off');
    const { nodes } = await bridge.db.explain('SELECT * FROM logs WHERE source = 0 ORDER BY id LIMIT 5');
    expect(nodes[1]['Node Type']).toBe('Merge Append');
    expect(nodes[1]['Startup Cost'] / nodes[1]['Total Cost']).toBeCloseTo(0.5, 1);
  });

  test('rows at the near end are walked to, though they are few', async () => {
    const sql = 'SELECT * FROM notes WHERE board = 7 ORDER BY id LIMIT 600';
    expect([await bridge.db.natively(() => walksIndex(sql)), await walksIndex(sql)]).toEqual([false, true]);
  });

  test.each(['SELECT * FROM notes WHERE board = $ LIMIT 1', 'SELECT EXISTS (SELECT FROM notes WHERE board = $)'])(
    'a sequential scan is kept only for rows at its start: %s',
    async (sql) => {
      // On PostgreSQL 19, reading a page marks it all-visible, so an index-only scan would win either way.
      await bridge.db.rows(`BEGIN; SET LOCAL enable_indexonlyscan = off;
        UPDATE notes SET board = 8 WHERE id > 39000; ANALYZE notes`);
      const scans = async (board: string) =>
        (await bridge.db.explain(sql.replace('$', board))).types.includes('Seq Scan');
      expect([await bridge.db.natively(() => scans('8')), await scans('8'), await scans('7')]).toEqual([
        true,
        false,
        true,
      ]);
    },
  );

  test('evenly spread rows keep the ordered scan', async () => {
    expect(await walksIndex('SELECT * FROM notes WHERE shelf = 3 ORDER BY id DESC LIMIT 10')).toBe(true);
  });
});

describe('range joins', () => {
  test.each([
    'notes n JOIN shifts s ON n.written BETWEEN s.began AND s.ended',
    'shifts s LEFT JOIN authors a ON int4range(s.id, s.id + 40) @> a.id',
    'authors a JOIN notes n ON n.id > a.id AND n.id <= a.id + 3',
    "shifts a JOIN shifts b ON a.began < b.ended + interval '2 days' AND b.began < a.ended",
    'authors a WHERE EXISTS (SELECT FROM notes n WHERE n.id BETWEEN a.id * 11 AND a.id * 11 + 1)',
  ])('%s', (from) => expectCount(bridge.db, `SELECT 1 FROM ${from}`, 1.6));

  // Few sampled pairs share a key, so the count is rougher.
  test('a range beside an equality', () =>
    expectCount(
      bridge.db,
      'SELECT 1 FROM notes a JOIN notes b ON a.board = b.board AND b.id BETWEEN a.id - 100 AND a.id + 100 AND a.board > 100',
      2.5,
    ));

  test('rows that a third table brings together are not taken for random pairs', async () => {
    await expectNoProbe(
      bridge.db,
      `SELECT 1 FROM shifts s JOIN authors a ON a.id = s.id JOIN authors b ON b.id = s.author
        WHERE a.id BETWEEN b.id - 3 AND b.id + 3`,
    );
  });

  test('the pairs may all lie in the part of a table that a further join uses', () =>
    expectCount(
      bridge.db,
      'SELECT 1 FROM shifts s JOIN authors a ON a.id BETWEEN s.id AND s.id + 3 JOIN notes n ON n.author = a.id',
      1.6,
    ));

  test('a scan with bounds from the other table gets the rows of one lookup', async () => {
    const { scanOf } = await bridge.db.explain('SELECT * FROM shifts s JOIN notes n ON n.id BETWEEN s.id AND s.id + 4');
    expect(scanOf('n')).toMatchObject({ 'Node Type': 'Index Scan', 'Plan Rows': 5 });
  });
});

describe('prepared statements', () => {
  async function goesGeneric(statement: string, values: string) {
    await bridge.db.rows(`PREPARE p AS ${statement}`);
    for (let run = 0; run < 7; run++) await bridge.db.rows(`EXPLAIN EXECUTE p(${values})`);
    return JSON.stringify((await bridge.db.explain(`EXECUTE p(${values})`)).plan).includes('$1');
  }
  const UNDERESTIMATED = `SELECT count(*) FROM notes n LEFT JOIN shifts s USING (author)
    WHERE meta ->> 'lang' = $1 AND lower(colour) = $2`;

  test('a generic plan that wins only by being underestimated is not taken', async () => {
    expect(await bridge.db.natively(() => goesGeneric(UNDERESTIMATED, "'l1', 'red'"))).toBe(true);
    await bridge.db.rows('DEALLOCATE p');
    expect(await goesGeneric(UNDERESTIMATED, "'l1', 'red'")).toBe(false);
  });

  test('a generic plan that would walk a whole index for a rare value is not taken', async () => {
    const sql = 'SELECT * FROM notes WHERE shelf = $1 ORDER BY id DESC LIMIT 1';
    bridge.daemon.behaviour = (query) => ({ ...answering({ notes: 4500 })(query), tableNotes: [] });
    expect(await bridge.db.natively(() => goesGeneric(sql, '3'))).toBe(true);
    await bridge.db.rows('DEALLOCATE p');
    expect(await goesGeneric(sql, '3')).toBe(false);
  });

  test('a generic plan with the shape of the custom ones is taken', async () => {
    expect(await goesGeneric("SELECT * FROM notes WHERE meta ->> 'lang' = $1", "'l1'")).toBe(true);
  });

  test('force_generic_plan is obeyed', async () => {
    await bridge.db.rows('SET plan_cache_mode = force_generic_plan');
    expect(await goesGeneric(UNDERESTIMATED, "'l1', 'red'")).toBe(true);
  });
});
