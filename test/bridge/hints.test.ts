import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { renderRowsHint } from '../../services/bridge/hints/rows-hint.js';
import { findInstallation } from '../../services/bridge/installation.js';
import { countSubQueries, hintStatement } from '../../services/operations/hints/export.js';
import { serveCounts } from '../../services/operations/hints/serve-counts.js';
import { connect } from '../../services/trainer/database/connection.js';
import { runCli } from '../fixtures/cli.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useDatabases } from '../fixtures/trained.js';
import { Session } from './fixture.js';
import { answering, startMockDaemon } from './mock-daemon.js';

const hasHintPlan = existsSync(join((await findInstallation()).libraryFolder, 'pg_hint_plan.so'));
const createDatabase = useDatabases({ extension: true, settings: { 'rowcast.timeout': '20s' } });

const [C, O, R] = ['customers AS c', 'orders AS o', 'reviews AS r'];
const GOLD = "c.tier = 'gold'";
const LATE = "o.placed >= '2021-01-01'::timestamp";
const PAIR = `FROM ${C}, ${O} WHERE c.id = o.customer_id AND ${GOLD} AND ${LATE}`;
const TRIPLE = `FROM ${C}, ${O}, ${R} WHERE c.id = o.customer_id AND r.customer_id = c.id AND ${GOLD} AND r.stars = 5`;

let db: Awaited<ReturnType<typeof createDatabase>>;
let trained: Awaited<ReturnType<typeof db.train>>;
beforeAll(async () => {
  db = await createDatabase(SHOP_SQL);
  trained = await db.train();
});

function file(...lines: (string | number)[]) {
  const path = db.path('file.txt');
  writeFileSync(path, `${lines.join('\n')}\n`);
  return path;
}

async function session(setUp: string) {
  const opened = new Session(await connect(db.url));
  onTestFinished(() => opened.client.end());
  await opened.rows(setUp);
  return opened;
}

const modelRows = (from: string) => Math.round(trained.rows(from.replace('FROM ', '')));

/** As the patch prints a join. */
const record = (number: number, inner: string, outer: string) =>
  `query: ${number}\n==================inner_rel==================: \nRELOPTINFO (${inner}): rows=5 width=4\n` +
  `\tbaserestrictinfo: c.tier = gold\n==================outer_rel==================: \nRELOPTINFO (${outer}): rows=9 width=0\n\n`;

describe('pg_hint_plan', () => {
  test('a hint names joins only, and no alias can end its comment', () => {
    const tables = ['a', 'B "b"', 'x*/ DROP TABLE t; /*'].map((alias) => ({
      alias,
      schema: 's',
      name: 't',
      filters: [],
    }));
    const subplans = [1, 3, 5].map((set) => ({ tables: set, rows: 1e21 }));
    expect(renderRowsHint({ tables, joins: [] }, { subplans })).toBe(
      '/*+ Rows(a "B ""b""" #1000000000000000000000) */',
    );
    expect(renderRowsHint({ tables, joins: [] }, { subplans: subplans.slice(0, 1) })).toBe('');
  });

  test("a statement's own hint comment is extended, and its Rows stand", async () => {
    const hinted = async (sql: string) => (await hintStatement(trained.model, sql)).sql;
    const count = `Rows(c o #${modelRows(PAIR)})`;
    expect(await hinted(`/*+ SeqScan(c) */ SELECT * ${PAIR}`)).toBe(`/*+ SeqScan(c) ${count} */ SELECT * ${PAIR}`);
    expect(await hinted(`SELECT /*+SeqScan(c)*/ * ${PAIR}`)).toBe(`SELECT /*+SeqScan(c) ${count} */ * ${PAIR}`);
    const quoted = `SELECT '/*+ a */' /* b */ ${PAIR} -- /*+ c */`;
    expect(await hinted(quoted)).toBe(`/*+ ${count} */\n${quoted}`);
    const own = `/*+ ROWS ("o" c *2) */ SELECT * ${PAIR}`;
    expect(await hinted(own)).toBe(own);
    expect((await hinted(`/*+ Rows(c o #5) */ SELECT * ${TRIPLE}`)).match(/Rows\([^#]*/g)).toEqual([
      'Rows(c o ',
      'Rows(c r ',
      'Rows(o r ',
    ]);
  });

  test('the command hints a workload, and passes on what it cannot use', async () => {
    const workload = file(
      `SELECT * ${PAIR};`,
      'SELECT * FROM nowhere;',
      'SELECT * FROM orders;',
      `/*+ SeqScan(c) */ SELECT * ${PAIR};`,
    );
    const { code, stdout, stderr } = await runCli(['hints', '--model', trained.file, '--workload', workload]);
    expect(stdout).toBe(
      `/*+ Rows(c o #${modelRows(PAIR)}) */\nSELECT * ${PAIR};\nSELECT * FROM nowhere;\nSELECT * FROM orders;\n` +
        `/*+ SeqScan(c) Rows(c o #${modelRows(PAIR)}) */ SELECT * ${PAIR};\n`,
    );
    expect([code, stderr]).toEqual([0, expect.stringMatching(/line 2: .*nowhere/)]);
    expect((await runCli(['hints', '--model', trained.file])).code).toBe(2);
  });

  test
    .runIf(hasHintPlan)
    .each([
      `SELECT * ${TRIPLE}`,
      `SELECT * FROM customers "C ""c" JOIN orders "select" ON customer_id = "C ""c".id WHERE tier = 'gold'`,
      `SELECT * FROM ${C} WHERE ${GOLD} AND EXISTS (SELECT FROM ${R} WHERE r.customer_id = c.id AND stars = 1)`,
    ])("the real one plans with the model's count: %s", async (sql) => {
    const hinting = await session("LOAD 'pg_hint_plan'; SET pg_hint_plan.parse_messages = warning");
    const { hint } = await hintStatement(trained.model, sql);
    const [{ Plan }] = await hinting.value(`${hint} EXPLAIN (FORMAT JSON) ${sql}`);
    expect(Plan['Plan Rows']).toBe(modelRows(sql.slice('SELECT * '.length)));
    expect(Plan['Plan Rows']).not.toBe((await hinting.explain(sql)).rows);
    expect(hinting.notices).toEqual([]);
  });

  test.runIf(hasHintPlan)('the real one takes a comment that was extended', async () => {
    const hinting = await session("LOAD 'pg_hint_plan'");
    const { sql } = await hintStatement(trained.model, `/*+ MergeJoin(c o) */ SELECT * ${PAIR}`);
    expect((await hinting.explain(sql)).plan).toMatchObject({
      'Node Type': 'Merge Join',
      'Plan Rows': modelRows(PAIR),
    });
  });

  test.runIf(hasHintPlan).each(["LOAD 'pg_hint_plan'; LOAD 'rowcast'", "LOAD 'rowcast'; LOAD 'pg_hint_plan'"])(
    'the extension works beside it: %s',
    async (loading) => {
      const daemon = await startMockDaemon(answering({ 'c o': 4242 }));
      onTestFinished(daemon.stop);
      const both = await session(`${loading}; SET rowcast.daemon = '${daemon.address}'; SET rowcast.mode = on`);
      expect((await both.explain(`SELECT * ${PAIR}`)).rows).toBe(4242);
      const { plan } = await both.explain(`/*+ MergeJoin(c o) */ SELECT * ${PAIR}`);
      expect(plan).toMatchObject({ 'Node Type': 'Merge Join', 'Plan Rows': 4242 });
      expect((await both.explain(`/*+ Rows(c o #777) */ SELECT * ${PAIR}`)).rows).toBe(777);
    },
  );
});

describe('count files for the patch', () => {
  test('have a number for each line of sub-queries', async () => {
    const subQueries = file(
      `SELECT COUNT(*) FROM ${C};||0||2000`,
      `SELECT COUNT(*) ${PAIR};||0`,
      `SELECT COUNT(*) ${TRIPLE};`,
    );
    const { stdout } = await runCli(['hints', '--model', trained.file, '--sub-queries', subQueries]);
    expect(stdout).toBe(`2000\n${modelRows(PAIR)}\n${modelRows(TRIPLE)}\n`);
  });

  test("have a number for each of the server's records", async () => {
    const workload = file(`5||SELECT COUNT(*) ${PAIR};`, `SELECT COUNT(*) FROM ${C};`, `SELECT COUNT(*) ${TRIPLE};||7`);
    const records = file(record(0, 'o', 'c'), record(0, 'r', 'o'), record(1, 'r', 'c o'));
    const implied = `FROM ${O}, ${R} WHERE o.customer_id = r.customer_id AND r.stars = 5`;
    expect(await countSubQueries(trained.model, records, workload)).toEqual([PAIR, implied, TRIPLE].map(modelRows));
    await expect(countSubQueries(trained.model, records)).rejects.toThrow('Add --workload');
    await expect(countSubQueries(trained.model, file(record(0, 'o', 'c')), workload)).rejects.toThrow('query_no = 0');
  });

  test('follow the records that a patched server printed, with the filters that it derived', async () => {
    const recorded = (name: string) => join(import.meta.dirname, 'patched', name);
    const countsOf = (name: string) => countSubQueries(trained.model, recorded(name), recorded('workload.sql'));
    const [CO, CR] = [`${C}, ${O} WHERE c.id = o.customer_id`, `${C}, ${R} WHERE c.id = r.customer_id`];
    const tables = [
      ...[`${C} WHERE ${GOLD}`, `${O} WHERE quantity > 9`, `${R} WHERE stars = 5`],
      ...[`${C} WHERE age < 30`, O, `${R} WHERE stars = 1`],
      ...[`${C} WHERE id = 7`, `${O} WHERE customer_id = 7`],
    ];
    const joins = [
      `${CO} AND ${GOLD} AND quantity > 9`,
      `${CO} AND age < 30`,
      `${CR} AND age < 30 AND stars = 1`,
      `${O}, ${R} WHERE o.customer_id = r.customer_id AND stars = 1`,
      `${R}, ${CO} AND r.customer_id = c.id AND age < 30 AND stars = 1`,
      `${CO} AND c.id = 7`,
    ];
    expect(await countsOf('single_tbl_est_record.txt')).toEqual(tables.map(modelRows));
    expect(await countsOf('join_est_record_job.txt')).toEqual(joins.map(modelRows));
  });

  test('are refused whole when a line is unusable, or past the limit of the patch', async () => {
    const line = `SELECT COUNT(*) FROM ${C};`;
    await expect(countSubQueries(trained.model, file(line, 'SELECT oops', line))).rejects.toThrow(/line 2: .*position/);
    const many = file(...Array.from({ length: 10_001 }, (_, i) => record(i, 'o', 'c')));
    await expect(countSubQueries(trained.model, many, file(`SELECT * ${PAIR}`))).rejects.toThrow('past 10000');
  });
});

describe('a count file is injected', () => {
  async function serving(subQueries: string[], counts: string[]) {
    const served = await serveCounts({ db: db.url, subQueries, counts, listen: '127.0.0.1:0', progress: () => {} });
    onTestFinished(served.stop);
    return session(`LOAD 'rowcast'; SET rowcast.daemon = '${served.address}'; SET rowcast.mode = on`);
  }

  test('by the meaning of each line', async () => {
    const tables = file(
      `SELECT COUNT(*) FROM ${C} WHERE c.tier IN ('gold');||0`,
      `SELECT COUNT(*) FROM ${O} WHERE ${LATE};||0`,
    );
    const joins = file(
      `SELECT COUNT(*) FROM ${O}, ${C} WHERE '2021-01-01 00:00' <= o.placed AND ${GOLD} AND o.customer_id = c.id;||0`,
      `SELECT COUNT(*) ${PAIR.replace('gold', 'silver')};||1`,
    );
    const planner = await serving([tables, joins], [file(111, '2.222e3'), file('3333.4', 4444)]);
    const { rows, scanOf } = await planner.explain(`SELECT * ${PAIR}`);
    expect([scanOf('c')['Plan Rows'], scanOf('o')['Plan Rows'], rows]).toEqual([111, 2222, 3333]);
    expect((await planner.explain(`SELECT * ${PAIR.replace('gold', 'silver')}`)).rows).toBe(4444);
    expect((await planner.explain(`SELECT * ${PAIR.replace('gold', 'basic')}`)).rowcast.Counts).toBe(1);
  });

  test('also where the line joins two foreign keys through their table, or has a constant key', async () => {
    const keyed = `FROM ${O}, ${R} WHERE o.customer_id = r.customer_id AND o.customer_id = 1`;
    const subQueries = file(
      `SELECT COUNT(*) FROM ${O}, ${R}, ${C} WHERE o.customer_id = c.id AND r.customer_id = c.id;`,
      `SELECT COUNT(*) ${keyed};`,
    );
    const planner = await serving([subQueries], [file(5555, 6666)]);
    expect((await planner.explain(`SELECT * FROM ${O} JOIN ${R} USING (customer_id)`)).rows).toBe(5555);
    expect((await planner.explain(`SELECT * ${keyed}`)).rows).toBe(6666);
  });

  test('unless it does not match its sub-queries', async () => {
    const subQueries = [file(`SELECT COUNT(*) ${PAIR};`)];
    await expect(serving(subQueries, [file(1, 2)])).rejects.toThrow('has 2 counts');
    await expect(serving(subQueries, [file('', 'nan')])).rejects.toThrow('line 2: "nan" is not a count');
  });
});
