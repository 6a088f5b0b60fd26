import { describe, expect, test } from 'vitest';
import { answerIncidents, answerStatements, answerSync } from '../../services/daemon/guard/requests.js';
import { FEATURE, switchesOf } from '../../services/guard/candidates.js';
import { MAX_SITUATIONS } from '../../services/guard/database.js';
import { Guard, MAX_TOTAL_SITUATIONS } from '../../services/guard/guard.js';
import { MAX_INCIDENTS } from '../../services/guard/incidents.js';
import { MAX_TEXT_LENGTH, redact } from '../../services/guard/redact.js';
import { DATABASE, type Query, Server, subjectOf, totalMs } from './server.js';

const HOUR = 3_600_000;
const GAINS: Query = { plans: () => ({ postgres: 100, counts: 10 }) };
const oneOffs = (from: number, count: number, postgresMs = 5) =>
  Array.from({ length: count }, (_, i) => ({ ...subjectOf({ shape: `${from + i}` }), postgresCalls: 1, postgresMs }));
const beside = (server: Server, database = DATABASE, store = 2) =>
  Object.assign(new Server(1, database, store), { guard: server.guard });

test.each([
  ["SELECT a1, 'it''s', -1.5e-3, $2 FROM t", 'SELECT a1, ?, -?, $2 FROM t'],
  ["select E'a\\'b', $x$ secret $x$, U&'d', 0x1F, x'ff'", 'select ?, ?, U&?, ?, x?'],
  ['/* user=ann */ SELECT "col 1"  -- 42\n  FROM t', 'SELECT "col 1" FROM t'],
  ["SELECT 'cut off secr", 'SELECT ?'],
  ["SELECT 'a\\' secret'", 'SELECT ? ...'],
  ["SELECT j ? 'k', j ?| 'l'", 'SELECT j ? ?, j ?| ?'],
])('redact: %s', (sql, expected) => {
  expect(redact(sql)).toBe(expected);
});

test.each([1, 5000])('a long text with %i conditions keeps its beginning, its tables and its end', (count) => {
  const text = redact(`SELECT ${'a, '.repeat(5000)} b FROM t WHERE ${'x AND '.repeat(count)} c = 7`);
  expect(text).toMatch(/^SELECT a, .* \.\.\. FROM t WHERE x AND .*c = \?$/);
  expect(text.length).toBeLessThanOrEqual(MAX_TEXT_LENGTH);
});

describe('a sync', () => {
  test('that is repeated counts once, also out of order and beside a standby', () => {
    const server = new Server();
    for (const sequence of [2, 1, 2, 1]) server.sync({ sequence, runs: oneOffs(1, 1) });
    beside(server).sync({ sequence: 1, runs: oneOffs(1, 1) });
    expect(server.status.calls).toBe(3);
  });

  test('gives a new store all verdicts, in pages, also after a restart of the daemon', () => {
    const server = new Server();
    for (let i = 0; i < 230; i++) server.call({ ...GAINS, shape: `${i}` });
    server.guard.reset(DATABASE, '15');
    server.restartDaemon();
    const fresh = beside(server);
    fresh.sync();
    expect([...fresh.verdicts.values()].filter(({ choice }) => choice === 'counts').length).toBe(229);
    expect(fresh.sync().verdicts).toEqual([]);
  });

  test('after a reset of the database drops the old verdicts once, and keeps later ones', () => {
    const server = new Server();
    const standby = beside(server);
    server.call(GAINS);
    standby.sync();
    server.guard.reset(DATABASE);
    for (let i = 100; i < 230; i++) server.call({ ...GAINS, shape: `${i}` });
    standby.sync();
    expect([server.verdicts.size, standby.verdicts.size]).toEqual([130, 130]);
  });

  test('after more resets than are kept gives every other verdict again, and ends', () => {
    const server = new Server();
    for (let shape = 1; shape <= 150; shape++) server.rescue({ shape: String(shape) });
    for (let shape = 200; shape < 270; shape++) {
      const runs = Array.from({ length: 16 }, (_, i) => subjectOf({ shape: String(shape), situation: i + 1 }));
      server.guard.sync({ database: DATABASE, store: 2, sequence: shape, since: 0, epoch: 0, runs });
      server.guard.reset(DATABASE, `1${shape}`);
    }
    server.sync();
    expect(server.verdicts.size).toBe(150);
  });

  test('gives a verdict again to a store that has lost it, and says whether a trial has proved it', () => {
    const server = new Server();
    const proofs = () => [...server.verdicts.values()].map(({ proven }) => proven);
    server.rescue({});
    expect(proofs()).toEqual([undefined]);
    server.search({ plans: () => ({ postgres: 500, counts: 10 }) }, 1, 60, 'rescued');
    server.verdicts.clear();
    server.sync({ events: [{ type: 'statement', ...subjectOf({}), text: 'SELECT 1' }] });
    expect(proofs()).toEqual([true]);
  });

  test('drops the verdicts of a daemon whose state was lost, and not of one that was restarted', () => {
    const server = new Server();
    server.call(GAINS);
    server.restartDaemon();
    expect([server.sync().forget, server.verdicts.size]).toEqual([undefined, 1]);
    server.clock += 1000;
    server.guard = server.newGuard();
    expect([server.sync().forget, server.verdicts.size, server.sync().forget]).toEqual([true, 0, undefined]);
  });

  test('does not make a new store forget its first calls because of an earlier reset', () => {
    const server = new Server();
    server.guard.reset(DATABASE);
    expect([server.sync().forget, server.sync().forget]).toEqual([undefined, undefined]);
  });

  test('has no nulls, and a reason that fits', () => {
    const server = new Server();
    server.call(GAINS);
    server.call({ plans: () => ({ postgres: { ms: 9, fails: true } }), shape: '1' });
    server.guard.pin(DATABASE, '170', 'counts');
    const request = { database: DATABASE, store: 9, sequence: 0, since: 0, epoch: 0 };
    const { body } = answerSync(server.guard, JSON.stringify(request));
    expect(body).not.toContain('null');
    expect(JSON.parse(body).verdicts.map(({ reason }) => /^[ -~]{9,159}$/.test(reason))).toEqual([true, true]);
  });

  test('with a fault is refused, and names it', () => {
    const events = [{ type: 'dropped', ...subjectOf({}), why: 'bored' }];
    const request = { database: DATABASE, store: 9, sequence: 0, since: 0, epoch: 0, events };
    expect(answerSync(new Guard(), JSON.stringify(request))).toMatchObject({
      status: 400,
      body: expect.stringMatching(/events\/0\/why.*late, failed, unplannable/),
    });
  });
});

describe('a statement is its shape', () => {
  test('so a pin by any of its query ids holds for all, and for roles that come later', () => {
    const server = new Server();
    for (const queryid of ['1', '2', '3']) server.call({ ...GAINS, queryid });
    expect(server.guard.statements()).toMatchObject([{ queryid: '1', queryids: ['1', '2', '3'], calls: 3 }]);
    expect(server.guard.pin(DATABASE, '2', 'no_seqscan')).toBe(1);
    server.sync();
    expect(server.call({ ...GAINS, queryid: '4', userid: 11 }).choice).toBe('no_seqscan');
    expect([server.status.state, server.searches.at(-1)]).toEqual(['pinned', []]);
    expect(server.guard.pin(DATABASE, '4', undefined)).toBe(2);
    server.sync();
    expect(server.call(GAINS).choice).toBe('counts');
    expect(server.guard.reset(DATABASE, '3')).toBe(2);
    server.sync();
    expect([server.verdicts.size, server.guard.statements()]).toEqual([0, []]);
  });

  test('and a pin past the limit is refused', () => {
    const server = new Server();
    server.sync({ runs: oneOffs(0, 129) });
    for (let i = 0; i < 128; i++) server.guard.pin(DATABASE, `1${i}`, 'counts');
    expect(() => server.guard.pin(DATABASE, '1128', 'counts')).toThrow(/128 pins/);
    expect(server.guard.pin(DATABASE, '15', 'postgres')).toBe(1);
  });
});

describe('eviction', () => {
  test('spares a nightly report and a pin among 20,000 quick statements, and leaves the headline whole', () => {
    const server = new Server();
    server.call(GAINS);
    server.call({ plans: () => ({ postgres: 2, counts: 9 }), shape: '71' });
    server.call({ plans: () => ({ postgres: 2 }), shape: '72' });
    server.guard.pin(DATABASE, '172', 'counts');
    server.clock += 24 * HOUR;
    for (let i = 1; i <= 200; i++) server.sync({ runs: oneOffs(1000 * i, 100) });
    const kept = server.guard.statements();
    expect(kept.length).toBeLessThanOrEqual(MAX_SITUATIONS.database);
    expect(kept.map(({ shape }) => shape).filter((shape) => shape.length === 2)).toEqual(['70', '72']);
    expect(server.guard.summary()).toMatchObject({ calls: 20_003, trial_ms: expect.closeTo(server.trialMs) });
  });

  test('in large databases takes nothing from a small one', () => {
    const server = new Server();
    server.call({ plans: () => ({ postgres: 9, counts: 2 }) });
    for (let oid = 6; oid < 12; oid++) beside(server, { ...DATABASE, oid }).sync({ runs: oneOffs(0, 4100, 1000) });
    const kept = server.guard.statements();
    expect(kept.length).toBeLessThanOrEqual(MAX_TOTAL_SITUATIONS);
    expect(kept.filter(({ dbid }) => dbid === 5)).toMatchObject([{ choice: 'counts' }]);
  });
});

describe('the headline', () => {
  test.each([
    ['equal calls', GAINS],
    ['a write, whose trials leave the writing out', { ...GAINS, extraMs: 500 }],
    ['a first call that was unusually slow', { plans: (value) => ({ postgres: value > 1 ? 30 : 5000, counts: 10 }) }],
  ] as [string, Query][])('is close to the true gain for %s', (_, query) => {
    const server = new Server();
    const calls = server.calls(query, 500);
    const without = calls.map((_, i) => ({ ms: (query.plans(i + 1).postgres as number) + (query.extraMs ?? 0) }));
    const share = server.guard.summary().saved_ms / (totalMs(without) - totalMs(calls));
    expect(share).toBeGreaterThan(0.9);
    expect(share).toBeLessThan(1.05);
  });

  test('takes off trials, wasted attempts and refreshes, and survives a restart', () => {
    const server = new Server();
    const seconds = new Map([['shop', 60]]);
    server.guard = new Guard({ refreshSeconds: () => seconds });
    server.calls(GAINS, 20);
    server.sync({ runs: [{ ...subjectOf({}), wastedMs: 70 }], unwatchedMs: 33 });
    seconds.set('shop', 60.5).set('other', 9);
    server.restartDaemon();
    const summary = server.guard.summary(undefined, DATABASE);
    expect(summary).toMatchObject({ wasted_ms: 70, refresh_ms: 500, unwatched_ms: 33 });
    expect(summary.net_ms).toBeCloseTo(server.status.saved_ms - server.trialMs - 570);
    expect(server.guard.totals()).toMatchObject({ refreshMs: 500, trialMs: expect.closeTo(server.trialMs) });
  });

  test('and the statements take a window', () => {
    const server = new Server();
    for (let hour = 0; hour < 24 * 9; hour++) {
      server.clock += HOUR;
      server.sync({ runs: oneOffs(hour < 100 ? 1 : 2, 1) });
    }
    const callsIn = (hours?: number) => server.guard.statements(hours && hours * HOUR).map(({ calls }) => calls);
    expect([callsIn(0.5), callsIn()]).toEqual([[1], [100, 116]]);
    expect(callsIn(12)[0]).toBeGreaterThanOrEqual(12);
    expect(server.guard.summary(12 * HOUR).calls).toBeLessThanOrEqual(12 + 3);
    expect(server.guard.all()[1].history.periods.length).toBeLessThan(25);
  });

  test('shows slow time and p95', () => {
    const server = new Server();
    server.calls({ plans: (value) => ({ postgres: value % 10 === 0 ? 1000 : 10 }) }, 100);
    expect(server.status.slow_ms / 10_000).toBeCloseTo(1, 1);
    expect(server.status.p95_ms).toBeGreaterThan(500);
    expect(server.status.p95_ms).toBeLessThanOrEqual(server.status.max_ms);
  });
});

describe('causes and advice', () => {
  test('name the setting that gives the gain, its share, and the statements that it did not help', () => {
    const server = new Server();
    server.calls(GAINS, 11);
    expect(server.status.cause).toBe(
      "The planner's row estimates are wrong: the faster plan has Hash Join in place of Nested Loop.",
    );
    expect(server.guard.summary().advice).toEqual([]);
    server.calls(
      { plans: () => ({ postgres: 100, counts: 10, cached_costs: { ms: 0, like: 'counts' } }), shape: '1' },
      91,
    );
    expect(server.status.cause).toMatch(/^The planner costs random reads/);
    server.call({ plans: () => ({ postgres: 100, cached_costs: 200 }), shape: '2' });
    expect(server.guard.summary().advice.map(({ text }) => text)).toEqual([
      expect.stringMatching(
        /^random_page_cost = 1\.1 would give (89|90)% of this gain\. It gave 1 other statement a plan/,
      ),
    ]);
  });

  test('do not credit the costs with what leaving out JIT gave', () => {
    const server = new Server();
    const plans = () => ({ postgres: 300, no_jit: 20, cached_costs: { ms: 0, like: 'no_jit' as const } });
    server.calls({ plans, features: FEATURE.jit }, 9);
    expect(server.guard.summary().advice).toMatchObject([{ setting: 'jit = off', share: expect.closeTo(1) }]);
  });
});

describe('incidents', () => {
  const flip = { type: 'flip', done: 'reverted', switches: 65537, usualMs: 2, sufferedCalls: 7 };

  test('tell what happened, with one notice however often it repeats, and survive a restart', () => {
    const server = new Server();
    const at = new Date(server.clock).toISOString();
    server.rescue({}, flip);
    for (let i = 0; i < 500; i++) server.rescue({}, { ...flip, sufferedCalls: 1, done: 'nothing' });
    server.sync({ events: [{ type: 'suffered', ...subjectOf({}), calls: 3 }] });
    server.restartDaemon();
    expect(server.guard.incidents()).toMatchObject([
      {
        ...{ kind: 'flip', first_at: at, query: 'SELECT ? FROM t', action: 'reverted', choice: 'last_good' },
        ...{ postgres_plan: 'Nested Loop', chosen_plan: 'Hash Join', occurrences: 501, suffered_calls: 510 },
      },
    ]);
    expect([server.notices.length, server.guard.totals().incidents.flip]).toEqual([1, 1]);
    expect(JSON.stringify([server.guard.saved(), server.notices])).not.toContain('secret');
    server.clock += HOUR;
    server.rescue({}, flip);
    expect([server.guard.incidents().length, server.guard.incidents(HOUR / 2).length]).toEqual([2, 1]);
  });

  test('of many rescued statements do not push out a flip', () => {
    const server = new Server();
    server.rescue({}, flip);
    for (let i = 100; i < 400; i++) server.rescue({ shape: `${i}` });
    expect(server.guard.incidents().length).toBe(MAX_INCIDENTS + 1);
    expect(server.guard.incidents().filter(({ kind }) => kind === 'flip').length).toBe(1);
  });

  test.each([answerIncidents, answerStatements])("and statements hide another role's text, plans and ids", (answer) => {
    const server = new Server();
    server.rescue({ shape: '4711' }, flip);
    const seen = (userid, seesAll) => {
      const { body } = answer(server.guard, JSON.stringify({ userid, seesAll, ascii: false, offset: 0 }));
      return [/4711/, /FROM t/, /Loop|Join/, /row of t/].filter((secret) => secret.test(body)).length;
    };
    expect([seen(10, false), seen(11, true), seen(11, false)]).toEqual([4, 4, 0]);
  });
});

test('an older extension has its runs counted and its pins honoured, and is asked for no trial', () => {
  const guard = new Guard();
  const ask = { userid: 10, queryid: '7', situation: 1 };
  const run = {
    ...ask,
    ...{ ms: 100, cpu: 100, workerCpu: 0, processes: 1, sleeps: 0 },
    planMs: 1,
    switches: 0,
    end: 'finished',
    text: 'SELECT 1',
    outline: 'Result',
  } as const;
  const before = guard.exchange({ database: DATABASE, runs: Array(30).fill(run), ask });
  expect(JSON.parse(JSON.stringify(before))).toEqual({ epoch: before.epoch, watch: 1, lease: 50 });
  expect(guard.statements()).toMatchObject([{ calls: 30, total_ms: 3030, postgres_ms: 101, query: 'SELECT ?' }]);
  guard.pin(DATABASE, '7', 'no_nestloop');
  const after = guard.exchange({ database: DATABASE, runs: [], ask: { ...ask, userid: 11 } });
  expect([after.use, after.epoch === before.epoch]).toEqual([switchesOf('no_nestloop'), false]);
});
