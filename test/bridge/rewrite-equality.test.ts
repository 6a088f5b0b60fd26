import { expect, test } from 'vitest';
import { Random } from '../../services/support/random.js';
import type { Session } from './fixture.js';
import { useBridge } from './fixture.js';
import type { Rewrite } from './rewrite-statements.js';
import { REWRITE_SQL, StatementMaker } from './rewrite-statements.js';

const SEED = Number(process.env.ROWCAST_TEST_SEED ?? 1);
const STATEMENTS = Number(process.env.ROWCAST_TEST_QUERIES ?? 150);
const PLANNER_SETTINGS = [
  'enable_hashjoin = off',
  'enable_seqscan = off',
  'enable_material = off',
  'join_collapse_limit = 1',
  'plan_cache_mode = force_generic_plan',
];
/** Division by zero, and a bad cast. */
const DATA_ERRORS = ['22012', '22P02'];
const PARAMETERS = ['1', '4', 'NULL::int'];
const AS_TEXT = { getTypeParser: () => (text: string) => text };

const bridge = useBridge(REWRITE_SQL);

/** The statement's sorted rows as the server prints them, and the rewrites in its plan. */
async function run(session: Session, settings: string, sql: string) {
  const call = `EXECUTE tested(${PARAMETERS})`;
  // EXPLAIN EXECUTE has no report of Rowcast's.
  const literal = sql.replace(/\$(\d)/g, (_, number) => PARAMETERS[number - 1]);
  try {
    await session.rows(`DEALLOCATE ALL; BEGIN; ${settings} PREPARE tested(int, int, int) AS ${sql}`);
    const { rowcast } = await session.explain(literal, 'VERBOSE');
    const { rows } = await session.client.query({ text: call, rowMode: 'array', types: AS_TEXT });
    return { rows: rows.map((row) => JSON.stringify(row)).sort(), rewrites: rowcast?.Rewrites ?? '' };
  } finally {
    await session.rows('ROLLBACK');
  }
}

test.each<Rewrite>(['cached_subquery', 'split_or', 'implied_bound', 'hashed_not_in'])(
  'random statements give equal rows under %s',
  async (rewrite) => {
    const random = new Random(SEED, rewrite);
    const maker = new StatementMaker(random, rewrite);
    const native = await bridge.open();
    const setUp = 'SET max_parallel_workers_per_gather = 0; SET ROLE reader';
    await native.rows(`SET rowcast.mode = off; ${setUp}`);
    await bridge.db.rows(`SET rowcast.debug_rewrites = on; SET rowcast.min_cost = 1e100; ${setUp}`);
    let proven = 0;
    for (let i = 0; i < STATEMENTS; i++) {
      const sql = maker.next();
      const settings = PLANNER_SETTINGS.filter(() => random.below(4) === 0)
        .map((setting) => `SET LOCAL ${setting};`)
        .join('');
      const expected = await run(native, settings, sql).catch((error) => {
        expect(DATA_ERRORS, `${error.message}: ${sql}`).toContain(error.code);
      });
      if (!expected) continue;
      const actual = await run(bridge.db, settings, sql).catch((error) => ({ rows: error.message, rewrites: '' }));
      expect(actual.rows, `${settings} ${sql}`).toEqual(expected.rows);
      if (actual.rewrites.includes(rewrite) && expected.rows.length > 0) proven++;
    }
    expect(proven).toBeGreaterThan(STATEMENTS / 4);
  },
  120_000 + 200 * STATEMENTS,
);
