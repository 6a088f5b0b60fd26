import { expect, test } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import { allTables } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { Random } from '../../services/support/random.js';
import { PRELOADED, useBridge } from './fixture.js';
import { QueryMaker, RANDOM_SQL } from './random-query.js';

const SEED = Number(process.env.ROWCAST_TEST_SEED ?? 1);
const QUERIES = Number(process.env.ROWCAST_TEST_QUERIES ?? 250);
const ABSURD = [0, 0.001, 1, 2, 1e3, 1e9, 1e18, 1e100];
const PLANNER_SETTINGS = [
  'enable_hashjoin = off',
  'enable_seqscan = off',
  'enable_partitionwise_join = on',
  'geqo_threshold = 2',
  'join_collapse_limit = 2',
];
const GROUPS_EARLY = (await findInstallation()).major >= 19;

const bridge = useBridge(RANDOM_SQL, { ...PRELOADED, ...(GROUPS_EARLY && { min_eager_agg_group_size: 0 }) });

test.each([
  ['plausible', (random: Random) => 1 + random.below(60)],
  ['absurd', (random: Random) => random.pick(ABSURD)],
])('random queries give equal results with %s counts', async (name, draw) => {
  const random = new Random(SEED, name);
  const maker = new QueryMaker(random);
  const native = await bridge.open();
  await native.rows('SET rowcast.mode = off');
  bridge.answer(() => draw(random));
  let [replanned, groupedEarly] = [0, 0];
  for (let i = 0; i < QUERIES; i++) {
    const { fromWhere, ids } = maker.next();
    // From 19, PostgreSQL may group below a join, if the aggregates need only some of the tables.
    const sql =
      i % 4 > 0
        ? `SELECT count(*), sum(hashtext(ROW(${ids})::text)) ${fromWhere}`
        : `SELECT ${ids[0]}, count(*), sum(${ids.at(-1)}) ${fromWhere} GROUP BY 1 ORDER BY 1`;
    const settings = PLANNER_SETTINGS.filter(() => random.below(4) === 0).map((setting) => `SET LOCAL ${setting};`);
    const [expected, actual] = await Promise.all(
      [native, bridge.db].map(async (session) => {
        const results = await session.client.query(`${settings.join('')} EXPLAIN (COSTS OFF) ${sql}; ${sql}`);
        return (results as unknown as { rows: object[] }[]).slice(-2).map(({ rows }) => JSON.stringify(rows));
      }),
    );
    expect(actual[1], `${settings.join('')} ${sql}`).toBe(expected[1]);
    if (actual[0] !== expected[0]) replanned++;
    if (actual[0].includes('Partial')) groupedEarly++;
  }
  if (GROUPS_EARLY) expect(groupedEarly).toBeGreaterThan(0);
  expect(replanned).toBeGreaterThan(QUERIES / 3);
});

test('the request describes the same rows as the statement', async () => {
  const maker = new QueryMaker(new Random(SEED, 'meaning'), true);
  const native = await bridge.open();
  await native.rows('SET rowcast.mode = off');
  await bridge.db.rows('SET rowcast.send_sql = on');
  let compared = 0;
  for (let i = 0; i < QUERIES; i++) {
    const { fromWhere, ids } = maker.next();
    const [query, ...others] = await bridge.requestsFor(`SELECT ${ids} ${fromWhere}`);
    const isWhole = query?.tables.length === new Set(fromWhere.match(/\bt\d+/g)).size && others.length === 0;
    if (!isWhole || !subplansOf(query).sets.includes(allTables(query))) continue;
    // SQL cannot name an anti join's side from outside it.
    const { specialJoins = [], conditions = [] } = query;
    const isNamedOutside = (side: number, index: number) =>
      conditions.some(({ tables, on }) => on !== index && tables & side && tables & ~side) ||
      query.joins.some(
        ({ left, right, on }) => on !== index && !((side >> left.table) & 1) !== !((side >> right.table) & 1),
      );
    if (specialJoins.some(({ kind, right }, index) => kind === 'anti' && isNamedOutside(right, index))) continue;
    const counted = `SELECT count(*) ${fromWhere}`;
    expect(await native.value(queryToSql(query)), counted).toBe(await native.value(counted));
    compared++;
  }
  expect(compared).toBeGreaterThan(QUERIES / 2);
});
