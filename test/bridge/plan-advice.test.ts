import { describe, expect, onTestFinished, test } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import { startForcedDaemon } from '../fixtures/forced-daemon.js';
import { useBridge } from './fixture.js';
import { answering } from './mock-daemon.js';

const JOIN = 'SELECT * FROM a JOIN b USING (id) JOIN c USING (id)';

describe.runIf((await findInstallation()).major >= 19)('beside pg_plan_advice', () => {
  const bridge = useBridge(
    `CREATE TABLE a AS SELECT i AS id FROM generate_series(1, 300) i; CREATE TABLE b AS TABLE a; CREATE TABLE c AS TABLE a;
    CREATE INDEX ON a (id); ANALYZE; CREATE EXTENSION pg_stash_advice`,
    { shared_preload_libraries: 'rowcast,pg_plan_advice,pg_stash_advice' },
  );

  test('advice stands against the counts, which still apply', async () => {
    bridge.answer({ 'a b': 1, 'a c': 1e9, 'b c': 1e9, 'a b c': 4242 });
    await bridge.db.rows(
      "SET pg_plan_advice.advice = 'JOIN_ORDER(c a b) MERGE_JOIN_PLAIN(a b) INDEX_ONLY_SCAN(a a_id_idx)'",
    );
    const { rows, nodes, types, scanOf } = await bridge.db.explain(JOIN);
    expect([rows, scanOf('a')['Node Type']]).toEqual([4242, 'Index Only Scan']);
    expect(nodes.flatMap((node) => node.Alias ?? [])).toEqual(['c', 'a', 'b']);
    expect(types.filter((type) => /Join|Loop/.test(type))).toEqual(['Merge Join', 'Merge Join']);
  });

  test('mode auto leaves an advised statement alone, however the advice is given', async () => {
    const { address, stop } = await startForcedDaemon(answering({}));
    onTestFinished(stop);
    await bridge.db.rows(
      `SET rowcast.daemon = '${address}'; SET rowcast.mode = auto; SET rowcast.debug_force = rescue`,
    );
    const isWatched = async () =>
      !JSON.stringify((await bridge.db.explain(JOIN, 'ANALYZE')).rowcast).includes('not watched');
    expect(await isWatched()).toBe(true);
    for (const advice of ['JOIN_ORDER(c a b)', 'HASH_JOIN(b)', 'SEQ_SCAN(a)', 'NO_GATHER(a b c)']) {
      await bridge.db.rows(`SET pg_plan_advice.advice = '${advice}'`);
      expect(await isWatched(), advice).toBe(false);
    }
    const lines = await bridge.db.rows(`RESET pg_plan_advice.advice; EXPLAIN (VERBOSE) ${JOIN}`);
    const queryId = /Query Identifier: (-?\d+)/.exec(JSON.stringify(lines))?.[1];
    expect(await isWatched()).toBe(true);
    await bridge.db.rows(`SELECT pg_create_advice_stash('kept'), pg_set_stashed_advice('kept', '${queryId}', 'HASH_JOIN(b)');
      SET pg_stash_advice.stash_name = kept`);
    expect(await isWatched()).toBe(false);
  });

  test.each(['off', 'on', 'auto'])('EXPLAIN generates advice in mode %s', async (mode) => {
    const { address, stop } = await startForcedDaemon(answering({}));
    onTestFinished(stop);
    await bridge.db.rows(`SET rowcast.daemon = '${address}'`);
    const lines = await bridge.db.rows(`SET rowcast.mode = ${mode}; EXPLAIN (PLAN_ADVICE) ${JOIN}`);
    expect(JSON.stringify(lines)).toContain('JOIN_ORDER(');
  });
});
