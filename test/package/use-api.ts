// A user's program, compiled and run against the installed package by scripts/check-package.
import assert from 'node:assert/strict';
import { buildApp, type Estimates, estimate, loadModel, RowcastError, train } from 'rowcast';

const sql = "SELECT * FROM customers WHERE tier = 'gold'";
const { file } = await train({ db: process.env.DATABASE_URL, out: process.argv[2] });
const model = await loadModel(file);
assert.equal(await estimate(model, sql), 40);
assert.match(model.engine ?? '', /^native/);
await assert.rejects(estimate(model, 'SELEC'), RowcastError);

const app = buildApp({ models: [model] });
const address = await app.listen({ host: '127.0.0.1', port: 0 });
const reply = await fetch(`${address}/v1/estimate`, { method: 'POST', body: JSON.stringify({ sql }) });
assert.deepEqual(((await reply.json()) as Estimates).subplans, [{ tables: 1, rows: 40 }]);
await app.close();
console.log('The API trains, estimates and serves.');
