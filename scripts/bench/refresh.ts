/**
 * How soon `serve --db` makes a changed table good again, and how fast it answers meanwhile. At default settings, on the
 * soak's database. Each change comes just after a refresh, when the wait is longest.
 *
 *   npm run build && npx tsx scripts/bench/refresh.ts [--changes 3]
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { sampleQuery } from '../../services/daemon/answering/warm-up.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { readModelFile } from '../../services/models/model-file.js';
import { formatFigure, formatTable, percentiles } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { packagePath } from '../../services/support/package-files.js';
import { connect } from '../../services/trainer/database/connection.js';
import { SCHEMA } from './soak-app.js';

const { values: flags } = parseArgs({ options: { changes: { type: 'string', default: '3' } } });
const PAUSE_MS = 5;
/** The daemon finds, opens and warms up a new file within this time. */
const SWAP_MS = 3000;
const PATIENCE_MS = 300_000;

await inOpenFolder(async (folder) => {
  const [model, socketPath] = [join(folder, 'model'), join(folder, 'daemon.sock')];
  const server = await startLocalServer();
  const client = await connect(server.url);
  await client.query(`${SCHEMA}; ANALYZE`);
  const args = ['serve', '--db', server.url, '--model', model, '--listen', socketPath, '--cache-mb', '0'];
  const daemon = spawn(process.execPath, [packagePath('dist', 'cli', 'main.js'), ...args]);
  const trainings: { start: number; end: number }[] = [];
  createInterface({ input: daemon.stderr }).on('line', (line) => {
    const { level, time, seconds } = JSON.parse(line);
    if (level === 'error') console.error(line);
    if (seconds) trainings.push({ start: Date.parse(time) - seconds * 1000, end: Date.parse(time) });
  });
  const agent = new Agent({ keepAlive: true });
  const ask = (body: object): Promise<string> =>
    new Promise((resolve, reject) => {
      request({ socketPath, agent, path: '/v1/estimate', method: 'POST' }, (reply) => resolve(text(reply)))
        .on('error', reject)
        .end(JSON.stringify(body));
    });

  try {
    while (trainings.length === 0 && daemon.exitCode === null) await sleep(100);
    await sleep(SWAP_MS);
    const { schema } = await readModelFile(model);
    const answers: { at: number; ms: number }[] = [];
    const askUntil = async (isDone: () => Promise<boolean> | boolean): Promise<void> => {
      for (const deadline = Date.now() + PATIENCE_MS; answers.length % 50 !== 0 || !(await isDone()); ) {
        if (Date.now() > deadline) throw new Error('The table did not become good again.');
        const [at, before] = [Date.now(), performance.now()];
        await ask(sampleQuery(schema, answers.length));
        answers.push({ at, ms: performance.now() - before });
        await sleep(PAUSE_MS);
      }
    };
    const waits: number[] = [];
    for (let change = 0; change < Number(flags.changes); change++) {
      const { rowCount } = await client.query(
        `UPDATE tickets SET status = 'new ${change}' WHERE id % 3 = ${change % 3}`,
      );
      const changedAt = Date.now();
      const sql = `SELECT FROM tickets WHERE status = 'new ${change}'`;
      await askUntil(async () => Math.abs(JSON.parse(await ask({ sql })).rows / Number(rowCount) - 1) < 0.1);
      waits.push((Date.now() - changedAt) / 1000);
    }
    const end = Date.now() + SWAP_MS;
    await askUntil(() => Date.now() > end);

    const phaseAt = (at: number): string => {
      const training = trainings.find(({ start, end }) => at >= start && at < end + SWAP_MS);
      return !training ? 'at rest' : at < training.end ? 'while it trains' : 'while it swaps';
    };
    const rows = ['at rest', 'while it trains', 'while it swaps'].map((phase) => {
      const { count, p50, p99, max } = percentiles(
        answers.filter(({ at }) => phaseAt(at) === phase).map(({ ms }) => ms),
      );
      return [phase, String(count), ...[p50, p99, max].map(formatFigure)];
    });
    console.log(`Seconds from a change to an estimate within 10%: ${waits.map(formatFigure).join(', ')}.\n`);
    console.log(formatTable([['answers, ms', 'count', 'p50', 'p99', 'max'], ...rows]));
  } finally {
    daemon.kill();
    await Promise.all([daemon.exitCode ?? once(daemon, 'close'), client.end()]);
    await server.stop();
  }
});
