/**
 * The demo's plan flip. A courier service matches open orders with free couriers. ANALYZE runs at night, when there are
 * none of either, so in the morning PostgreSQL expects one row of each and loops over all pairs.
 */
import { RowcastError } from '../../support/errors.js';
import { quantile } from '../../support/figures.js';
import type { Mode, Sessions } from './turn-on.js';

const ROWS = 30_000;
const WAITING = 1500;
const ZONES = 500;
const CALLS = { auto: 40, off: 5 };

const forBothTables = (sqlFor: (table: string) => string): string =>
  ['rowcast_demo.orders', 'rowcast_demo.couriers'].map(sqlFor).join(';');

const OPENING = forBothTables(
  (table) => `CREATE TABLE ${table} (id integer PRIMARY KEY, zone integer NOT NULL, state text NOT NULL);
    INSERT INTO ${table} SELECT id, id % ${ZONES}, CASE WHEN id <= ${WAITING} THEN 'waiting' ELSE 'done' END
      FROM generate_series(1, ${ROWS}) id;
    CREATE INDEX ON ${table} (state);
    ANALYZE ${table}`,
);
const NIGHT = forBothTables((table) => `UPDATE ${table} SET state = 'done' WHERE id <= ${WAITING}; ANALYZE ${table}`);
const MORNING = forBothTables((table) => `UPDATE ${table} SET state = 'waiting' WHERE id <= ${WAITING}`);

export const DROP_FLIP_TABLES = 'DROP SCHEMA rowcast_demo CASCADE';

/** The matches outside one zone. */
export const matchesSql = (zone: number): string =>
  'SELECT count(*) FROM rowcast_demo.orders o JOIN rowcast_demo.couriers c ON c.zone = o.zone ' +
  `WHERE o.state = 'waiting' AND c.state = 'waiting' AND o.zone <> ${zone}`;

/** In milliseconds. Those before and later are medians. */
export interface FlipTimes {
  readonly beforeMs: number;
  readonly firstAfterMs: number;
  readonly laterMs: number;
}

export type PlanFlip = Record<'postgres' | 'auto', FlipTimes>;

async function timeCalls(sessions: Sessions, mode: Mode): Promise<number[]> {
  const times: number[] = [];
  for (let zone = 0; zone < CALLS[mode]; zone++) {
    const { outcome, error, ms } = await sessions.call(mode, matchesSql(zone));
    if (outcome === 'error') throw new RowcastError(`The plan flip's statement failed in mode ${mode}: ${error}`);
    times.push(ms);
  }
  return times;
}

function flipTimes(before: readonly number[], [firstAfterMs, ...later]: readonly number[]): FlipTimes {
  return { beforeMs: quantile(before, 0.5), firstAfterMs, laterMs: quantile(later, 0.5) };
}

/** Leaves its tables with their stale statistics. */
export async function runPlanFlip(sessions: Sessions): Promise<PlanFlip> {
  await sessions.change(`CREATE SCHEMA rowcast_demo; ${OPENING}`);
  const [postgresBefore, autoBefore] = [await timeCalls(sessions, 'off'), await timeCalls(sessions, 'auto')];
  for (const sql of [NIGHT, MORNING]) await sessions.change(sql);
  const [autoAfter, postgresAfter] = [await timeCalls(sessions, 'auto'), await timeCalls(sessions, 'off')];
  return { postgres: flipTimes(postgresBefore, postgresAfter), auto: flipTimes(autoBefore, autoAfter) };
}
