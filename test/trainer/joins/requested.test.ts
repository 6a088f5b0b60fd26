import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { qError } from '../../../services/support/figures.js';
import { spawnCli } from '../../fixtures/cli.js';
import { useDatabases } from '../../fixtures/trained.js';

const database = useDatabases({ extension: true });
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 100_000, interval: 100 });
const daemons: ReturnType<typeof spawnCli>[] = [];
let db;

/** Nothing in the names says that these columns join. Gold customers make most of the calls. */
const CALLS = `calls JOIN customers ON caller = phone WHERE tier = 'gold'`;

beforeAll(async () => {
  db = await database(`
    CREATE TABLE customers AS SELECT i AS phone, i % 3 AS area, CASE WHEN i <= 10 THEN 'gold' END AS tier
      FROM generate_series(1, 500) i;
    CREATE TABLE calls AS SELECT 1 + i % CASE WHEN i % 5 = 0 THEN 500 ELSE 10 END AS caller, i % 3 AS zone
      FROM generate_series(1, 5000) i;
    ANALYZE; LOAD 'rowcast'; SET rowcast.mode = on; SET rowcast.timeout = '30s'; SET rowcast.probes = off`);
});

afterAll(() => {
  for (const daemon of daemons) daemon.kill('SIGKILL');
});

/** Starts a daemon, points the session at it, and returns its address. */
async function serve(flags: string[]): Promise<string> {
  const daemon = spawnCli(['serve', '--listen', '127.0.0.1:0', ...flags], {
    env: { XDG_STATE_HOME: db.path('state') },
  });
  daemons.push(daemon);
  let log = '';
  daemon.stderr.on('data', (text) => {
    log += text;
  });
  await eventually(() => expect(log).toContain('"listening"'));
  const address = /"address":"(.*?)"/.exec(log)?.[1] as string;
  await eventually(async () => expect((await fetch(`http://${address}/ready`)).status).toBe(200));
  await db.client.query(`SET rowcast.daemon = '${address}'`);
  return address;
}

test('train --daemon adds the joins that the planner asked about, and later trainings keep them', async () => {
  const { file: out, joins } = await db.train();
  expect(joins).toEqual([]);
  const daemon = await serve(['--model', out]);
  await db.planned('customers JOIN calls ON zone = area AND caller = phone');
  const learned = [{ join: 'calls(zone, caller) = customers(area, phone)', source: 'planner' }];
  expect((await db.train({ out, daemon })).joins).toEqual(learned);
  const again = await db.train({ out });
  expect(again.joins).toEqual(learned);
  expect(again.rows(CALLS)).toBeCloseTo(await db.count(CALLS), -1);
  daemons.pop()?.kill('SIGKILL');
});

test('serve --db learns a missing join by itself', async () => {
  const { file } = await db.train();
  await serve(['--model', file, '--db', db.url, '--refresh-interval', '1', '--refresh-load', '100']);
  const first = await db.planned(CALLS);
  const truth = await db.count(CALLS);
  expect(qError(first, truth)).toBeGreaterThan(10);
  await eventually(async () => expect(qError(await db.planned(CALLS), truth)).toBeLessThan(1.05));
});
