import { execFile } from 'node:child_process';
import { statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import type { Model } from '../../services/models/model.js';
import { loadModel } from '../../services/models/model.js';
import { qError } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { estimate } from '../../services/trainer/estimate-sql.js';
import { train } from '../../services/trainer/train.js';
import { runCli } from '../fixtures/cli.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useBridge } from './fixture.js';

const bridge = useBridge(SHOP_SQL, {});

const JOIN = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold' AND o.quantity > 9";

let model: Model;
beforeAll(() =>
  inOpenFolder(async (folder) => {
    model = await loadModel((await train({ db: bridge.server.url, out: join(folder, 'model.rowcast') })).file);
  }),
);

function useModel() {
  bridge.daemon.behaviour = (query) => model.estimate(query);
}

test("psql, after LOAD of the installed files, shows the model's count, which is near the truth", () =>
  inOpenFolder(async (folder) => {
    useModel();
    const { files } = JSON.parse((await runCli(['extension', 'install', '--into', folder, '--json'])).stdout);
    expect(files.map((path: string) => basename(path))).toEqual(
      expect.arrayContaining(['rowcast--1.0.sql', 'rowcast.control']),
    );
    expect(statSync(files[0]).mode & 0o777).toBe(0o755);

    const commands = [`SET dynamic_library_path = '${folder}'`, "LOAD 'rowcast'", 'SET rowcast.mode = on'];
    commands.push(`SET rowcast.daemon = '${bridge.daemon.address}'`, `EXPLAIN ${JOIN}`);
    const psql = join(bridge.server.installation.binFolder, 'psql');
    const { stdout } = await promisify(execFile)(psql, [
      '-XAtq',
      ...commands.map((sql) => `-c${sql}`),
      bridge.server.url,
    ]);
    const [shown, truth] = [Number(/rows=(\d+)/.exec(stdout)?.[1]), (await bridge.db.rows(JOIN)).length];
    expect(shown).toBe(await estimate(model, JOIN));
    expect(qError(shown, truth)).toBeLessThan(1.3);
    expect(qError((await bridge.db.natively(() => bridge.db.explain(JOIN))).rows, truth)).toBeGreaterThan(10);
  }));

test('installing names a pg_config that is none', async () => {
  const { code, stderr } = await runCli(['extension', 'install', '--pg-config', '/nonexistent/pg_config']);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^rowcast: Cannot use "\/nonexistent\/pg_config"/)]);
});

test.each([
  ['ALTER TABLE orders ALTER quantity TYPE numeric USING quantity * 2', 'changed_column'],
  ['ALTER TABLE orders DROP quantity, ADD quantity integer DEFAULT 10', 'changed_column'],
  ['ALTER TABLE orders RENAME TO old; CREATE TABLE orders AS TABLE old', 'recreated_table'],
])('after %s, the model declines that and answers the rest', async (change, reason) => {
  useModel();
  const sql = `${JOIN} AND city = 'city 3' AND country = 'country 0'`;
  await bridge.db.rows(`BEGIN; ${change}; ANALYZE orders; SET enable_nestloop = off; SET rowcast.probes = off`);
  const native = await bridge.db.natively(() => bridge.db.explain(sql));
  const { rowcast, scanOf } = await bridge.db.explain(sql);
  expect(rowcast).toMatchObject({ Used: true, Reason: `the model declined a part: ${reason}` });
  expect(scanOf('o')['Plan Rows']).toBe(native.scanOf('o')['Plan Rows']);
});

test("another database keeps PostgreSQL's plan", async () => {
  useModel();
  const other = await bridge.open(await bridge.server.createDatabase('other'));
  await other.rows(SHOP_SQL);
  expect((await other.explain(JOIN)).rowcast).toMatchObject({
    Used: false,
    Reason: 'the model declined: other_database',
  });
});
