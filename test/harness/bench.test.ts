import { once } from 'node:events';
import { appendFileSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { runBench } from '../../services/harness/bench/bench.js';
import { parseLog } from '../../services/harness/bench/log.js';
import { faultsOf, formatSummary } from '../../services/harness/bench/print.js';
import { summarize } from '../../services/harness/bench/summary.js';
import { judgedNodes } from '../../services/query/plan.js';
import { connect } from '../../services/trainer/database/connection.js';
import { train } from '../../services/trainer/train.js';
import { runCli, spawnCli } from '../fixtures/cli.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';

const GOLD = "SELECT count(*) FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'";
const OPAQUE = `SELECT c.city, count(p.name) FROM customers c JOIN orders o ON o.customer_id = c.id
  LEFT JOIN products p ON p.id = o.product_id AND p.price < 50 WHERE c.id % 7 = 1 AND o.quantity > 9 GROUP BY 1`;
const folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
const model = join(folder, 'shop.rowcast');
let server: Server;
let db: string;
let files = 0;

function saved(content, name = `file-${files++}`) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

async function sql(url, text) {
  const client = await connect(url);
  return (await client.query(text).finally(() => client.end())).rows;
}

async function bench(statements, options = {}) {
  const messages = [];
  const all = {
    ...{ db, models: [model], exact: true, repeats: 2, timeoutMs: 20_000, tolerancePercent: 10, seed: 1 },
    ...{ log: saved(''), countCache: join(folder, 'counts'), progress: (message) => messages.push(message) },
    workloads: statements.length > 0 ? [saved(statements.join(';\n'))] : [],
    ...options,
  };
  const run = await runBench(all);
  return { run, summary: summarize(run), messages: messages.join('\n'), options: all };
}

beforeAll(async () => {
  server = await startPostgres({ extension: true, settings: { autovacuum: false } });
  db = await server.createDatabase('shop');
  await sql(db, `${SHOP_SQL}; CREATE TABLE notes AS SELECT 1 AS id`);
  await train({ db, out: model });
});
afterAll(async () => {
  await server?.stop();
  rmSync(folder, { recursive: true });
});

describe('a run under all arms', () => {
  let first: Awaited<ReturnType<typeof bench>>;
  beforeAll(async () => {
    first = await bench([GOLD, OPAQUE], { settings: { work_mem: '7MB' }, resultsDb: server.url });
  });

  test('the counts of each arm reach the plans, opaque clauses and outer joins included', () => {
    const [native, synopsis, exact] = first.summary.workloads[0].arms;
    expect([native, synopsis, exact].map(({ withCounts }) => withCounts)).toEqual([0, 2, 2]);
    const joinErrorOn = (name) => {
      const { plan } = first.run.executions.find(({ arm, round }) => arm === name && round === 1);
      return judgedNodes(plan)[0].qError;
    };
    expect(joinErrorOn('postgres')).toBeGreaterThan(10);
    expect(joinErrorOn('synopsis')).toBeLessThan(1.5);
    expect(exact.qError).toMatchObject({ joins: { count: 3, max: 1 }, scans: { max: 1 } });
    expect(formatSummary(first.summary)).toContain('Results are equal under every arm for 2 of 2');
  });

  test('every execution is logged with its circumstances, in an order that the seed decides', async () => {
    const [{ executions, finished }] = parseLog('log', readFileSync(first.options.log, 'utf8'));
    expect([executions.length, finished]).toEqual([2 * 3 * 3, true]);
    expect(executions.find(({ arm, round }) => arm === 'synopsis' && round === 1)).toMatchObject({
      plan: { 'Plan Rows': 1, 'Actual Rows': 1 },
      planningMs: expect.any(Number),
      model: { kind: 'synopsis', checksum: expect.stringMatching(/[0-9a-f]{16}/) },
      server: { version: expect.stringMatching(/^\d\d\./), settings: { work_mem: '7MB' } },
      hardware: { client: { cpus: expect.any(Number) } },
    });
    const orderOf = ({ run }) => run.executions.map(({ arm }) => arm);
    const again = (seed) => bench([], { workloads: first.options.workloads, seed });
    expect(new Set(orderOf(first).filter((_, i) => i % 3 === 0)).size).toBeGreaterThan(1);
    expect(orderOf(await again(1))).toEqual(orderOf(first));
    expect(orderOf(await again(2))).not.toEqual(orderOf(first));
  });

  test('the results schema holds the run, and a newer schema is refused', async () => {
    const counted = `SELECT count(*)::int AS logged, count(execution_ms)::int AS timed, count(model_checksum)::int AS model
      FROM rowcast.executions JOIN rowcast.runs USING (run) WHERE plan ? 'Node Type'`;
    expect(await sql(server.url, counted)).toEqual([{ logged: 18, timed: 12, model: 6 }]);
    expect(await sql(db, "SELECT FROM pg_namespace WHERE nspname = 'rowcast'")).toEqual([]);
    await sql(server.url, "INSERT INTO rowcast.migrations (name, run_on) VALUES ('9999999999999_later', now())");
    await expect(bench([GOLD], { resultsDb: server.url })).rejects.toThrow(/9999999999999_later.*Upgrade/);
  });

  test('the exact arm counts joins with a CTE by running them', async () => {
    const { summary } = await bench([
      `WITH busy AS MATERIALIZED (SELECT customer_id FROM orders GROUP BY 1 HAVING max(quantity) BETWEEN 2 AND 99)
        SELECT count(*) FROM busy JOIN reviews USING (customer_id) JOIN customers c ON c.id = customer_id`,
    ]);
    const [native, , exact] = summary.workloads[0].arms.map(({ qError }) => qError.joins);
    expect(native.max).toBeGreaterThan(1.5);
    expect(exact).toMatchObject({ count: 2, max: 1 });
  });

  test('exact counts come from the cache until their tables change', async () => {
    expect((await bench([GOLD])).messages).toContain('3 sub-plans, 3 of them from the cache');
    await sql(db, "UPDATE customers SET tier = 'gold' WHERE id = 41");
    const { messages, summary } = await bench([GOLD]);
    expect(messages).toContain('3 sub-plans, 1 of them from the cache');
    expect(summary.workloads[0].arms[2].qError.joins.max).toBe(1);
  });

  test("the logged query id is the one that the extension's setting skips", async ({ skip }) => {
    const [{ queryId }] = first.summary.statements;
    skip(first.run.executions[0].server.version.startsWith('13'), 'EXPLAIN has no query ids before 14');
    const { summary } = await bench([GOLD, OPAQUE], { settings: { 'rowcast.skip_query_ids': queryId } });
    expect(summary.statements.map(({ arms }) => arms[1].counts.applied > 0)).toEqual([false, true]);
  });
});

describe('the auto arm', () => {
  const auto = { executions: 12, stopsEarly: true };
  const WATCHED = `${GOLD} AND (SELECT count(*) FROM generate_series(1, 40000)) > 0`;

  test('learns in real executions that are logged, stored and reported apart from its settled times', async () => {
    const resultsDb = await server.createDatabase('results');
    const { run, summary, options } = await bench([WATCHED, 'SELECT 1'], { auto, exact: false, resultsDb });
    const [watched, quick] = summary.statements.map(({ learning }) => learning);
    expect(summary.workloads[0].arms.map(({ arm }) => arm)).toEqual(['postgres', 'synopsis', 'auto']);
    expect(run.learning.filter(({ query, guard }) => query === 1 && guard).length).toBeGreaterThan(1);
    expect(watched.timesMs).toHaveLength(watched.executions);
    expect(quick).toMatchObject({ executions: 12, choice: 'postgres' });
    expect(summary.statements.map(({ arms }) => arms[2].result)).toEqual(['equal', 'equal']);
    expect(formatSummary(summary)).toMatch(
      /While auto learned:\nwhole history, 12 executions each.*auto, once settled,/s,
    );
    expect(summarize(parseLog('log', readFileSync(options.log, 'utf8'))[0])).toEqual(summary);
    expect(await sql(resultsDb, 'SELECT count(*)::int FROM rowcast.learning')).toEqual([
      { count: run.learning.length },
    ]);
  });

  test('settles on a faster plan, which its timed rounds then run', async () => {
    await sql(
      db,
      `CREATE TABLE pairs AS SELECT n, 'old' AS age FROM generate_series(1, 2000) n;
      ANALYZE pairs; UPDATE pairs SET age = 'new'`,
    );
    const misjudged = "SELECT count(*) FROM pairs a JOIN pairs b USING (n) WHERE a.age = 'new' AND b.age = 'new'";
    const { summary } = await bench([misjudged], { auto, exact: false, models: [], repeats: 1 });
    const [{ learning, arms }] = summary.statements;
    expect(learning.choice).not.toBe('postgres');
    expect(learning.executions).toBeLessThan(auto.executions);
    expect(arms[1]).toMatchObject({ samePlan: false, result: 'equal' });
  });

  test('resumes in mid-learning from the saved state, or starts that statement again without it', async () => {
    const { options } = await bench([WATCHED], { auto: { executions: 6, stopsEarly: false }, exact: false });
    const lines = readFileSync(options.log, 'utf8').split('\n');
    const stopped = lines.slice(0, 1 + lines.findIndex((line) => line.includes('"arm":"auto","execution":4')));
    const resumed = async () => {
      writeFileSync(options.log, stopped.join('\n'));
      const run = await runBench(options);
      expect(summarize(run).statements[0].learning.executions).toBe(6);
      return run.learning.filter(({ arm }) => arm === 'auto').map(({ execution }) => execution);
    };
    expect(await resumed()).toEqual([1, 2, 3, 4, 5, 6]);
    rmSync(`${options.log}.models`, { recursive: true });
    expect(await resumed()).toEqual([1, 2, 3, 4, 1, 2, 3, 4, 5, 6]);
  });

  test('a result that differs while it learns is a fault', async () => {
    const { summary } = await bench(["SELECT current_setting('rowcast.mode')"], { auto, exact: false, models: [] });
    expect(faultsOf(summary)).toEqual([expect.stringContaining('gives another result under auto')]);
  });
});

test('writes and broken statements are reported and change nothing, and the rest go on', async () => {
  const refused = ['DELETE FROM notes', 'COMMIT', 'SELECT * INTO more FROM notes', 'DROP TABLE notes', 'SELEC 1'];
  const { summary } = await bench([...refused, 'SELECT random()', GOLD]);
  expect(summary.failures.map(({ line, arm }) => [line, arm])).toEqual(refused.map((_, i) => [i + 1, 'postgres']));
  expect(summary.statements.map(({ arms }) => arms[1].result)).toEqual(['unknown', 'equal']);
  expect(faultsOf(summary)).toEqual([]);
  expect(await sql(db, "SELECT id, to_regclass('more') AS more FROM notes")).toEqual([{ id: 1, more: null }]);
});

test('a timeout is logged with its plan, tried twice, and counted at the limit', async () => {
  const { run, summary } = await bench(['SELECT pg_sleep(30)'], { timeoutMs: 150, repeats: 5, models: [] });
  expect(run.executions.map(({ outcome, plan }) => [outcome, plan['Node Type']])).toEqual(
    Array(4).fill(['timeout', 'Result']),
  );
  expect(summary.workloads[0].arms[0]).toMatchObject({ timeouts: 1, totalMs: { mean: 150 } });
});

test('one run covers two servers and a scenario, and trains on each', async () => {
  const second = await startPostgres({ extension: true });
  try {
    const copy = await second.createDatabase('restored');
    await sql(copy, `CREATE TABLE first (); ${SHOP_SQL}`);
    vi.stubEnv('COPY_URL', copy);
    const config = saved(`targets:
      main: { url: "${db}" }
      copy: { url: "\${COPY_URL}", copy: true, profile: c5.9xlarge }
      stranger: { url: "${copy}" }`);
    mkdirSync(join(folder, 'shift'));
    const statements = [1, 2, 3].map((n) => `${GOLD} AND o.quantity > ${n};`).join('\n');
    for (const part of ['train', 'in-distribution', 'ood']) saved(statements, `shift/${part}.sql`);
    const common = { db: undefined, config, exact: false, repeats: 1, models: [`given=${model}`] };
    const scenario = { scenarios: [join(folder, 'shift')], queries: 2, train: ['synopsis'], targets: ['main', 'copy'] };
    const { summary, messages } = await bench([], { ...common, ...scenario });
    expect(
      summary.workloads.map(({ target, split, arms }) => [target, split, arms.map((arm) => arm.withCounts)]),
    ).toEqual(
      ['main', 'copy'].flatMap((target) => ['in-distribution', 'ood'].map((split) => [target, split, [0, 2, 2]])),
    );
    expect(messages).toMatch(/Target copy is no c5.9xlarge: shared_buffers is \w+, not 18GB/);
    const stranger = await bench([GOLD], { ...common, targets: ['stranger'] });
    expect(formatSummary(stranger.summary)).toMatch(/given was not measured.*other.database/);
  } finally {
    await second.stop();
  }
});

test("a server that cannot reach the bench's daemon stops the run", async () => {
  const config = saved(JSON.stringify({ targets: { far: { url: db, daemon: join(folder, 'absent.sock') } } }));
  await expect(bench([GOLD], { db: undefined, config })).rejects.toThrow(/unreachable.*"listen"/);
});

test.each([
  ['targets: { a: { url: x, prof: 1 } }', /targets\.a must NOT have additional properties \(prof\)/],
  ['targets: { a: { url: x, profile: big } }', /r5d\.2xlarge, c5\.9xlarge/],
  ['version: 2', /version 2.*Upgrade/],
  ['targets: [', /not YAML or JSON/],
  ['', /the file must be object/],
])('a wrong config is refused: %s', async (text, message) => {
  await expect(bench([GOLD], { config: saved(text) })).rejects.toThrow(message);
});

describe('the command', () => {
  const env = { ROWCAST_CACHE: folder };
  const command = (statements, ...flags) => [
    'bench',
    '--db',
    db,
    '--workload',
    saved(statements),
    '--model',
    model,
    ...flags,
  ];

  test('resumes after an interrupt and a torn line, and runs nothing twice', async () => {
    const log = join(folder, 'resumed.jsonl');
    const args = command(`${GOLD}; SELECT pg_sleep(0.1)`, '--log', log, '--json');
    const child = spawnCli(args, { env });
    await vi.waitUntil(() => existsSync(log) && readFileSync(log, 'utf8').includes('pg_sleep'), {
      timeout: 60_000,
      interval: 10,
    });
    child.kill('SIGINT');
    await once(child, 'close');
    appendFileSync(log, '{"type":"execution","ru');
    const before = readFileSync(log, 'utf8');

    const { code, stdout, stderr } = await runCli(args, { env });
    expect([code, stderr]).toEqual([0, expect.stringContaining('Resuming')]);
    expect(JSON.parse(stdout).statements).toHaveLength(2);
    const after = readFileSync(log, 'utf8');
    expect(after.startsWith(before)).toBe(true);
    expect(parseLog(log, after)).toMatchObject([{ finished: true, executions: { length: 2 * 3 * 4 } }]);
  });

  const isOn = "current_setting('rowcast.mode') = 'on'";

  test('fails on a regression only when asked to', async () => {
    const slower = `${GOLD} AND (SELECT pg_sleep(CASE WHEN ${isOn} THEN 30 ELSE 0 END)) IS NOT NULL`;
    const args = command(slower, '--log', saved(''), '--no-exact', '--repeats', '1', '--timeout', '700');
    const [lenient, strict] = [await runCli(args, { env }), await runCli([...args, '--fail-on-regression'], { env })];
    expect([lenient.code, strict.code]).toEqual([0, 1]);
    expect(strict.stdout).toMatch(/Slower: 1 .*\n.*:1 .* to a timeout/);
    expect(strict.stderr).toContain('synopsis made 1 of the statements slower');
  });

  test('fails when an arm gives another result', async () => {
    const { code, stderr } = await runCli(command(`SELECT ${isOn}`, '--log', saved(''), '--no-exact'), { env });
    expect([code, stderr]).toEqual([1, expect.stringContaining('gives another result under synopsis')]);
  });
});
