import type { FastifyInstance } from 'fastify';
import { afterEach, beforeEach } from 'vitest';
import type { AppOptions } from '../../services/daemon/http/app.js';
import { buildApp } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import type { Session } from './fixture.js';
import { STATISTICS_SQL, useBridge } from './fixture.js';

/** PostgreSQL takes each of the two filters for 0.5%, expects one parcel, and reads all rates again for each of 1,500. */
export const SLOW_FROM = `FROM parcel p LEFT JOIN rate r USING (depot) WHERE opaque(p.size) = 1 AND opaque(p.kind) = 1`;
export const SLOW = `SELECT count(*), sum(r.cents) ${SLOW_FROM}`;

/** A user-written function is judged by no model and no probe, so only execution can tell its rows. */
const PARCELS = `
  ${STATISTICS_SQL};
  CREATE FUNCTION opaque(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n; END';
  CREATE TABLE parcel AS SELECT i AS id, i % 500 AS depot, i % 2 AS size, i % 2 AS kind, 0 AS touched FROM generate_series(1, 3000) i;
  CREATE TABLE rate AS SELECT i AS depot, i % 7 AS cents FROM generate_series(0, 499) i;
  ANALYZE;`;

/** A server without preloading, as after a plain LOAD. Each test gets a real daemon without counts, and a session in auto. */
export function useAuto(setUp = '', prepare: (app: FastifyInstance) => void = () => {}) {
  const bridge = useBridge(PARCELS + setUp, {});
  const auto = {
    bridge,
    app: undefined as unknown as FastifyInstance,
    address: '127.0.0.1:0',
    db: undefined as unknown as Session,
    async start(options: Partial<AppOptions> = {}) {
      auto.app = buildApp({ source: { estimate: () => ({ subplans: [] }) }, ...options });
      prepare(auto.app);
      auto.address = new URL(
        await auto.app.listen({ host: '127.0.0.1', port: Number(auto.address.split(':')[1]) }),
      ).host;
    },
    stop: () => drain(auto.app),
    async open(url?: string) {
      const session = await bridge.open(url);
      await session.rows(`SET rowcast.daemon = '${auto.address}'; SET rowcast.mode = auto`);
      return session;
    },
    async status(like: string, session?: Session) {
      return (await (session ?? auto.db).rows('SELECT * FROM rowcast_statements WHERE query LIKE $1', [like]))[0];
    },
    /** Runs a statement until a plan of its own has saved time, at most 40 times. Returns its status and all results. */
    async learn(like: string, run: (i: number) => Promise<unknown>, session?: Session) {
      const results = [];
      let status;
      while (results.length < 40 && !(status?.saved_ms > 0)) {
        results.push(await run(results.length));
        status = await auto.status(like, session);
      }
      return { status, results };
    },
  };
  beforeEach(async () => {
    auto.address = '127.0.0.1:0';
    await auto.start();
    auto.db = await auto.open();
  });
  afterEach(() => auto.stop());
  return auto;
}
