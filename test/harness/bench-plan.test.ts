import { afterAll, beforeAll, expect, test } from 'vitest';
import { hashResult } from '../../services/harness/bench/result-hash.js';
import { judgedNodes, planFingerprint } from '../../services/query/plan.js';
import { connect } from '../../services/trainer/database/connection.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';

let server: Server;
let client: Awaited<ReturnType<typeof connect>>;

beforeAll(async () => {
  server = await startPostgres();
  client = await connect(server.url);
  await client.query(`CREATE TABLE a AS SELECT generate_series(1, 1000) AS id;
    CREATE TABLE b AS SELECT id % 50 AS id FROM generate_series(1, 200) id; CREATE INDEX ON a (id); ANALYZE`);
});
afterAll(async () => {
  await client?.end();
  await server?.stop();
});

async function planOf(sql, disabled = []) {
  await client.query(`RESET ALL; ${disabled.map((method) => `SET enable_${method} = off;`).join('')}`);
  return (await client.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${sql}`)).rows[0]['QUERY PLAN'][0].Plan;
}

const JOIN = 'SELECT * FROM a JOIN b USING (id)';
const HASH = ['mergejoin', 'nestloop'];

test.each([
  ['a whole hash join', JOIN, HASH, { join: 196, a: 1000, b: 200 }],
  ['LIMIT stops all but the hashed side', `${JOIN} LIMIT 3`, HASH, { b: 200 }],
  ['a sort reads everything below a LIMIT', `${JOIN} ORDER BY -id LIMIT 3`, HASH, { join: 196, a: 1000, b: 200 }],
  ['an empty hash table stops the other side', `${JOIN} WHERE -b.id > 5`, HASH, { join: 0, b: 0 }],
  ['a merge join stops its index scan', JOIN, ['hashjoin', 'nestloop'], { join: 196, b: 200 }],
  ['the inner side of a loop runs many times', JOIN, ['hashjoin', 'mergejoin'], { join: 196, b: 200 }],
  ['EXISTS stops at its first row', 'SELECT EXISTS (SELECT FROM a)', [], {}],
])('only nodes with their true counts are judged: %s', async (_, sql, disabled, expected) => {
  const judged = judgedNodes(await planOf(sql, disabled));
  expect(Object.fromEntries(judged.map(({ node, kind }) => [node.Alias ?? kind, node['Actual Rows']]))).toEqual(
    expected,
  );
});

test('a fingerprint follows the plan and not its figures', async () => {
  const hashed = await planOf(JOIN, HASH);
  expect(planFingerprint({ ...hashed, 'Plan Rows': 1, 'Total Cost': 1 })).toBe(planFingerprint(hashed));
  expect(planFingerprint(await planOf(JOIN, ['hashjoin']))).not.toBe(planFingerprint(hashed));
});

test.each([
  ['VALUES (1), (2)', 'VALUES (2), (1)', true],
  ['SELECT 0.1::float8 + 0.2 + 0.3', 'SELECT 0.3::float8 + 0.2 + 0.1', true],
  ['SELECT 1.0001::float8', 'SELECT 1.0002::float8', false],
  ['VALUES (1), (1), (2)', 'VALUES (2), (3), (3)', false],
  ['SELECT NULL::text', "SELECT ''", false],
  ['SELECT 9007199254740993', 'SELECT 9007199254740992', false],
])('the results of %s and %s are equal: %s', async (one, other, areEqual) => {
  expect((await hashResult(client, one)).hash === (await hashResult(client, other)).hash).toBe(areEqual);
});
