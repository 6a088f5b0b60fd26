/**
 * The synopsis's training time, memory and join q-error as a data set grows.
 *
 *   npx tsx scripts/bench/synopsis-scale.ts FOLDER [COPIES]...   (default: 1 10 50)
 *
 * Each copy of the data has its integer keys shifted, so it joins only itself, and every count in the folder's
 * test-subplans.sql grows by the number of copies.
 */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import type pg from 'pg';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { loadModel } from '../../services/models/model.js';
import type { Schema } from '../../services/query/schema.js';
import { qualifiedName, quoteName } from '../../services/query/schema.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { formatFigure, formatTable, percentiles, qError } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { packagePath } from '../../services/support/package-files.js';
import { connect } from '../../services/trainer/database/connection.js';

const KEY_SHIFT = 10_000_000;
/** In a process of its own, so that the peak memory is training's alone. */
const TRAIN = `
  const [entry, db, out] = process.argv.slice(1);
  const { seconds } = await (await import(entry)).train({ db, out });
  console.log(JSON.stringify({ seconds, megabytes: process.resourceUsage().maxRSS / 1024 }));`;

async function addCopies(client: pg.Client, schema: Schema, from: number, to: number): Promise<void> {
  const joined = schema.joins.flatMap(({ left, right }) => [left, right]);
  for (const [index, table] of schema.tables.entries()) {
    const keys = [...table.uniqueKeys, ...joined.filter((key) => key.table === index).map((key) => key.columns)].flat();
    const list = table.columns.map(
      ({ name }) => quoteName(name) + (keys.includes(name) ? ` + copy * ${KEY_SHIFT}` : ''),
    );
    await client.query(`CREATE TEMP TABLE IF NOT EXISTS original${index} AS TABLE ${qualifiedName(table)}`);
    await client.query(
      `INSERT INTO ${qualifiedName(table)}
       SELECT ${list} FROM generate_series(${from}, ${to - 1}) copy, LATERAL (TABLE original${index} OFFSET 0) one`,
    );
  }
  await client.query('VACUUM ANALYZE');
}

const [folder, ...sizes] = process.argv.slice(2);
const { statements } = await readWorkload(join(folder, 'test-subplans.sql'));
const server = await startLocalServer({
  settings: { shared_buffers: '1GB', wal_level: 'minimal', max_wal_senders: 0 },
});
await loadDataFolder(folder, server.url);
const client = await connect(server.url);
const rows = [['copies', 'rows', 's', 's a copy', 'peak MB', 'file MB', 'p50', 'p95', 'p99']];
await inOpenFolder(async (scratch) => {
  const out = join(scratch, 'model');
  let held = 1;
  for (const copies of new Set([1, ...(sizes.length > 0 ? sizes.map(Number) : [10, 50])])) {
    if (copies > held) await addCopies(client, (await loadModel(out)).schema, held, copies);
    held = copies;
    const args = ['--input-type=module', '-e', TRAIN, packagePath('dist', 'index.js'), server.url, out];
    const { seconds, megabytes } = JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }));
    const model = await loadModel(out);
    const errors = statements.flatMap(({ sql, count = 0 }) => {
      const query = sqlToQuery(sql, model.schema);
      return query.tables.length > 1 ? [qError(model.rows(query), count * copies)] : [];
    });
    const { p50, p95, p99 } = percentiles(errors);
    const size = model.schema.tables.reduce((sum, table) => sum + table.rows, 0);
    rows.push([
      String(copies),
      ...[size, seconds, seconds / copies, megabytes, model.bytes / 1e6, p50, p95, p99].map(formatFigure),
    ]);
    console.error(rows[rows.length - 1].join('  '));
  }
});
console.log(formatTable(rows, 0));
await client.end();
await server.stop();
