import { expect, test } from 'vitest';
import { useBridge } from './fixture.js';

const bridge = useBridge(`
  CREATE TABLE c AS SELECT i AS id, i % 40 AS tier, point(i, i) AS pt, i::text AS name FROM generate_series(1, 500) i;
  CREATE TABLE d AS SELECT id, tier FROM c;
  ANALYZE;
  CREATE FUNCTION noisy() RETURNS integer STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''called''; RETURN 7; END';
  CREATE FUNCTION setting() RETURNS integer STABLE LANGUAGE sql AS 'SELECT current_setting(''app.tier'')::int';
  CREATE OPERATOR <<< (function = int4lt, leftarg = integer, rightarg = integer);
  CREATE OPERATOR <!> (function = int4ne, leftarg = integer, rightarg = integer, restrict = neqsel)`);

const BAD_BOX = "current_setting('app.bad')::box";
const BAD_NUMBER = "current_setting('app.bad')::int";

test.each(['on', 'shadow'])('in mode %s, an expression that PostgreSQL never evaluates cannot fail', async (mode) => {
  await bridge.db.rows(`SET app.bad = ''; SET app.tier = 1; SET rowcast.mode = ${mode}`);
  for (const unreached of [`pt <@ ${BAD_BOX}`, `${BAD_BOX} @> pt`, `tier <<< ${BAD_NUMBER}`, `tier <!> ${BAD_NUMBER}`])
    expect(await bridge.db.value(`SELECT count(*) FROM c WHERE id > 0 AND (tier < 50 OR ${unreached})`)).toBe('500');

  // Of two values that a column must equal, the planner filters by one and never evaluates the other.
  for (const good of ['3', "current_setting('app.tier')::int"]) {
    const twoConstants = `SELECT * FROM c JOIN d USING (tier) WHERE c.tier = ${BAD_NUMBER} AND d.tier = ${good}`;
    await bridge.db.natively(() => bridge.db.explain(twoConstants));
    expect(await bridge.requestsFor(twoConstants)).toHaveLength(1);
  }
});

test.each([
  'c WHERE id > 0 AND tier = noisy()',
  'c WHERE id > 0 AND tier > noisy() - 1 AND tier < noisy() + 9',
  'c WHERE id > 0 AND (tier IN (1, noisy()) OR tier IS DISTINCT FROM noisy() OR name LIKE noisy()::text)',
  'c JOIN d USING (tier) WHERE c.tier = noisy() AND d.id > 0',
  'c LEFT JOIN d ON c.id = d.id AND c.tier = noisy()',
])("a user's function is called no more often than without Rowcast: %s", async (from) => {
  const calls = async () => {
    await bridge.db.explain(`SELECT * FROM ${from}`);
    return bridge.db.notices.splice(0).length;
  };
  bridge.answer(() => 20);
  const native = await bridge.db.natively(calls);
  expect(native).toBeGreaterThan(0);
  expect([await calls(), bridge.daemon.requests.length]).toEqual([native, 1]);
});

test.each(["current_setting('app.tier')::int + 0", 'setting()'])('%s is still sent as a constant', async (value) => {
  await bridge.db.rows('SET app.tier = 7');
  const [request] = await bridge.requestsFor(`SELECT * FROM c WHERE ${value} > tier`);
  expect(request.tables[0].filters[0].predicate).toEqual({ kind: 'compare', column: 'tier', op: '<', value: '7' });
});
