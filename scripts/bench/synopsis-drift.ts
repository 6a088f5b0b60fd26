/**
 * A model of old data against PostgreSQL's fresh statistics: trains on the rows before a date, inserts the rest,
 * runs ANALYZE, and reads the planner's rows for the folder's test-subplans.sql with Rowcast off and on.
 *
 *   npx tsx scripts/bench/synopsis-drift.ts FOLDER [DATE]   (default: 2016-01-01)
 *
 * A table is cut on its first timestamp column.
 */
import { join } from 'node:path';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { qualifiedName, quoteName } from '../../services/query/schema.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { fromWhereOf } from '../../services/query/to-sql.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { formatFigure, formatTable, percentiles, qError } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { connect, inSnapshot } from '../../services/trainer/database/connection.js';
import { plannerRows } from '../../services/trainer/database/planner-rows.js';
import { serveModel, trainModel } from './served-database.js';

const [folder, date = '2016-01-01'] = process.argv.slice(2);
const { statements } = await readWorkload(join(folder, 'test-subplans.sql'));
const server = await startLocalServer({ extension: true, settings: { autovacuum: false } });
await loadDataFolder(folder, server.url);
const client = await connect(server.url);
const schema = await inSnapshot(server.url, readSchema);
const cuts = schema.tables.flatMap((table, i) => {
  const column = table.columns.find(({ type }) => type.startsWith('timestamp'));
  return column ? [{ table: qualifiedName(table), column: quoteName(column.name), later: `later${i}` }] : [];
});

for (const { table, column, later } of cuts) {
  await client.query(`CREATE TEMP TABLE ${later} (LIKE ${table})`);
  await client.query(
    `WITH cut AS (DELETE FROM ${table} WHERE ${column} >= $1 RETURNING *) INSERT INTO ${later} TABLE cut`,
    [date],
  );
}
await client.query('VACUUM FULL ANALYZE');

await inOpenFolder(async (scratch) => {
  const daemon = await serveModel(await trainModel(server.url, join(scratch, 'model')), '127.0.0.1:0');
  for (const { table, later } of cuts) await client.query(`INSERT INTO ${table} TABLE ${later}`);
  await client.query(`ANALYZE; LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '5s'`);
  const rows = [['q-error', '', 'count', 'p50', 'p90', 'p95', 'p99']];
  for (const subplans of ['joins', 'tables']) {
    for (const mode of ['off', 'on']) {
      await client.query(`SET rowcast.mode = ${mode}`);
      const errors: number[] = [];
      for (const { sql, count = 0 } of statements) {
        const query = sqlToQuery(sql, schema);
        if (query.tables.length > 1 !== (subplans === 'joins')) continue;
        errors.push(qError(await plannerRows(client, fromWhereOf(query, undefined, schema)), count));
      }
      const { count, p50, p90, p95, p99 } = percentiles(errors);
      rows.push([
        subplans,
        mode === 'on' ? 'synopsis' : 'PostgreSQL',
        ...[count, p50, p90, p95, p99].map(formatFigure),
      ]);
    }
  }
  console.log(formatTable(rows, 2));
  await daemon.stop();
});
await client.end();
await server.stop();
