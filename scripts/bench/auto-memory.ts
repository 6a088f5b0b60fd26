/**
 * The memory of a backend and of the daemon while mode auto watches many distinct statements.
 *
 *   npx tsx scripts/bench/auto-memory.ts [--statements N]
 */
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatTable } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { connect } from '../../services/trainer/database/connection.js';
import { serveModel, trainModel } from './served-database.js';

const { values } = parseArgs({ options: { statements: { type: 'string', default: '100000' } } });
const count = Number(values.statements);

function privateMegabytes(pid: number): string {
  return (Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024).toFixed(1);
}

/** Each digit of `n` picks a column, so that no two statements have the same query id. */
const statement = (n: number): string => `SELECT ${[...String(n)].map((digit) => `c${digit}`)} FROM wide WHERE c0 > 0`;

const server = await startLocalServer({ extension: true });
await inOpenFolder(async (folder) => {
  const client = await connect(server.url);
  await client.query(`CREATE TABLE wide AS SELECT ${Array.from({ length: 10 }, (_, i) => `${i} AS c${i}`)}; ANALYZE`);
  const model = await trainModel(server.url, join(folder, 'model'));
  const daemon = await serveModel(model, join(folder, 'socket'), []);
  const rows = [['statements', 'backend MB', 'daemon MB']];
  try {
    await client.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '10s';
      SET rowcast.mode = auto; SET rowcast.watch_min_duration = 0`);
    const { pid } = (await client.query('SELECT pg_backend_pid() AS pid')).rows[0];
    for (let n = 0; n <= count; n++) {
      // The second run takes a lease.
      await client.query(`${statement(n)}; ${statement(n)}`);
      if (n % (count / 5) === 0)
        rows.push([n.toLocaleString('en'), privateMegabytes(pid), privateMegabytes(daemon.pid)]);
    }
  } finally {
    await Promise.all([client.end(), daemon.stop()]);
  }
  console.log(
    `${formatTable(rows, 0)}\nThe state file has ${(statSync(`${model}.guard`).size / 2 ** 20).toFixed(1)} MB.`,
  );
}).finally(server.stop);
