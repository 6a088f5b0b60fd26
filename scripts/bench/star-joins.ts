/**
 * Writes a workload of random star joins with a filter on each table, and their exact counts, for `rowcast evaluate`.
 *
 *   npx tsx scripts/bench/star-joins.ts URL MODEL [QUERIES_OF_EACH_FACT_TABLE] [SEED] > stars.sql
 *
 * The model gives only the schema and its joins.
 */
import { readModelFile } from '../../services/models/model-file.js';
import { fromBlock } from '../../services/query/to-block.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { Random } from '../../services/support/random.js';
import { inSnapshot } from '../../services/trainer/database/connection.js';
import { createDataSource } from '../../services/trainer/database/data-source.js';
import { starQueries } from './star-queries.js';

const [url, model, each = '20', seed = '1'] = process.argv.slice(2);
if (!model) throw new Error('Give a database URL and a model of that database.');
const { schema } = await readModelFile(model);
await inSnapshot(url, async (client) => {
  const data = createDataSource(client, schema, Number(seed));
  const blocks = await starQueries(schema, data, Number(each), new Random(Number(seed), 'stars'));
  await client.query("SET LOCAL work_mem = '256MB'; SET LOCAL jit = off");
  for (const block of blocks) {
    const sql = queryToSql(fromBlock(schema, block));
    console.log(`${(await client.query(sql)).rows[0].count}||${sql};`);
  }
});
