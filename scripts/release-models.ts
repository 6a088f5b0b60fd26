/**
 * Adds a small model file of each kind that has none in the current format, with its estimates, to
 * test/models/released. Files that are there are never made again: they stand for what users have stored.
 *
 *   npx tsx scripts/release-models.ts
 */
import { chmodSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startLocalServer } from '../services/harness/postgres/local-server.js';
import { estimate, KIND_NAMES, loadModel, train } from '../services/index.js';
import { importKind } from '../services/models/kinds.js';
import { MODEL_FORMAT_VERSION } from '../services/models/model-file.js';
import { packagePath } from '../services/support/package-files.js';
import { connect } from '../services/trainer/database/connection.js';

const DATABASE = `
  CREATE TABLE a (id integer PRIMARY KEY, word text);
  INSERT INTO a SELECT i, 'w' || i % 7 FROM generate_series(1, 100) i;
  CREATE TABLE b (a_id integer REFERENCES a, day date, size numeric);
  INSERT INTO b SELECT 1 + i * i / 10001, date '2020-01-01' + i / 9, nullif(i % 13, 0) / 2.0 FROM generate_series(1, 1000) i;
  ANALYZE`;
const STATEMENTS = [
  "SELECT * FROM b WHERE day < '2020-03-01' AND size >= 2.5",
  "SELECT * FROM a WHERE word = 'w3' AND id > 20",
  "SELECT * FROM a JOIN b ON a_id = id WHERE word = 'w1' AND size < 4 AND day > '2020-01-10'",
];
const SMALL: Record<string, number> = { width: 64, rows: 400, buckets: 32, sampleRows: 256, fanoutRows: 64 };

const folder = packagePath('test', 'models', 'released', `v${MODEL_FORMAT_VERSION}`);
const list = join(folder, 'estimates.json');
mkdirSync(folder, { recursive: true });
const estimates: Record<string, Record<string, number>> = existsSync(list)
  ? JSON.parse(readFileSync(list, 'utf8'))
  : {};

const server = await startLocalServer();
const client = await connect(server.url);
await client.query(DATABASE).finally(() => client.end());
for (const kind of KIND_NAMES.filter((name) => !estimates[name])) {
  const { defaults } = await importKind(kind);
  const settings = Object.fromEntries(Object.entries(SMALL).filter(([name]) => name in defaults));
  const { file } = await train({
    db: server.url,
    out: join(folder, `${kind}.safetensors`),
    kind,
    settings,
    generate: 200,
  });
  chmodSync(file, 0o644);
  const model = await loadModel(file);
  estimates[kind] = {};
  for (const sql of STATEMENTS) estimates[kind][sql] = await estimate(model, sql);
}
writeFileSync(list, `${JSON.stringify(estimates, null, 2)}\n`);
await server.stop();
