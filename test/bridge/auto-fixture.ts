/** A real server and a real daemon for the tests of mode auto. They judge by rows that were read, and not by clocks. */
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, vi } from 'vitest';
import type { LocalServer, ServerOptions } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { connect } from '../../services/trainer/database/connection.js';
import { spawnCli } from '../fixtures/cli.js';
import { Session, STATISTICS_SQL } from './fixture.js';

export const PATIENCE = { timeout: 60_000, interval: 25 };

export const RATES = 2000;
/** PostgreSQL takes each filter for 0.5%, expects one parcel, and reads all rates again for each of 4,000. */
export const SLOW_FROM =
  'FROM parcel p LEFT JOIN rate r ON r.depot = p.depot AND r.cents * 0 = 0 WHERE opaque(p.size) = 1 AND opaque(p.kind) = 1';
export const SLOW = `SELECT count(*), sum(r.cents) ${SLOW_FROM}`;
export const SLOW_ROWS = [{ count: '4000', sum: '11988' }];
export const SLOW_READS = 4000 * RATES;
/** The same with 500 parcels, for tests in which PostgreSQL's plan runs to its end. */
export const MILD_FROM = `${SLOW_FROM} AND p.id <= 1000`;
export const MILD = `SELECT count(*), sum(r.cents) ${MILD_FROM}`;
export const MILD_ROWS = [{ count: '500', sum: '1500' }];
export const MILD_READS = 500 * RATES;

/** No model and no probe judges a user's function, so only execution can tell its rows. */
export const PARCELS = `
  CREATE FUNCTION opaque(n integer) RETURNS integer IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql COST 1 AS 'BEGIN RETURN n; END';
  CREATE TABLE parcel AS
    SELECT i AS id, i % ${RATES} AS depot, i % 2 AS size, i % 2 AS kind, 0 AS touched FROM generate_series(1, 8000) i;
  CREATE TABLE rate AS SELECT i AS depot, i % 7 AS cents FROM generate_series(0, ${RATES - 1}) i;
  ANALYZE parcel, rate;`;

const FAULT_IN_LOG =
  /.*(TRAP|PANIC|WARNING(?!: +rowcast: the daemon)|terminated by signal|internal error|exited with exit code).*/;

/** `rowcast serve` without a model, so that it gives no counts. */
class Daemon {
  readonly folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
  readonly socket = join(this.folder, 'socket');
  readonly stateFile = join(this.folder, 'state');
  process: ChildProcess;
  log = '';

  async start() {
    chmodSync(this.folder, 0o755);
    const files = ['--model', join(this.folder, 'none'), '--allow-missing', '--state-file', this.stateFile];
    this.process = spawnCli(['serve', ...files, '--listen', this.socket]);
    this.log = '';
    this.process.stderr.on('data', (text) => (this.log += text));
    await vi.waitUntil(() => this.log.includes('listening'), PATIENCE);
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM') {
    if (this.process?.kill(signal)) await once(this.process, 'close');
  }
}

/** Each test begins with nothing learned, and with `db`, a new session. The library is loaded as `rowcast enable` does. */
export function useAuto(setUp = '', settings: ServerOptions['settings'] = {}) {
  const sessions: Session[] = [];
  const daemon = new Daemon();
  const serverSettings = {
    ...{ session_preload_libraries: 'rowcast', 'rowcast.daemon': daemon.socket, 'rowcast.mode': 'auto' },
    // A trial must get its turn also on a machine that is never idle.
    ...{ 'rowcast.trial_share': 1, autovacuum: false, jit: false, ...settings },
  };
  let logStart = 0;
  const auto = {
    daemon,
    serverSettings,
    server: undefined as unknown as LocalServer,
    db: undefined as unknown as Session,
    /** A session with Rowcast off. */
    native: undefined as unknown as Session,

    async open(url?: string) {
      const session = new Session(await connect(url ?? auto.server.url));
      sessions.push(session);
      return session;
    },

    async openNative(url?: string) {
      const session = await auto.open(url);
      await session.rows('SET rowcast.mode = off');
      return session;
    },

    /** The server's log since the test began. */
    log: () => auto.server.log().slice(logStart),
    forgiveLog() {
      logStart = auto.server.log().length;
    },

    statements: (like = '%parcel%') =>
      auto.native.rows('SELECT * FROM rowcast_statements WHERE query LIKE $1 ORDER BY total_ms DESC', [like]),
    incidents: () => auto.native.rows('SELECT * FROM rowcast_incidents'),

    /** Waits until the statement's row has these columns. */
    async until(columns: object, like?: string) {
      let status: Awaited<ReturnType<typeof auto.statements>>[number];
      await expect
        .poll(async () => (status = (await auto.statements(like))[0]), PATIENCE)
        .toMatchObject({
          queryid: expect.any(String),
          ...columns,
        });
      return status;
    },

    /** Waits until trials have found a faster plan. Reading the view also brings the verdict to the backends. */
    async untilWon(like?: string) {
      const status = await auto.until({ state: 'settled', chosen_plan: expect.any(String) }, like);
      await auto.statements(like);
      return status;
    },

    /** Runs the statement once as it is, and pins it. */
    async pin(choice: string, sql: string, like?: string) {
      const session = await auto.open();
      await session.rows('SET rowcast.watch_min_duration = 0; SET rowcast.trials = off; SET rowcast.rescue = off');
      await session.rows(`BEGIN; ${sql}; ROLLBACK`);
      const { queryid } = await auto.until({}, like);
      await auto.native.rows('SELECT rowcast_pin($1, $2)', [queryid, choice]);
      return queryid;
    },
  };

  beforeAll(async () => {
    [auto.server] = await Promise.all([
      startLocalServer({ extension: true, settings: serverSettings }),
      daemon.start(),
    ]);
    await (await auto.openNative()).rows(STATISTICS_SQL + PARCELS + setUp);
  });
  beforeEach(async () => {
    auto.forgiveLog();
    auto.native = await auto.openNative();
    await auto.native.rows('SELECT rowcast_reset()');
    auto.db = await auto.open();
  });
  afterEach(async () => {
    await Promise.all(sessions.splice(0).map((session) => session.client.end()));
    expect(auto.log()).not.toMatch(FAULT_IN_LOG);
  });
  afterAll(async () => {
    await Promise.all([auto.server?.stop(), daemon.stop('SIGKILL')]);
    rmSync(daemon.folder, { recursive: true });
  });
  return auto;
}

/** Runs `work` in a transaction that is rolled back. Gives its result, and how many rows of a table the session read. */
export async function measured(session: Session, work: string | (() => Promise<unknown>), table = 'rate') {
  const counter = `SELECT pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_tuples_fetched(oid)
    FROM CAST('${table}' AS regclass) AS oid`;
  const before = Number(await session.value(`BEGIN; ${counter}`));
  try {
    const rows = await (typeof work === 'string' ? session.rows(work) : work());
    return { rows, reads: Number(await session.value(counter)) - before };
  } finally {
    await session.rows('ROLLBACK');
  }
}

/** For toEqual: a number under this one. */
export const under = (most: number) => ({
  asymmetricMatch: (value: number) => value < most,
  toString: () => `under ${most}`,
});
