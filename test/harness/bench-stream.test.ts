import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { runStream } from '../../services/harness/bench/bench.js';
import { parseLog } from '../../services/harness/bench/log.js';
import { emptyRun } from '../../services/harness/bench/records.js';
import { processCpuMs, serverCpuMs } from '../../services/harness/bench/stream/cpu.js';
import { formatStream, streamFaults, streamRegressions } from '../../services/harness/bench/stream/print.js';
import { isQuery, shapeOf } from '../../services/harness/bench/stream/shape.js';
import { summarizeStream } from '../../services/harness/bench/stream/summary.js';
import { writeReport } from '../../services/research/report/report.js';
import { connect } from '../../services/trainer/database/connection.js';
import { train } from '../../services/trainer/train.js';
import { runCli } from '../fixtures/cli.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { accessibilityFaults, launchBrowser } from './browser.js';

const tier = (name) =>
  `SELECT count(*) FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = '${name}'`;
const folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
const model = join(folder, 'shop.rowcast');
let server: Server;
let db: string;
let files = 0;

function saved(content) {
  writeFileSync(join(folder, `file-${++files}`), content);
  return join(folder, `file-${files}`);
}

async function sql(text, url = db) {
  const client = await connect(url);
  return (await client.query(text).finally(() => client.end())).rows;
}

async function stream(statements, options = {}) {
  const messages = [];
  const all = {
    ...{ db, models: [], clients: 1, pauseMs: 0, timeoutMs: 20_000, seed: 1, log: saved('') },
    ...{ workloads: [saved(statements.join(';\n'))], progress: (message) => messages.push(message) },
    ...options,
  };
  const run = await runStream(all);
  const summary = summarizeStream(run);
  return { run, summary, totals: summary.streams[0], messages: messages.join('\n'), options: all };
}

beforeAll(async () => {
  server = await startPostgres({ extension: true, settings: { autovacuum: false } });
  db = await server.createDatabase('shop');
  await sql(`${SHOP_SQL}; CREATE TABLE notes AS SELECT generate_series(1, 5) AS id; CREATE SEQUENCE calls;
    CREATE FUNCTION unless_mode(mode text) RETURNS integer LANGUAGE sql
      AS $$ SELECT 1 / (current_setting('rowcast.mode') <> mode)::integer $$;
    CREATE FUNCTION planned(query text) RETURNS text LANGUAGE plpgsql AS $$ DECLARE plan json;
      BEGIN EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan; RETURN plan->0->'Plan'->>'Plan Rows'; END $$`);
  await train({ db, out: model });
});
afterAll(async () => {
  await server?.stop();
  rmSync(folder, { recursive: true });
});

test('calls are of one statement whatever their constants, lists, case and comments', () => {
  const same = [
    "SELECT a FROM t WHERE b IN (1) AND c = 'x' AND d > 1.5",
    "select a\nfrom t /* two */ where b in (2, -3, 4) and c = 'it''s' and d > -.5",
  ];
  expect(shapeOf(same[0])).toBe(shapeOf(same[1]));
  expect(shapeOf('INSERT INTO t VALUES (1, 2), (3, 4)')).toBe(shapeOf('INSERT INTO t VALUES (5, 6)'));
  expect(new Set(['SELECT "A"', 'SELECT "B"', 'SELECT a1', 'SELECT a2'].map(shapeOf)).size).toBe(4);
  const texts = ['/* a */ ((SELECT 1))', 'WITH x AS (SELECT) DELETE FROM t', 'COMMIT', 'CALL p()', 'selection'];
  expect(texts.map((text) => isQuery(shapeOf(text)))).toEqual([true, true, false, false, false]);
});

describe('the figures', () => {
  const ok = (ms, atMs = 0, hash = 'a') => ({ outcome: 'ok', ms, atMs, result: { rows: 1, hash } });
  const place = { run: 'r', target: 'default', workload: 'w' };
  const run = emptyRun({ run: 'r', timeoutMs: 1000, stream: { clients: 2, pauseMs: 0 } } as never);
  const pass = (arm, cpuMs, calls) => run.passes.push({ ...place, arm, cpuMs, calls, elapsedMs: 90_000 } as never);
  const refused = { outcome: 'error', error: 'no such table', ms: 7, atMs: 0 };
  pass('postgres', { server: 1000, daemon: 0 }, [ok(100), ok(100), ok(10), refused, ok(20, 70_000), ok(5)]);
  const cut = { outcome: 'timeout', ms: 1000, atMs: 0 };
  pass('auto', { server: 1100, daemon: 400 }, [ok(200), ok(201), cut, refused, ok(20, 0, 'b'), ok(5, 0, 'c')]);
  run.streams.push({ type: 'stream', ...place, lines: [1, 2, 3, 4, 5, 6], firstCalls: [0, 2, 3], varying: [5] });
  const summary = summarizeStream(run);

  test('count every call but those that PostgreSQL refuses, and a cut one until its cut', () => {
    expect(summary.streams[0]).toMatchObject({
      ...{ calls: 5, firstCalls: 2, notCompared: 2, leftOut: [{ line: 4, error: 'no such table' }] },
      arms: [
        { totalMs: 235, firstCallsMs: 110, p95Ms: 100, timeouts: 0, slower: [] },
        { totalMs: 1426, firstCallsMs: 1200, timeouts: 1, slower: [{ line: 3 }, { line: 2 }], different: [5] },
      ],
    });
    expect(summary.streams[0].arms[0].throughput).toEqual({ all: 5 / 90, byMinute: [4 / 60, 1 / 30] });
    expect(summarizeStream(run, (line) => line !== 3).streams[0].arms[1].totalMs).toBe(426);
  });

  test("are printed against PostgreSQL's, with the daemon in the CPU time", () => {
    expect(formatStream(summary)).toMatch(
      /auto +1\.43 s \(6\.07\) +1\.20 s \(10\.91\).* 1 +2 +1\.50 s \(1\.50\) +400 ms/,
    );
    expect(formatStream(summary)).toMatch(/minute 2 +0\.0333 +0\.00 \(0\.00\)/);
    expect(streamFaults(summary)[0]).toBe('w:5 gives other rows under auto.');
    expect(streamRegressions(summary)).toEqual(['auto made 2 of the calls of w slower.']);
  });
});

describe('a stream under all arms', () => {
  const statements = [
    tier('gold'),
    tier('silver'),
    `SELECT planned($$${tier('gold').replace('count(*)', '1')}$$)`,
    "SELECT current_setting('work_mem'), current_setting('jit'), current_setting('random_page_cost')",
    "SELECT unless_mode('auto')",
    "SELECT current_setting('rowcast.token', true)",
    'SELECT random()',
  ];
  let all: Awaited<ReturnType<typeof stream>>;
  const armOf = (name) => all.totals.arms.find(({ arm }) => arm === name);
  beforeAll(async () => {
    const arms = ['postgres-again', 'auto', 'on', 'tuned'];
    all = await stream(statements, { models: [`on=${model}`], arms, settings: { 'rowcast.timeout': '20s' } });
  });

  test('gives each arm its own mode, settings and daemon', () => {
    expect(all.totals.arms.map(({ arm }) => arm)).toEqual(['postgres', 'tuned', 'on', 'auto', 'postgres-again']);
    expect(all.totals).toMatchObject({ calls: 7, firstCalls: 6 });
    expect(all.run.streams[0].varying).toEqual([3, 6]);
    expect(all.run.passes[1].server.settings).toMatchObject({ work_mem: '64MB', jit: 'off', random_page_cost: '1.1' });
    expect(armOf('on').different).toEqual([3, 6]);
    expect(armOf('auto').failures).toEqual([{ line: 5, error: 'division by zero' }]);
    expect(armOf('postgres-again')).toMatchObject({ different: [], failures: [] });
    expect(all.run.passes[2].calls[5].result).not.toEqual(all.run.passes[3].calls[5].result);
    expect(streamFaults(all.summary).join()).toMatch(/:5 fails under auto: division by zero/);
  });

  test("counts the daemon's CPU time, and leaves no trial and no extension behind", async () => {
    expect(all.totals.arms.map(({ cpuMs }) => cpuMs.daemon > 0)).toEqual([false, false, true, true, false]);
    expect(await sql("SELECT FROM pg_stat_activity WHERE backend_type = 'rowcast trial'")).toEqual([]);
    expect(await sql('SELECT extname FROM pg_extension')).toEqual([{ extname: 'plpgsql' }]);
    expect(all.messages).not.toContain('pg_prewarm');
  });

  test('is drawn from its log', async () => {
    expect(summarizeStream(parseLog('log', readFileSync(all.options.log, 'utf8'))[0])).toEqual(all.summary);
    const browser = await launchBrowser();
    try {
      const page = await browser.newPage();
      await page.goto(pathToFileURL(await writeReport(all.options.log, {})).href);
      expect(await page.locator('tbody th').allTextContents()).toEqual(all.run.header.arms);
      expect(await accessibilityFaults(page)).toEqual([]);
    } finally {
      await browser.close();
    }
  });
});

test('several clients run each statement once in each arm, and a resumed run repeats no finished arm', async () => {
  const statements = Array.from({ length: 12 }, () => "SELECT nextval('calls') > 0, pg_sleep(0.01)");
  const { run, options, summary } = await stream(statements, { clients: 4, pauseMs: 30 });
  expect(await sql('SELECT last_value::integer FROM calls')).toEqual([{ last_value: 24 }]);
  const [{ calls }] = run.passes;
  expect(calls[3].atMs).toBeLessThan(calls[0].atMs + calls[0].ms);
  expect(calls[4].atMs).toBeGreaterThan(39);
  expect(formatStream(summary)).toContain('minute 1');

  writeFileSync(options.log, readFileSync(options.log, 'utf8').split('\n').slice(0, 2).join('\n'));
  expect((await runStream(options)).passes[0]).toEqual(JSON.parse(JSON.stringify(run.passes[0])));
  expect(await sql('SELECT last_value::integer FROM calls')).toEqual([{ last_value: 36 }]);
});

test('writes are timed, compared and rolled back, and what could outlast a call is left out', async () => {
  const { run, totals, messages } = await stream([
    'DELETE FROM notes WHERE id > 2',
    'COMMIT',
    'DROP TABLE notes',
    "SELECT set_config('search_path', 'nowhere', false)",
    'SELECT * INTO more FROM notes',
    'SELECT * FROM more',
    'UPDATE notes SET id = 0',
  ]);
  expect(run.passes[1].calls.map(({ result }) => result?.rows)).toEqual([3, 1, 5, undefined, 5]);
  expect(totals.leftOut).toEqual([{ line: 6, error: 'relation "more" does not exist' }]);
  expect(messages).toContain('left out 2 other statements, the first at line 2');
  expect(await sql('SELECT sum(id)::integer FROM notes')).toEqual([{ sum: 15 }]);
});

test('rows that PostgreSQL leaves to the plan blame no arm', async () => {
  const { totals } = await stream(
    ["SELECT current_setting('rowcast.mode') = 'off' AND current_setting('enable_hashjoin')::boolean"],
    { arms: ['auto'] },
  );
  expect(totals).toMatchObject({ notCompared: 1, arms: [{}, { different: [] }] });
});

test('a role that is no superuser warms the cache by a pass of its own, and gets no CPU time', async () => {
  await sql('CREATE ROLE reader LOGIN; GRANT SELECT ON notes TO reader');
  const { totals, messages } = await stream(['TABLE notes'], { db: db.replace(/postgres:\w+@/, 'reader@') });
  expect(messages.match(/once, untimed/g)).toHaveLength(1);
  expect(totals.arms.map(({ cpuMs }) => cpuMs.server)).toEqual([null, null]);
});

test("CPU time takes in a server's and a daemon's children that have ended", async () => {
  const monitor = await connect(db);
  const before = await serverCpuMs(monitor);
  const ticks = "split_part(pg_read_file('/proc/self/stat'), ' ', 14)::integer";
  await sql(`DO $$ BEGIN WHILE ${ticks} < 20 LOOP PERFORM count(*) FROM generate_series(1, 1e4); END LOOP; END $$`);
  expect((await serverCpuMs(monitor).finally(() => monitor.end())) - before).toBeGreaterThanOrEqual(190);

  const spin = 'while (process.cpuUsage().user < 200000);';
  const parent = spawn('sh', ['-c', `"$0" -e '${spin}'; echo; read -r _`, process.execPath]);
  await once(parent.stdout, 'data');
  expect(processCpuMs(parent.pid)).toBeGreaterThanOrEqual(190);
  parent.stdin.end();
});

test('a daemon that the server cannot reach is an error, and not a fallback that is timed', async () => {
  const config = saved(JSON.stringify({ targets: { far: { url: db, daemon: join(folder, 'no.sock') } } }));
  await expect(stream([tier('gold')], { db: undefined, config, arms: ['auto'] })).rejects.toThrow(
    "cannot use the bench's daemon",
  );
});

test('the command counts a cut call, and refuses flags and arms that a stream lacks', async () => {
  const flags = ['bench', '--db', db, '--workload', saved('SELECT pg_sleep(60)'), '--log', saved('')];
  const [cut, repeats, arms] = await Promise.all([
    runCli([...flags, '--stream', '--timeout', '200', '--json']),
    runCli([...flags, '--stream', '--repeats', '2']),
    runCli([...flags, '--arms', 'fast']),
  ]);
  const [{ timeouts, totalMs }] = JSON.parse(cut.stdout).streams[0].arms;
  expect([cut.code, timeouts, totalMs >= 200]).toEqual([0, 1, true]);
  expect(repeats.stderr).toMatch(/--stream.*cannot be used with.*--repeats/);
  expect(arms.stderr).toContain('Choose from: postgres, tuned, auto, postgres-again.');
});
