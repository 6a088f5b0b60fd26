import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, expect, test, vi } from 'vitest';
import { queriesOf } from '../../services/harness/demo/folder-queries.js';
import { wordNetQueries } from '../../services/harness/demo/wordnet-queries.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { runCli, spawnCli } from '../fixtures/cli.js';

const root = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
afterAll(() => rmSync(root, { recursive: true }));

function folderWith(files = {}) {
  const folder = mkdtempSync(join(root, 'folder-'));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return folder;
}

const leftIn = (folder) => readdirSync(folder).filter((name) => name.startsWith('rowcast-'));

test('the quick demo undoes a flip, injects both models and exact counts, names its report and cleans up', async () => {
  const [temporary, out] = [folderWith(), join(root, 'demo.html')];
  const { code, stdout, stderr } = await runCli(['demo', '--quick', '--json', '--out', out], {
    env: { TMPDIR: temporary },
  });
  expect([code, stderr]).toEqual([0, expect.stringContaining('Princeton University')]);
  const { workloads, statements, failures, report, status, statusPage, firstCalls, advice } = JSON.parse(stdout);
  const [{ arms, learning }] = workloads;
  expect(workloads.map(({ workload }) => workload)).toEqual(['hard.sql', 'ordinary.sql']);
  expect(arms.map(({ arm, withCounts }) => [arm, withCounts])).toEqual([
    ['postgres', 0],
    ...['synopsis', 'seconcdf-mscn', 'exact'].map((arm) => [arm, 6]),
    ['auto', expect.any(Number)],
  ]);
  expect([statements.length, failures, learning.executions]).toEqual([12, [], 4]);
  expect([status.mode, status.problems, status.tables.length]).toEqual(['auto', {}, 5]);
  expect(firstCalls.map(({ auto }) => auto.result)).toEqual(firstCalls.map(({ postgres }) => postgres.result));
  expect(firstCalls.map(({ auto }) => auto.outcome)).toEqual(Array(6).fill('ok'));
  expect(status.incidents[0]).toMatchObject({ kind: 'flip', action: 'reverted' });
  expect(advice.fixes.flatMap(({ apply }) => apply).join()).toContain('ANALYZE "rowcast_demo"."orders"');
  expect(readFileSync(statusPage, 'utf8')).toContain(`Query id ${status.statements[0].queryid}`);
  expect(arms[1].qError.joins.p50).toBeLessThan(arms[0].qError.joins.p50);
  expect(readFileSync(report, 'utf8')).toContain('seconcdf-mscn');
  expect(leftIn(temporary)).toEqual([]);
});

test('Ctrl-C during training leaves no file and no process', async () => {
  const data = folderWith({
    'schema.sql': 'CREATE TABLE t AS SELECT generate_series(1, 500) AS a',
    'test.sql': 'TABLE t',
  });
  const [temporary, out] = [folderWith(), join(root, 'stopped.html')];
  const child = spawnCli(['demo', '--data', data, '--out', out], { env: { TMPDIR: temporary } });
  let progress = '';
  child.stderr.on('data', (text) => {
    progress += text;
  });
  await vi.waitUntil(() => progress.includes('Training synopsis'), { timeout: 60_000, interval: 10 });
  expect(leftIn(temporary)).not.toEqual([]);
  child.kill('SIGINT');
  // The trainer shares the pipes, so they close only when it has ended too.
  expect(await once(child, 'close')).toEqual([130, null]);
  await vi.waitUntil(() => leftIn(temporary).length === 0, { timeout: 20_000 });
  expect(existsSync(out)).toBe(false);
});

test('no test statement is trained on', async () => {
  const { train, test: tested } = wordNetQueries(1, { train: 20_000, test: 2000 });
  expect(train.length).toBeLessThan(20_000);
  expect(new Set([...train, ...tested]).size).toBe(new Set(train).size + tested.length);

  const lines = Array.from({ length: 40 }, (_, i) => `1||SELECT ${i % 20};\n`);
  const files = await queriesOf(folderWith({ 'queries.sql.gz': gzipSync(lines.join('')) }), folderWith(), 1);
  const parts = await Promise.all([files.train, files.test].map(async (path) => (await readWorkload(path)).statements));
  expect(parts.map(({ length }) => length)).toEqual([16, 4]);
  expect(new Set(parts.flat().map(({ sql }) => sql)).size).toBe(20);
});

test('a folder without statements is refused', async () => {
  await expect(queriesOf(folderWith(), root, 1)).rejects.toThrow(/Add test\.sql/);
});
