import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { runCli, spawnCli } from '../fixtures/cli.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
let shop;
let model;

beforeAll(async () => {
  shop = await database(SHOP_SQL);
  model = (await shop.train()).file;
});

test('train takes the PG* variables, prints its joins, and writes a private file', async () => {
  const { hostname, port, username, password, pathname } = new URL(shop.url);
  const env = { PGHOST: hostname, PGPORT: port, PGUSER: username, PGPASSWORD: password, PGDATABASE: pathname.slice(1) };
  const out = shop.path('out.rowcast');
  const { code, stdout, stderr } = await runCli(['train', '--out', out, '--json'], { env });
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ kind: 'synopsis', tables: 4, bytes: statSync(out).size });
  expect(stderr).toContain('orders.customer_id = customers.id  (foreign key)');
  expect(statSync(out).mode & 0o777).toBe(0o600);
});

test("a kind that learns from queries ends with its held-out q-error beside PostgreSQL's", async () => {
  const { stdout } = await runCli([
    'train',
    '--db',
    shop.url,
    '--out',
    shop.path('m'),
    '--kind',
    'mscn',
    '--generate',
    '300',
  ]);
  expect(stdout).toMatch(/joins +mscn( +[\d.,]+){5}\njoins +PostgreSQL( +[\d.,]+){5}/);
});

test('estimate prints one number a statement, and reports the ones that it cannot use', async () => {
  const workload = shop.path('work.sql');
  writeFileSync(
    workload,
    "-- note\nSELECT *\nFROM products;\nSELECT * FROM nowhere;\n9||SELECT 1 FROM customers WHERE tier = 'gold';\n",
  );
  const { code, stdout, stderr } = await runCli(['estimate', '--model', model, '--workload', workload]);
  expect([code, stdout]).toEqual([0, '300\nNaN\n40\n']);
  expect(stderr).toMatch(/line 4: .*nowhere/);
  expect((await runCli(['estimate', '--model', model, 'SELECT FROM products WHERE id <= 10'])).stdout).toBe('10\n');
});

test('wrong usage exits 2 and a failure 1, each with its cause', async () => {
  const train = ['train', '--db', shop.url, '--out', shop.path('never')];
  for (const [args, code, cause] of [
    [[...train, '--kind', 'magic'], 2, /Allowed choices are synopsis/],
    [[...train, '--set', 'row=5'], 2, /no setting "row". It takes: rows/],
    [['estimate', '--model', model], 2, /either one SQL statement/],
    [['estimate', '--model', 'package.json', 'SELECT 1'], 1, /package.json is not a Rowcast model/],
    [[...train, '--out', shop.path('missing/model')], 1, /Cannot write/],
    [[...train, '--db', `${shop.url}_absent`], 1, /Cannot connect to database ".*_absent"/],
  ]) {
    expect(await runCli(args)).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(cause) });
  }
});

test('Ctrl-C leaves the earlier model whole', async () => {
  const before = readFileSync(model);
  const child = spawnCli(['train', '--db', shop.url, '--out', model, '--kind', 'seconcdf-mscn']);
  await once(child.stderr, 'data');
  child.kill('SIGINT');
  expect((await once(child, 'close'))[1]).toBe('SIGINT');
  expect(readFileSync(model).equals(before)).toBe(true);
});

test('a write that fails part way leaves the earlier model whole, and nothing beside it', () => {
  const [before, files] = [readFileSync(model), readdirSync(dirname(model))];
  // A limit on file size fails a write just as a full disk does.
  const script = 'trap "" XFSZ; ulimit -f 20; exec "$0" --import tsx services/cli/main.ts train --db "$1" --out "$2"';
  const env = { ...process.env, TSX_DISABLE_CACHE: '1' };
  const { status, stderr } = spawnSync('bash', ['-c', script, process.execPath, shop.url, model], {
    encoding: 'utf8',
    env,
  });
  expect([status, stderr]).toEqual([1, expect.stringContaining('Any earlier file is unchanged')]);
  expect(readFileSync(model).equals(before)).toBe(true);
  expect(readdirSync(dirname(model))).toEqual(files);
});
