import { copyFileSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { StateFile } from '../../services/daemon/guard/state-file.js';
import { switchesOf } from '../../services/guard/candidates.js';
import { Guard } from '../../services/guard/guard.js';
import { Server } from './server.js';

/** The daemon of release 0.2 wrote this file beside a real server, and then gave these rows for GET /v1/statements. */
const RELEASED = new URL('state-1.jsonl', import.meta.url);
const ROWS = JSON.parse(readFileSync(new URL('state-1-statements.json', import.meta.url), 'utf8'));
const LINES = readFileSync(RELEASED, 'utf8')
  .split('\n')
  .slice(1, -2)
  .map((line) => JSON.parse(line));
const { database } = LINES[0];
const lineOf = (start: string) => LINES.find(({ text }) => text.startsWith(start));

let folder: string;
const path = () => join(folder, 'shop.guard');
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
  copyFileSync(RELEASED, path());
});
afterEach(() => rmSync(folder, { recursive: true }));

async function open(change = (_: Guard) => {}) {
  const guard = new Guard();
  const file = new StateFile(path(), guard);
  await file.open();
  change(guard);
  await file.close();
  return guard;
}

test('state file 1 opens with every figure, and so does the file that replaces it', async () => {
  const expected = ROWS.map(({ state, reason, postgres_ms, chosen_ms, ...row }) => ({
    ...row,
    state: state === 'pinned' ? state : 'settled',
    postgres_ms: postgres_ms && expect.closeTo(postgres_ms),
    chosen_ms: chosen_ms && expect.closeTo(chosen_ms),
  }));
  const first = await open((guard) => guard.reset(database, '1'));
  expect(first.statements()).toMatchObject(expected);
  expect(first.summary().saved_ms).toBeCloseTo(ROWS.reduce((sum, { saved_ms }) => sum + saved_ms, 0));
  expect(readFileSync(path(), 'utf8')).toMatch(/^\{"format":"rowcast-guard","version":2\}/);
  expect(readFileSync(`${path()}.1`)).toEqual(readFileSync(RELEASED));
  const second = await open();
  expect([second.statements(), second.summary(), second.totals()]).toEqual([
    first.statements(),
    first.summary(),
    first.totals(),
  ]);
});

test('its pins hold from the first call, and then cover their shapes', async () => {
  const server = Object.assign(new Server(1, database), { guard: await open() });
  const { queryid, userid, calls } = lineOf('SELECT max');
  server.sync();
  expect(server.pins).toEqual([
    { queryid: lineOf('SELECT min').queryid, switches: 0 },
    { queryid, switches: switchesOf('no_nestloop') },
  ]);
  const query = { plans: () => ({ postgres: 50, no_nestloop: 5 }), userid };
  const choices = [queryid, '99'].map((id) => server.call({ ...query, queryid: id }).choice);
  expect(choices).toEqual(['no_nestloop', 'no_nestloop']);
  expect(server.status).toMatchObject({ queryid, calls: calls + 2, state: 'pinned' });
  expect(server.guard.statements().length).toBe(ROWS.length);
});

test('its winner is the first to be tried', async () => {
  const server = Object.assign(new Server(1, database), { guard: await open() });
  const { queryid, userid, situations } = lineOf('SELECT count');
  server.call({ plans: () => ({ postgres: 50 }), queryid, userid });
  expect(server.searches[0][1].switches).toBe(switchesOf(situations[0].winner.choice));
});

test("a rescue of the same plan keeps its measure of PostgreSQL's time", async () => {
  const server = Object.assign(new Server(1, database), { guard: await open() });
  const { queryid, userid, postgres_plan, postgres_ms } = ROWS.find(({ query }) => query.startsWith('SELECT count'));
  server.rescue({ queryid, userid }, { postgresPlan: postgres_plan, pausedMs: 10 });
  expect(server.status).toMatchObject({ queryid, postgres_ms: expect.closeTo(postgres_ms) });
});

test('an older extension keeps its winner for the constants that it won with, until it is slow', async () => {
  const guard = await open();
  const { queryid, userid, situations } = lineOf('SELECT count');
  const [{ id, winner }] = situations;
  const [ask, switches] = [{ queryid, userid, situation: id }, switchesOf(winner.choice)];
  const run = { ...ask, planMs: 0, switches, end: 'finished', workerCpu: 0, processes: 1, sleeps: 0 } as const;
  const after = (ms, cpu = ms) => guard.exchange({ database, runs: [{ ...run, ms, cpu }], ask });
  expect(after(1)).toMatchObject({ use: switches, plans: winner.plans, values: [winner.comparisons[0].values] });
  expect(after(9000, 1).use).toBe(switches);
  expect(after(9000).use).toBeUndefined();
});
