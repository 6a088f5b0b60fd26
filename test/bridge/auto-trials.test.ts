/** Trials run in a background worker. Rescues are off, so that every gain is a trial's. */
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import {
  MILD,
  MILD_FROM,
  MILD_READS,
  MILD_ROWS,
  measured,
  PARCELS,
  PATIENCE,
  SLOW,
  SLOW_READS,
  SLOW_ROWS,
  under,
  useAuto,
} from './auto-fixture.js';
import type { Session } from './fixture.js';

/** It gives its argument back. In a trial it first runs the statement in the setting test.code, with that argument as $1. */
const IN_TRIAL = `CREATE FUNCTION in_trial(value anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS $$ BEGIN
  IF current_setting('application_name') = 'rowcast trial' THEN EXECUTE current_setting('test.code') USING value; END IF;
  RETURN value; END $$;
  CREATE TABLE trap ();`;

const auto = useAuto(
  `${IN_TRIAL}
  CREATE EXTENSION pg_stat_statements;
  CREATE TABLE sink (number serial, cents bigint);
  CREATE FUNCTION log(line text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE LOG 'seen: %.', line; END $$;
  CREATE FUNCTION spin() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    LOOP BEGIN LOOP END LOOP; EXCEPTION WHEN OTHERS OR query_canceled THEN NULL; END; END LOOP; END $$;
  CREATE FUNCTION total(least_id integer) RETURNS bigint LANGUAGE plpgsql AS
    $$ BEGIN RETURN (SELECT sum(r.cents) ${MILD_FROM} AND p.id > least_id); END $$;`,
  {
    shared_preload_libraries: 'pg_stat_statements',
    ...{ 'rowcast.rescue': false, 'rowcast.trial_timeout': '10min' },
  },
);

const WITH_CODE = `SELECT in_trial(count(*)) ${MILD_FROM}`;
const TRIALS = "SELECT * FROM pg_stat_activity WHERE backend_type = 'rowcast trial'";
const asRole = (username: string, url = auto.server.url) => Object.assign(new URL(url), { username }).href;

async function expectLearning(session?: Session) {
  await (session ?? auto.db).rows(MILD);
  await auto.untilWon('SELECT count(*), sum%');
}

/** Calls a statement whose trial never ends. Gives the worker's row in pg_stat_activity. */
async function stuckTrial(session?: Session, sql = WITH_CODE) {
  session ??= auto.db;
  await session.rows("INSERT INTO trap DEFAULT VALUES; SET test.code = 'SELECT pg_sleep(600) FROM trap'");
  await session.rows(sql);
  const isAsleep = `${TRIALS} AND wait_event = 'PgSleep'`;
  return vi.waitUntil(async () => (await auto.native.rows(isAsleep))[0], PATIENCE);
}

/** A trial that had to give way is begun again, so the trap is opened first. */
async function endTrials() {
  await auto.native.rows('DELETE FROM trap');
  await auto.native.rows(`SELECT pg_terminate_backend(pid) FROM (${TRIALS}) trials`);
}

describe('one slow call is enough', () => {
  test.each([
    ['of a SELECT', MILD],
    [
      'of a generic plan',
      `SET plan_cache_mode = force_generic_plan; PREPARE s AS ${MILD} AND p.id > $1; EXECUTE s(0); DEALLOCATE s`,
    ],
    ['in PL/pgSQL', 'SELECT total(0)'],
    ['that locks rows', `SELECT p.id, r.cents ${MILD_FROM} ORDER BY 1 FOR UPDATE OF p`],
    [
      'of a write whose subquery is slow',
      `UPDATE parcel SET touched = (SELECT sum(r.cents) ${MILD_FROM}) WHERE id = 1 RETURNING touched`,
    ],
  ])('%s', async (_, sql) => {
    const first = await measured(auto.db, sql);
    expect(first.reads).toBe(MILD_READS);
    await auto.untilWon();
    expect(await measured(await auto.open(), sql)).toEqual({ rows: first.rows, reads: under(MILD_READS / 10) });
  });

  test('of an INSERT, whose trials write nothing and take no number', async () => {
    const insert = `INSERT INTO sink (cents) SELECT sum(r.cents) ${MILD_FROM} RETURNING *`;
    await auto.db.rows(insert);
    await auto.untilWon();
    expect(await measured(auto.db, insert)).toEqual({
      rows: [{ number: 2, cents: '1500' }],
      reads: under(MILD_READS / 10),
    });
    expect(await auto.db.rows('TABLE sink')).toEqual([{ number: 1, cents: '1500' }]);
  });

  test('that was cancelled', async () => {
    const pid = await auto.db.value('SELECT pg_backend_pid()');
    const cancelled = auto.db.rows(SLOW).catch((error) => error.message);
    // A statement is listed from its first pause on.
    await auto.until({});
    await auto.native.rows('SELECT pg_cancel_backend($1)', [pid]);
    expect(await cancelled).toMatch(/user request/);
    expect(await auto.untilWon()).toMatchObject({ cancelled_calls: '1' });
    expect(await measured(auto.db, SLOW)).toEqual({ rows: SLOW_ROWS, reads: under(SLOW_READS / 10) });
  });

  test('on a standby', async () => {
    const standby = await startLocalServer({
      extension: true,
      standbyOf: auto.server.url,
      settings: auto.serverSettings,
    });
    onTestFinished(standby.stop);
    const session = await auto.open(standby.url);
    await expectLearning(session);
    await session.rows('SELECT FROM rowcast_statements');
    expect(await measured(session, MILD)).toEqual({ rows: MILD_ROWS, reads: under(MILD_READS / 10) });
  });
});

test("a trial has its caller's role, settings and row security, and cannot write", async () => {
  await auto.native.rows(`CREATE ROLE ann LOGIN; CREATE ROLE clerk ROLE ann; GRANT SELECT ON parcel, rate TO clerk;
    CREATE POLICY own ON parcel USING (id <= current_setting('test.last_id')::integer);
    ALTER TABLE parcel ENABLE ROW LEVEL SECURITY`);
  const session = await auto.open(asRole('ann'));
  await session.rows(`SET ROLE clerk; SET test.last_id = 600;
    SET test.code = $$SELECT log(concat_ws(' ', $1, session_user, current_user, current_setting('transaction_read_only')))$$`);
  expect(await session.value(WITH_CODE)).toBe('300');
  await auto.untilWon();
  expect(new Set(auto.log().match(/(?<=LOG: +seen: )[^.]*/g))).toEqual(new Set(['300 ann clerk on']));
});

test("a trial is not in pg_stat_statements, whatever the caller's settings", async () => {
  await auto.db.rows(`SET pg_stat_statements.track = 'all'; SET test.code = 'SELECT 1 AS only_in_trial'`);
  await auto.db.rows(`SELECT pg_stat_statements_reset(); ${WITH_CODE}`);
  await auto.untilWon();
  const tracked = "SELECT calls FROM pg_stat_statements WHERE query ~ '^SELECT (in_trial|.1 AS only_in_trial)'";
  expect(await auto.native.rows(tracked)).toEqual([{ calls: '1' }]);
});

test('with rowcast.trials off there are none', async () => {
  await auto.db.rows(`SET rowcast.trials = off; SELECT count(*) ${MILD_FROM.replace('1000', '3000')}`);
  // Had the first been queued, it would have had its turn before this quicker one.
  await expectLearning(await auto.open());
  expect(await auto.statements('SELECT count(*) FROM%')).toMatchObject([{ choice: 'postgres', trial_ms: 0 }]);
});

test.each([
  ['a record of no named type', 'SELECT 1e17::bigint AS a, 2 AS b INTO value', 'record'],
  ['a value that is stored apart from its row', 'SELECT body INTO value FROM page', 'text'],
])('a parameter that only its own session can read does not reach the worker: %s', async (_, fetch, type) => {
  await auto.db.rows(`CREATE TEMP TABLE page (body text); ALTER TABLE page ALTER body SET STORAGE EXTERNAL;
    INSERT INTO page VALUES (repeat('x', 9000));
    CREATE OR REPLACE FUNCTION with_value() RETURNS void LANGUAGE plpgsql AS $$ DECLARE value ${type}; BEGIN ${fetch};
      PERFORM ROW(max(p.id)::text, 'b'), in_trial(count(*)::text || md5(concat(value))) ${MILD_FROM}; END $$;
    SET test.code = 'SELECT 1'; SELECT with_value()`);
  await expectLearning();
  expect(await auto.statements('%md5%')).toMatchObject([{ calls: '1', trial_ms: 0 }]);
});

describe('a trial that does not end', () => {
  test('shows in pg_stat_activity without its constants, and can be ended there', async () => {
    const { usename, query } = await stuckTrial();
    const { queryid } = await auto.until({});
    expect([usename, query]).toEqual(['postgres', `rowcast trial of query id ${queryid}, choice postgres`]);
    await endTrials();
    await expectLearning();
  });

  test('is ended though it catches every error', async () => {
    await auto.db.rows(`SET test.code = 'SELECT spin()'; SET rowcast.trial_timeout = '1s'; ${WITH_CODE}`);
    await expect.poll(() => auto.native.rows(TRIALS), PATIENCE).not.toEqual([]);
    await expectLearning(await auto.open());
  });

  test('is ended at rowcast.trial_timeout', async () => {
    await auto.db.rows("SET rowcast.trial_timeout = '2s'");
    await stuckTrial();
    await expectLearning(await auto.open());
  });

  test.each([
    ['ALTER TABLE', 'ALTER TABLE doomed ALTER cents TYPE text'],
    ['DROP TABLE', 'DROP TABLE doomed'],
    ['CREATE INDEX CONCURRENTLY', 'CREATE INDEX CONCURRENTLY ON doomed (cents)'],
  ])('gives way to %s', async (_, ddl) => {
    await auto.native.rows('DROP TABLE IF EXISTS doomed; CREATE TABLE doomed AS TABLE rate; ANALYZE doomed');
    await stuckTrial(auto.db, `SET rowcast.trial_timeout = '100s'; ${WITH_CODE.replace('JOIN rate', 'JOIN doomed')}`);
    await auto.native.rows("SET lock_timeout = '20s'");
    await auto.native.rows(ddl);
    await auto.native.rows('DROP TABLE IF EXISTS doomed');
    await expectLearning();
  });

  test('lets its role be dropped', async () => {
    await auto.native.rows('CREATE ROLE bob LOGIN SUPERUSER');
    const session = await auto.open(asRole('bob'));
    await stuckTrial(session);
    await auto.native.rows('DROP ROLE bob');
    await endTrials();
    await expectLearning();
  });

  test('gives way to DROP DATABASE', async () => {
    const url = await auto.server.createDatabase('doomed');
    const [owner, session] = [await auto.openNative(url), await auto.open(url)];
    await owner.rows(PARCELS + IN_TRIAL);
    await stuckTrial(session);
    await Promise.all([owner.client.end(), session.client.end()]);
    await auto.native.rows('DROP DATABASE doomed');
    await expectLearning();
  });

  test("ends with the coordinator, and a new one takes that one's place", async () => {
    const { pid } = await stuckTrial();
    await auto.native.rows('DELETE FROM trap');
    await auto.native.rows(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'rowcast coordinator'`,
    );
    await expect.poll(() => auto.native.rows(`${TRIALS} AND pid = ${pid}`), PATIENCE).toEqual([]);
    await expectLearning();
  });
});

describe('in the middle of a trial', () => {
  test('the daemon may be killed', async () => {
    await stuckTrial();
    await auto.daemon.stop('SIGKILL');
    expect(await auto.db.value(WITH_CODE)).toBe('500');
    await auto.daemon.start();
    await endTrials();
    // The state file may be from before this test's reset.
    await auto.native.rows('SELECT rowcast_reset()');
    await expectLearning();
  });

  test('the daemon may stall, and the call is then tried later', async () => {
    await auto.db.rows("INSERT INTO trap DEFAULT VALUES; SET test.code = 'SELECT pg_sleep(1) FROM trap'");
    await auto.db.rows(WITH_CODE);
    await expect.poll(() => auto.native.rows(TRIALS), PATIENCE).not.toEqual([]);
    auto.daemon.process.kill('SIGSTOP');
    onTestFinished(() => void auto.daemon.process.kill('SIGCONT'));
    await auto.native.rows('DELETE FROM trap');
    await expect.poll(() => auto.native.rows(TRIALS), PATIENCE).toEqual([]);
    auto.daemon.process.kill('SIGCONT');
    await auto.untilWon();
  });

  test('the server may crash, and verdicts then come back from the daemon', async () => {
    await expectLearning();
    const { pid } = await stuckTrial();
    process.kill(Number(pid), 'SIGKILL');
    await expect.poll(auto.log, PATIENCE).toMatch(/terminated by signal 9.*ready to accept/s);
    auto.forgiveLog();
    const session = await auto.open();
    await session.rows('SET rowcast.trials = off');
    await expect.poll(async () => (await session.explain(MILD)).types, PATIENCE).not.toContain('Nested Loop');
  });
});
