import { beforeEach, expect } from 'vitest';
import type { Session } from './fixture.js';
import { PRELOADED, useBridge } from './fixture.js';

/** With this much time a sample ends by its size alone, so counts do not depend on the machine's load. */
export const PROBE_SETTINGS = { ...PRELOADED, 'rowcast.probe_budget': '1s', max_parallel_workers_per_gather: 0 };

/** A server whose daemon has no counts, and says so as a real one does. */
export function useProbes(setUp: string) {
  const bridge = useBridge(setUp, PROBE_SETTINGS);
  beforeEach(() => {
    bridge.daemon.behaviour = () => ({ subplans: [], tableNotes: [] });
  });
  return bridge;
}

export function errorOf(estimate: number, truth: number) {
  return Math.max(estimate / Math.max(truth, 1), Math.max(truth, 1) / estimate);
}

/** Checks the estimate of the statement's rows against the truth, and that PostgreSQL's own is much further off. */
export async function expectCount(db: Session, sql: string, most = 1.3) {
  const [truth, native] = await db.natively(async () => [
    await db.value(`SELECT count(*)::int FROM (${sql}) counted`),
    (await db.explain(sql)).rows,
  ]);
  expect(errorOf(native, truth), "PostgreSQL's error").toBeGreaterThan(1.25 * most);
  const explained = await db.explain(sql);
  expect(errorOf(explained.rows, truth), `${explained.rows} for ${truth}`).toBeLessThanOrEqual(most);
  return explained;
}

/** Checks that the plan is PostgreSQL's own, and that no probe gave a count. */
export async function expectNoProbe(db: Session, sql: string) {
  const { plan, rowcast } = await db.explain(sql);
  expect(rowcast?.Probes).toBeUndefined();
  expect(plan).toEqual((await db.natively(() => db.explain(sql))).plan);
}

/** The pages that planning the statement reads. */
export async function pagesToPlan(db: Session, sql: string): Promise<number> {
  const [{ Planning: planning }] = await db.value(`EXPLAIN (BUFFERS, FORMAT JSON) ${sql}`);
  return planning['Shared Hit Blocks'] + planning['Shared Read Blocks'];
}
