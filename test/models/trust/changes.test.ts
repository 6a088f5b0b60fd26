/** Each kind of change, on a real server: what the planner then gets, and what SQL alone says of it. */
import { describe, expect, onTestFinished, test } from 'vitest';
import { describeChange, freshnessOf, parseChange } from '../../../services/query/changes.js';
import { qError } from '../../../services/support/figures.js';
import { connect } from '../../../services/trainer/database/connection.js';
import { readTableChanges } from '../../../services/trainer/database/table-state.js';
import { useDatabases } from '../../fixtures/trained.js';
import { flushCounters } from './history.js';
import type { SetupName } from './setups.js';
import { openPlanners, regretOf, SETUPS, withoutLag } from './setups.js';

const database = useDatabases({ extension: true, settings: { autovacuum: false } });

/** Zone decides region, and only the last days' tasks are pending. */
const rows = (from: number, to: number, day = 'g / 100') => `
  SELECT g, g % 40, g % 40 / 4, ${day}, CASE WHEN g > 9400 THEN 'pending' ELSE 'done' END, g FROM generate_series(${from}, ${to}) g`;
const COLUMNS = '(id int, zone int, region int, day int, status text, closed int)';
const PLAIN = `CREATE TABLE task ${COLUMNS}; INSERT INTO task ${rows(1, 9999)}; CREATE INDEX ON task (day); ANALYZE`;
const PARTITIONED = `
  CREATE TABLE task ${COLUMNS} PARTITION BY RANGE (day);
  CREATE TABLE task_1 PARTITION OF task FOR VALUES FROM (0) TO (50);
  CREATE TABLE task_2 PARTITION OF task FOR VALUES FROM (50) TO (100);
  INSERT INTO task ${rows(1, 9999)}; ANALYZE`;
const INHERITED = `CREATE TABLE task ${COLUMNS}; CREATE TABLE child () INHERITS (task); INSERT INTO child ${rows(1, 9999)}; ANALYZE`;
const NEW_PARTITION = `CREATE TABLE task_3 PARTITION OF task FOR VALUES FROM (100) TO (150);
  INSERT INTO task ${rows(10_000, 14_999)}; ANALYZE task_3`;
/** PostgreSQL takes the two columns to be independent, and is ten times too low. */
const CORRELATED = 'task WHERE zone = 5 AND region = 1';

async function trainThen(setUp: string, changes: readonly string[], adjust?: typeof withoutLag) {
  const db = await database(setUp);
  await flushCounters(db.client);
  const { file, model } = await db.train();
  for (const change of changes) {
    await db.client.query(change);
    await flushCounters(db.client);
  }
  const planners = await openPlanners(db.url, file, adjust);
  onTestFinished(() => planners.close());
  const changeOf = async (name = 'task') =>
    (await readTableChanges(db.client, model.schema, model.trainedAt)).find((table) => table.name === name);
  return { ...planners, db, model, changeOf };
}

describe('no setup is much worse than PostgreSQL after', () => {
  test.each([
    {
      what: 'a mass update',
      changes: ["UPDATE task SET status = 'new', closed = NULL WHERE id % 2 = 0; ANALYZE"],
      froms: [
        "task WHERE status = 'new'",
        "task WHERE status = 'new' AND closed IS NULL",
        "task WHERE status LIKE 'n%'",
      ],
      reasons: ['updates'],
    },
    {
      what: 'an ordinary day',
      changes: [
        `INSERT INTO task ${rows(10_000, 10_079)}; UPDATE task SET status = 'done' WHERE day <= 99 AND status = 'pending'; ANALYZE`,
      ],
      froms: ["task WHERE status = 'done' AND day = 99", "task WHERE status = 'pending'", 'task WHERE day = 100'],
      reasons: ['inserts', 'updates'],
    },
    {
      what: 'a delete',
      changes: ['DELETE FROM task WHERE region < 3; ANALYZE'],
      froms: [CORRELATED, 'task WHERE region IN (1, 2) OR region IS NULL'],
      reasons: ['deletes'],
    },
    {
      what: 'TRUNCATE and a reload of equal size',
      changes: ['TRUNCATE task', `INSERT INTO task ${rows(1, 9999, '200 + g / 100')}; ANALYZE`],
      froms: ['task WHERE day < 95', 'task WHERE day > 250'],
      reasons: ['rewritten'],
    },
    {
      what: 'an update and a reset of the counters',
      changes: ["UPDATE task SET status = 'new' WHERE id % 2 = 0", 'SELECT pg_stat_reset()', 'ANALYZE'],
      froms: ["task WHERE status = 'new'"],
      reasons: ['uncounted_writes', 'counters_reset'],
    },
    {
      what: 'a new partition whose parent is not analyzed',
      setUp: PARTITIONED,
      changes: [NEW_PARTITION],
      froms: ['task WHERE day >= 100', 'task WHERE id > 11000 AND zone < 30'],
      reasons: ['partitions_added'],
    },
    {
      what: 'one partition is added and one dropped',
      setUp: PARTITIONED,
      changes: [NEW_PARTITION, 'DROP TABLE task_1'],
      froms: ["task WHERE status = 'pending'", 'task WHERE id < 4000', 'task WHERE day = 120'],
      reasons: ['partitions_added', 'partitions_dropped'],
    },
    {
      what: 'a partition is swapped for a table of its size that was loaded before training',
      setUp: `${PARTITIONED}; CREATE TABLE staged ${COLUMNS}; INSERT INTO staged ${rows(10_000, 14_998)}; ANALYZE staged`,
      changes: ['DROP TABLE task_1; ALTER TABLE task ATTACH PARTITION staged FOR VALUES FROM (100) TO (150)'],
      froms: ['task WHERE id > 11000', 'task WHERE id < 4000'],
      reasons: ['partitions_added', 'partitions_dropped'],
    },
    {
      what: 'an update of an inheritance child',
      setUp: INHERITED,
      changes: ["UPDATE child SET status = 'new' WHERE id % 2 = 0; ANALYZE child"],
      froms: ["task WHERE status = 'new'"],
      reasons: ['updates'],
    },
  ])('$what', async ({ setUp = PLAIN, changes, froms, reasons }) => {
    const { measure, changeOf } = await trainThen(setUp, changes);
    for (const from of froms) {
      const measured = await measure(from);
      for (const setup of Object.keys(SETUPS) as SetupName[]) {
        expect(regretOf(measured, setup), `${setup}: ${JSON.stringify(measured)}`).toBeLessThan(3);
      }
    }
    expect(await changeOf()).toMatchObject({ stale: true, reasons });
  });

  test('ALTER TABLE changes values without a counted write', async () => {
    const { measure } = await trainThen(
      PLAIN,
      ['ALTER TABLE task ALTER day TYPE int USING day + 500; ANALYZE'],
      withoutLag,
    );
    expect(regretOf(await measure('task WHERE day < 90'), 'current')).toBeLessThan(3);
  });

  const PILE_UP = 'SET account_id = 1 WHERE id % 2000 < 240';
  test.each([
    { what: 'pile up on one value', before: 'SET id = id WHERE false', after: PILE_UP },
    { what: 'spread out', before: PILE_UP, after: 'SET account_id = 1 + id % 2000 WHERE account_id = 1' },
  ])('join keys $what', async ({ before, after }) => {
    const move = (how: string) => `UPDATE a ${how}; UPDATE b ${how}; ANALYZE a, b`;
    const setUp = `CREATE TABLE account (id int PRIMARY KEY); INSERT INTO account SELECT generate_series(1, 2000);
      CREATE TABLE a (id int, account_id int REFERENCES account); CREATE TABLE b (id int, account_id int REFERENCES account);
      INSERT INTO a SELECT g, 1 + g % 2000 FROM generate_series(1, 6000) g; INSERT INTO b TABLE a;
      ANALYZE account; ${move(before)}`;
    const { measure, changeOf } = await trainThen(setUp, [move(after)]);
    const measured = await measure('a JOIN b USING (account_id)');
    expect(qError(measured.blind, measured.truth)).toBeGreaterThan(20);
    for (const rows of Object.values(measured.rowcast)) expect(qError(rows, measured.truth)).toBeLessThan(2);
    expect((await changeOf('a'))?.reasons).toEqual(['updates', 'keys_moved']);
  });
});

describe('a learned correlation outlives', () => {
  test.each([
    { what: 'ANALYZE', changes: ['ANALYZE'] },
    { what: 'VACUUM FULL and CLUSTER', changes: ['VACUUM FULL task', 'CLUSTER task USING task_day_idx', 'ANALYZE'] },
    { what: 'a reset of the counters', changes: ['SELECT pg_stat_reset()'] },
    {
      what: 'renaming the table, and swapping the names of two columns',
      changes: [
        'ALTER TABLE task RENAME TO job',
        'ALTER TABLE job RENAME zone TO x',
        'ALTER TABLE job RENAME region TO zone',
      ],
      from: 'job WHERE x = 5 AND zone = 1',
    },
    {
      what: 'an empty partition',
      setUp: PARTITIONED,
      changes: ['CREATE TABLE task_3 PARTITION OF task FOR VALUES FROM (100) TO (150)'],
    },
    { what: 'a few writes', changes: ['UPDATE task SET closed = 0 WHERE id <= 50'], reasons: ['updates'] },
  ])('$what', async ({ setUp = PLAIN, changes, from = CORRELATED, reasons = [] }) => {
    const { measure, changeOf } = await trainThen(setUp, changes, withoutLag);
    const { truth, postgres, rowcast } = await measure(from);
    expect(qError(postgres, truth)).toBeGreaterThan(5);
    expect(qError(rowcast.current ?? 0, truth)).toBeLessThan(1.1);
    expect(qError(rowcast['older model file'] ?? 0, truth)).toBeLessThan(1.5);
    expect(await changeOf()).toMatchObject({ stale: false, reasons });
  });

  test('a new partition that the query prunes', async () => {
    const { measure } = await trainThen(PARTITIONED, [NEW_PARTITION], withoutLag);
    const { truth, rowcast } = await measure(`${CORRELATED} AND day < 100`);
    expect(qError(rowcast.current ?? 0, truth)).toBeLessThan(1.1);
  });

  test('a load that its session reports only after training', async () => {
    const { measure, model } = await trainThen(PLAIN, [], withoutLag);
    const { request, truth } = await measure(CORRELATED);
    const [table] = withoutLag(request).tables;
    const [storage] = table.storage;
    const late = { ...storage, writes: { ...storage.writes, inserted: storage.writes.inserted + 9999 } };
    expect(model.estimate({ ...request, tables: [{ ...table, storage: [late] }] })).toEqual({
      subplans: [{ tables: 1, rows: truth }],
      tableNotes: [],
    });
  });
});

test('SQL alone tells dropped, recreated, retyped and no longer empty tables, and waits for no lock', async () => {
  const tables = ['dropped', 'recreated', 'retyped', 'locked'].map((name) => `CREATE TABLE ${name} AS SELECT 1 AS x;`);
  const { db, changeOf } = await trainThen(
    `${tables.join('')} CREATE TABLE filled (x int); CREATE TABLE void (x int)`,
    [
      'DROP TABLE dropped, recreated; CREATE TABLE recreated (x int); ALTER TABLE retyped ALTER x TYPE text',
      'INSERT INTO filled VALUES (1)',
    ],
  );
  const holder = await connect(db.url);
  onTestFinished(() => holder.end());
  await holder.query('BEGIN; LOCK locked');
  const reasons = [];
  for (const name of ['dropped', 'recreated', 'retyped', 'filled', 'void', 'locked']) {
    reasons.push((await changeOf(name))?.reasons);
  }
  expect(reasons).toEqual([['dropped_table'], ['recreated_table'], ['changed_column'], ['empty_at_training'], [], []]);
});

test.each([
  [freshnessOf(0.14, ['inserts', 'updates']), '14% of rows changed: inserts, updates'],
  [freshnessOf(0.005, ['deletes']), 'under 1% of rows changed: deletes'],
  [freshnessOf(0, ['statistics_moved']), "PostgreSQL's statistics contradict the model"],
  [freshnessOf(1, ['recreated_table']), 'recreated'],
])('a change is described, and read back: %j', (freshness, text) => {
  expect(describeChange(freshness)).toBe(text);
  expect(parseChange(text)).toEqual(freshness);
});
