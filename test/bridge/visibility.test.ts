import { describe, expect, test } from 'vitest';
import { parse as parseYaml } from 'yaml';
import { SHOP_SQL } from '../fixtures/shop.js';
import { STATISTICS_SQL, useBridge } from './fixture.js';

const bridge = useBridge(`${SHOP_SQL}; CREATE EXTENSION pg_stat_statements; CREATE ROLE reader; ${STATISTICS_SQL}`, {
  shared_preload_libraries: 'auto_explain,rowcast,pg_stat_statements',
});

const JOIN = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'";

async function text(options: string, sql = JOIN) {
  return (await bridge.db.rows(`EXPLAIN ${options} ${sql}`)).map((row) => row['QUERY PLAN']).join('\n');
}

async function queryIdOfJoin() {
  await bridge.db.rows('SELECT pg_stat_statements_reset()');
  await bridge.db.rows(JOIN);
  return bridge.db.value("SELECT queryid FROM pg_stat_statements WHERE query LIKE 'SELECT * FROM customers%'");
}

describe('EXPLAIN', () => {
  test('says what Rowcast did, in every format', async () => {
    bridge.answer({ c: 50, 'c o': 4242 });
    expect(await text('')).toMatch(/\nRowcast: used, 2 counts applied, 1 request, \d+\.\d{3} ms$/);
    expect(await text('(ANALYZE, BUFFERS)')).toMatch(/Planning Time: .*\nRowcast: used.*\nExecution Time/);
    const expected = { Mode: 'on', Used: true, Outcome: 'answered', Counts: 2, Requests: 1, Time: expect.any(Number) };
    expect((await bridge.db.explain(JOIN, 'ANALYZE')).rowcast).toEqual(expected);
    expect(parseYaml(await text('(FORMAT YAML)'))[0].Rowcast).toEqual(expected);
    const found = await bridge.db.rows(
      "SELECT xpath('/e:explain/e:Query/e:Rowcast/e:Counts/text()', $1, '{{e,http://www.postgresql.org/2009/explain}}')::text",
      [await text('(FORMAT XML)')],
    );
    expect(found).toEqual([{ xpath: '{2}' }]);
  });

  test('says why Rowcast was not used, or only in part', async () => {
    expect(await text('', 'SELECT 1')).toMatch(/Rowcast: not used \(no filter or join to estimate\)$/);
    bridge.daemon.behaviour = () => ({ subplans: [], declined: ['other_database'] });
    expect(await text('')).toMatch(/Rowcast: not used, 1 request, .* \(the model declined: other_database\)$/);
    bridge.daemon.behaviour = () => ({ subplans: [{ tables: 1, rows: 5 }], declined: ['unknown_table'] });
    expect(await text('')).toMatch(/Rowcast: used, 1 count applied, .* \(the model declined a part: unknown_table\)$/);
  });

  test('is unchanged when Rowcast is off, with COSTS OFF, or without rowcast.explain', async () => {
    expect(await bridge.db.natively(() => text(''))).not.toContain('Rowcast');
    expect(await text('(COSTS OFF)')).not.toContain('Rowcast');
    await bridge.db.rows('SET rowcast.explain = off');
    expect(await text('')).not.toContain('Rowcast');
  });

  test('reports the statement itself, not those that its functions run', async () => {
    bridge.answer(() => 5);
    await bridge.db.rows(`CREATE FUNCTION pg_temp.joined() RETURNS void LANGUAGE plpgsql AS
      $$ BEGIN PERFORM ${JOIN.slice('SELECT'.length)}; END $$`);
    const output = await text('(ANALYZE)', 'SELECT pg_temp.joined() FROM products WHERE id < 3');
    expect(output.match(/Rowcast: [^,]*,[^,]*/g)).toEqual(['Rowcast: used, 1 count applied']);
  });
});

test('shadow mode plans natively and logs the largest differences first', async () => {
  const native = await bridge.db.natively(() => bridge.db.explain(JOIN));
  bridge.answer({ c: 120, o: 20_000, 'c o': 40_000 });
  await bridge.db.rows('SET rowcast.mode = shadow; SET client_min_messages = log');
  const { plan, rowcast } = await bridge.db.explain(JOIN);
  const largest = '(customers c, orders o): PostgreSQL 400 rows, model 40000';
  expect(plan).toEqual(native.plan);
  expect(rowcast).toMatchObject({ Mode: 'shadow', Used: false, Counts: 3, 'Largest Difference': largest });
  await bridge.db.rows(`SET rowcast.shadow_ratio = 101; EXPLAIN ${JOIN}`);
  expect(bridge.db.notices).toMatchObject([
    {
      message: expect.stringContaining('differ by a factor of 100.0'),
      detail: `${largest}; (customers c): PostgreSQL 40 rows, model 120`,
    },
  ]);
});

test("the view counts every session's requests, fallbacks and time", async () => {
  const other = await bridge.open();
  await other.rows('SELECT rowcast_stats_reset()');
  bridge.answer({ c: 50, 'c o': 4242 });
  await bridge.db.rows(`${JOIN}; ${JOIN}; SELECT * FROM orders WHERE id = 1`);
  await bridge.daemon.stop();
  await bridge.db.rows(JOIN);
  await other.rows('SET ROLE reader');
  expect(await other.rows('SELECT *, total_ms > 0 AS timed FROM rowcast_stats WHERE blocks > 0')).toMatchObject([
    { outcome: 'answered', fallback: false, blocks: '2', requests: '2', counts: '4', timed: true },
    { outcome: 'unreachable', fallback: true, blocks: '1', requests: '1', counts: '0', timed: true },
  ]);
  await expect(other.rows('SELECT rowcast_stats_reset()')).rejects.toThrow('permission denied');
});

describe('settings', () => {
  test('rowcast.min_cost skips statements whose usual plan is cheap', async () => {
    const cost = (await bridge.db.natively(() => bridge.db.explain(JOIN))).plan['Total Cost'];
    bridge.answer({ 'c o': 4242 });
    await bridge.db.rows(`SET rowcast.min_cost = ${cost + 1}`);
    expect([(await bridge.db.explain(JOIN)).rowcast.Outcome, bridge.daemon.connections]).toEqual(['cheap', 0]);
    await bridge.db.rows(`SET rowcast.min_cost = ${cost - 1}`);
    expect((await bridge.db.explain(JOIN)).rows).toBe(4242);
  });

  test('rowcast.skip_query_ids skips the named statements', async () => {
    await bridge.db.rows(`SET rowcast.skip_query_ids = '-1, ${await queryIdOfJoin()} 7'`);
    bridge.daemon.requests.length = 0;
    await bridge.db.rows(JOIN.replace('gold', 'silver'));
    expect(bridge.daemon.requests).toEqual([]);
    await bridge.db.rows(`${JOIN} AND o.paid`);
    expect(bridge.daemon.requests).toHaveLength(1);
  });

  test.each([
    ['daemon', 'nowhere'],
    ['daemon', 'http://localhost:7654'],
    ['daemon', 'localhost:65536'],
    ['daemon', 'a\r\nx-header:1'],
    ['daemon', `/${'x'.repeat(200)}`],
    ['token', 'two\r\nlines'],
    ['skip_query_ids', '1, x'],
    ['skip_query_ids', '99999999999999999999'],
  ])('rowcast.%s refuses %j, with a hint', async (name, value) => {
    const setting = bridge.db.rows('SELECT set_config($1, $2, false)', [`rowcast.${name}`, value]);
    await expect(setting).rejects.toMatchObject({ code: '22023', hint: expect.any(String) });
  });
});

test('pg_stat_statements keeps its query ids, and auto_explain shows the counts', async () => {
  bridge.answer({ 'c o': 4242 });
  expect(await queryIdOfJoin()).toBe(await bridge.db.natively(queryIdOfJoin));
  await bridge.db.rows('SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice');
  await bridge.db.rows(JOIN);
  expect(bridge.db.notices.at(-1)?.message).toContain('rows=4242');
});
