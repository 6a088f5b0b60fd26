/**
 * Training's time and memory, and how long DDL waits behind it. Build first, since it runs dist/.
 *
 *   npx tsx scripts/bench/training.ts DATABASE...       trains on each, and compares each with the first
 *   npx tsx scripts/bench/training.ts --ddl DATABASE    meanwhile takes and drops the lock of each table being read
 *   npx tsx scripts/bench/training.ts --wide            1,000 tables, then 1,000 partitions, on a throwaway server
 */
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs, promisify } from 'node:util';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatFigure, formatTable, percentiles } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { packagePath } from '../../services/support/package-files.js';
import { connect, connectSafely } from '../../services/trainer/database/connection.js';

const DDL_EVERY_MS = 3000;
/** In a process of its own, so that the peak memory is training's alone. */
const TRAIN = `
  const [dist, db, out] = process.argv.slice(1);
  const result = await (await import(dist + '/index.js')).train({ db, out, force: true, progress: console.error });
  const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage();
  const { schema } = await (await import(dist + '/models/model-file.js')).readModelFile(out);
  const { findChanges } = await import(dist + '/trainer/changes.js');
  const started = performance.now();
  await findChanges(db, out);
  console.log(JSON.stringify([
    schema.database.name, schema.tables.length, schema.tables.reduce((sum, table) => sum + table.rows, 0),
    result.seconds, result.serverSeconds, (userCPUTime + systemCPUTime) / 1e6, maxRSS / 1024, result.bytes / 1e6,
    (performance.now() - started) / 1000,
  ]));`;
const HEADINGS = ['', 'tables', 'rows', 's', 'reading s', 'Node CPU s', 'peak MB', 'file MB', 'check s', 'time ratio'];

const WIDE = {
  tables: `DO $$ BEGIN FOR i IN 1..1000 LOOP
    EXECUTE format('CREATE TABLE t%s AS SELECT g AS id, 1 + g %% 300 AS t%s_id, g %% 7 AS kind, md5(g::text) AS note
      FROM generate_series(1, 1000) g; ALTER TABLE t%1$s ADD PRIMARY KEY (id); ANALYZE t%1$s', i, i - 1);
    COMMIT;
  END LOOP; END $$`,
  partitions: `DO $$ BEGIN
    CREATE TABLE devices AS SELECT g AS id, g % 7 AS kind FROM generate_series(1, 5000) g;
    ALTER TABLE devices ADD PRIMARY KEY (id);
    CREATE TABLE events (day int, device_id int, level int, note text) PARTITION BY LIST (day);
    FOR i IN 1..1000 LOOP
      EXECUTE format('CREATE TABLE events%s PARTITION OF events FOR VALUES IN (%1$s);
        INSERT INTO events%1$s SELECT %1$s, 1 + (random() ^ 3 * 4999)::int, g %% 5, g %% 100 FROM generate_series(1, 1000) g;
        ANALYZE events%1$s', i);
      COMMIT;
    END LOOP;
  END $$`,
};

async function trainOn(db: string): Promise<[name: string, ...figures: number[]]> {
  return inOpenFolder(async (folder) => {
    const args = ['--input-type=module', '-e', TRAIN, packagePath('dist'), db, join(folder, 'model')];
    const training = promisify(execFile)(process.execPath, args);
    training.child.stderr?.pipe(process.stderr);
    return JSON.parse((await training).stdout);
  });
}

/** How many milliseconds each exclusive lock took to get, on a table that training held. */
async function waitsOfDdl(db: string, isDone: () => boolean): Promise<number[]> {
  const client = await connectSafely(db);
  const waits: number[] = [];
  while (!isDone()) {
    const { rows } = await client.query(
      `SELECT relation::regclass AS name FROM pg_locks JOIN pg_stat_activity USING (pid) JOIN pg_class c ON c.oid = relation
       WHERE query LIKE 'COPY%' AND state = 'active' AND relkind = 'r' AND relnamespace <> 'pg_catalog'::regnamespace`,
    );
    const started = performance.now();
    if (rows.length > 0) {
      await client.query(`BEGIN; LOCK ${rows[0].name}; ROLLBACK`);
      waits.push(performance.now() - started);
    }
    await sleep(rows.length > 0 ? DDL_EVERY_MS * (1 + Math.random()) : 100);
  }
  await client.end();
  return waits;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { ddl: { type: 'boolean' }, wide: { type: 'boolean' } },
});
const server = values.wide ? await startLocalServer() : undefined;
const databases = [...positionals];
for (const [name, setUp] of server ? Object.entries(WIDE) : []) {
  databases.push((await server?.createDatabase(name)) as string);
  const client = await connect(databases[databases.length - 1]);
  await client.query(setUp).finally(() => client.end());
}

const results: Awaited<ReturnType<typeof trainOn>>[] = [];
for (const db of databases) {
  const count = results.length;
  const waits = values.ddl ? waitsOfDdl(db, () => results.length > count) : undefined;
  results.push(await trainOn(db));
  if (!waits) continue;
  const { count: locks, p50, max } = percentiles(await waits);
  console.log(
    `${locks} exclusive locks waited ${formatFigure(p50)} ms at the median, and ${formatFigure(max)} at most.`,
  );
}
const lines = results.map(([name, ...figures]) => [
  name,
  ...[...figures, figures[2] / results[0][3]].map(formatFigure),
]);
console.log(formatTable([HEADINGS, ...lines]));
await server?.stop();
