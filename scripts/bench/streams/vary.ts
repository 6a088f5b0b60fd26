/**
 * Prints a stream: in each round, every statement of a workload once, in a new order and with new constants from the
 * data. The same data, workload and seed give the same stream.
 *
 *   npx tsx scripts/bench/streams/vary.ts URL|FOLDER --workload FILE [--rounds 6] [--seed 1] > stream.sql
 */
import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { loadDataFolder } from '../../../services/harness/data-folder.js';
import { ConstantSource } from '../../../services/harness/new-constants.js';
import { startLocalServer } from '../../../services/harness/postgres/local-server.js';
import { readWorkload } from '../../../services/query/workload/read.js';
import { Random } from '../../../services/support/random.js';
import { inSnapshot } from '../../../services/trainer/database/connection.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    workload: { type: 'string' },
    rounds: { type: 'string', default: '6' },
    seed: { type: 'string', default: '1' },
  },
});
const [data] = positionals;
if (!data || !values.workload || !/^\d+$/.test(values.rounds) || !/^\d+$/.test(values.seed)) {
  console.error('Usage: vary.ts URL|FOLDER --workload FILE [--rounds N] [--seed N]');
  process.exit(2);
}

const { statements, problems } = await readWorkload(values.workload);
for (const { line, reason } of problems) console.error(`${values.workload}:${line}: left out: ${reason}`);
const server = existsSync(data) ? await startLocalServer() : undefined;
try {
  if (server) await loadDataFolder(data, server.url);
  await inSnapshot(server?.url ?? data, async (client) => {
    await client.query("SET LOCAL TimeZone = 'UTC'");
    const random = new Random(Number(values.seed));
    const source = new ConstantSource(client, random);
    for (let round = 0; round < Number(values.rounds); round++) {
      for (const { sql } of random.shuffled(statements)) console.log(`${await source.vary(sql)};`);
    }
  });
} finally {
  await server?.stop();
}
