import { describe, expect, test } from 'vitest';
import { FEATURE, SWITCH, switchesOf } from '../../services/guard/candidates.js';
import { CHOICES } from '../../services/guard/status.js';
import { changesIn, DATABASE, type Query, Server, subjectOf, totalMs } from './server.js';

const SEEDS = [1, 2, 3, 4, 5, 6, 7, 8];
const fixed = (plans: ReturnType<Query['plans']>, more: Partial<Query> = {}): Query => ({
  plans: () => plans,
  ...more,
});
/** Every choice has a plan of its own, which takes so many times PostgreSQL's. */
const allAt = (postgres: number, share: number) => ({
  ...Object.fromEntries(CHOICES.map((choice) => [choice, share * postgres])),
  postgres,
});

describe('a first search', () => {
  test.each(['counts', 'no_nestloop', 'no_seqscan'] as const)(
    'finds %s among slow rivals after one call of 100 ms, within a second',
    (choice) => {
      const server = new Server();
      const calls = server.calls(fixed({ ...allAt(100, 5), [choice]: 5 }), 2);
      expect(calls.map((call) => call.choice)).toEqual(['postgres', choice]);
      expect(totalMs(server.searches[0])).toBeLessThan(1000);
      expect(server.status).toMatchObject({ state: 'settled', query: 'SELECT ? FROM t', chosen_plan: 'Hash Join' });
    },
  );

  test('takes the best of several wins', () => {
    const server = new Server();
    expect(server.calls(fixed({ postgres: 100, counts: 60, no_seqscan: 6 }), 2)[1].choice).toBe('no_seqscan');
  });

  test('tries first what has won in this database, and not what has won in another', () => {
    const server = new Server();
    const other = Object.assign(new Server(1, { ...DATABASE, oid: 6 }), { guard: server.guard });
    server.call(fixed({ postgres: 100, no_seqscan: 5 }));
    for (const one of [server, other]) one.call(fixed({ postgres: 100 }, { shape: '71' }));
    expect([server, other].map((one) => one.searches.at(-1)[1].switches)).toEqual(
      (['no_seqscan', 'counts'] as const).map(switchesOf),
    );
  });

  test('does not wait for a plan of ten minutes, or for slow rivals', () => {
    const server = new Server();
    const calls = server.calls(fixed({ ...allAt(600_000, 2), no_seqscan: 200 }), 2);
    expect(calls[1].choice).toBe('no_seqscan');
    expect(totalMs(server.searches[0])).toBeLessThan(0.2 * 600_000);
  });

  test('starts from a cancelled call, and shows the floor as a floor', () => {
    const server = new Server();
    const calls = server.calls(fixed({ postgres: 1e6, counts: 20 }, { timeoutMs: 100 }), 10);
    expect(calls[1].choice).toBe('counts');
    expect(server.status).toMatchObject({ postgres_ms: null, saved_is_floor: true, cancelled_calls: 1 });
    expect(server.status.reason).toMatch(/PostgreSQL's plan was stopped after \d+ ms/);
    const longest = Math.max(...server.searches.flat().map(({ ms }) => ms));
    expect(server.status.saved_ms).toBeGreaterThan(0);
    expect(server.status.saved_ms).toBeLessThan(9 * longest);
  });

  test("counts that are slow to get do not cost a plan its win, since a verdict has the plan's skeleton", () => {
    const server = new Server();
    expect(server.calls(fixed({ postgres: 20, counts: { ms: 2, planMs: 30 } }), 2)[1].choice).toBe('counts');
  });

  test('a custom plan is not frozen by a skeleton', () => {
    const server = new Server();
    server.call(fixed({ postgres: 100, custom_plan: 5 }, { features: FEATURE.generic }));
    expect([...server.verdicts.values()].map(({ choice, skeleton }) => [choice, skeleton])).toEqual([
      ['custom_plan', undefined],
    ]);
  });

  test('a worker that vanishes leaves its win, and a later search goes on', () => {
    const server = Object.assign(new Server(), { mostTrials: 4 });
    const query = fixed({ postgres: 100, counts: 50, no_seqscan: 5 });
    server.call(query);
    server.mostTrials = 100;
    const choices = server.calls(query, 6).map(({ choice }) => choice);
    expect([choices[0], choices[5]]).toEqual(['counts', 'no_seqscan']);
  });

  test('a statement that the worker cannot run is tried once a search, ever more rarely', () => {
    const server = new Server();
    server.calls(fixed({ postgres: { ms: 100, fails: true }, counts: 5 }), 200);
    expect(server.searches.flat().length).toBeLessThan(10);
    expect(server.status.reason).toMatch(/only a rescue/);
  });
});

describe("PostgreSQL's plan stays", () => {
  test.each([
    ['against a lead of 5%', { postgres: 100, counts: 95 }],
    ['against a lead under a millisecond', { postgres: 1.5, counts: 0.6 }],
    ['against twice the CPU time', { postgres: 100, counts: { ms: 60, cpuMs: 200 } }],
    ['against a plan that fails', { postgres: 100, counts: { ms: 1, fails: true } }],
  ] as const)('%s', (_, plans) => {
    const server = new Server();
    expect(changesIn(server.calls(fixed(plans), 100))).toBe(0);
    expect(server.searches.flat().length).toBeGreaterThan(1);
  });

  test('when it only ran first, on cold caches', () => {
    const server = Object.assign(new Server(), { coldMs: 40 });
    expect(changesIn(server.calls(fixed(allAt(30, 1), { extraMs: 40 }), 100))).toBe(0);
  });

  test.each(SEEDS)('or soon returns, among equal plans with 15% of noise (seed %i)', (seed) => {
    const server = Object.assign(new Server(seed), { noise: 0.15 });
    const calls = server.calls(fixed(allAt(100, 1.05)), 1000);
    expect(changesIn(calls)).toBeLessThanOrEqual(6);
    expect(totalMs(calls)).toBeLessThan(1.02 * 100_000);
  });

  test('and a plan that is fast but wasteful does not hide a fair one', () => {
    const server = new Server();
    const query = fixed({ postgres: 100, counts: { ms: 30, cpuMs: 200 }, no_seqscan: 60 });
    expect(server.calls(query, 2)[1].choice).toBe('no_seqscan');
  });
});

describe('the budget', () => {
  test.each([5, 100, 10_000])('of a statement of %i ms that has nothing to gain follows its time', (ms) => {
    const server = new Server();
    const query = fixed(allAt(ms, 3), { features: 127 - FEATURE.generic, offered: 63 * 1024 });
    server.call(query);
    expect(server.trialMs).toBeLessThan(Math.min(12 * ms, 1500 + 3 * ms));
    const calls = server.calls(query, 3000);
    expect(server.trialMs).toBeLessThan(12 * ms + 0.04 * totalMs(calls));
    expect(server.status.trial_ms).toBeCloseTo(server.trialMs);
  });

  test('of audits is a few hundredths of what is at stake', () => {
    const server = new Server();
    const calls = server.calls(fixed({ postgres: 100, counts: 50 }), 3000);
    expect(changesIn(calls)).toBe(1);
    expect(server.searches.length).toBeGreaterThan(5);
    expect(server.trialMs).toBeLessThan(0.03 * totalMs(calls));
  });

  test('holds for a table that is rebuilt before each call', () => {
    const server = new Server();
    for (let i = 1; i <= 2000; i++) server.call(fixed(allAt(100, 3), { indexes: i }));
    expect(server.trialMs).toBeLessThan(0.05 * 200_000);
  });
});

describe('later', () => {
  test.each([
    ['the same constants', () => 1, 250],
    ['new constants', (i) => 1000 + i, 300],
  ])("PostgreSQL's plan wins back when the data has changed, with %s", (_, value, most) => {
    const server = new Server();
    server.calls(fixed({ postgres: 100, counts: 20 }), 300, value);
    const calls = server.calls(fixed({ postgres: 10, counts: 20 }), 1000, value);
    expect(calls.findIndex(({ choice }) => choice === 'postgres')).toBeLessThan(most);
    expect([changesIn(calls), server.guard.totals().reversions]).toEqual([1, 1]);
  });

  test('a verdict that becomes slow is gone after one call', () => {
    const server = new Server();
    server.calls(fixed({ postgres: 100, counts: 20 }), 300);
    const calls = server.calls(fixed({ postgres: 100, counts: 2000 }), 100);
    expect(calls.filter(({ choice }) => choice === 'counts').length).toBe(1);
  });

  test('a loser is tried again after an index is made', () => {
    const server = new Server();
    server.calls(fixed({ postgres: 100, counts: 300 }), 20);
    expect(server.calls(fixed({ postgres: 100, counts: 10 }), 20).at(-1).choice).toBe('postgres');
    expect(server.calls(fixed({ postgres: 100, counts: 10 }, { indexes: 2 }), 80).at(-1).choice).toBe('counts');
  });

  test('a loser is tried again at the first call that is much slower', () => {
    const server = new Server();
    server.calls(fixed({ postgres: 10, counts: 30 }), 200);
    expect(server.calls(fixed({ postgres: 500, counts: 30 }), 2)[1].choice).toBe('counts');
  });

  test.each(SEEDS)(
    'a plan that loses little with most constants and gains much with some settles (seed %i)',
    (seed) => {
      const server = new Server(seed);
      const plans = (value) => (value % 10 === seed ? { postgres: 2000, counts: 10 } : { postgres: 5, counts: 6 });
      const calls = server.calls({ plans }, 2000);
      expect(changesIn(calls)).toBeLessThan(16);
      expect(totalMs(calls)).toBeLessThan(0.2 * 200 * 2000);
    },
  );

  test('a verdict that the backends keep dropping does not flap, and the next best plan takes its place', () => {
    const server = new Server();
    const query = fixed({ postgres: 100, counts: 10, no_seqscan: 40 });
    const choices = Array.from({ length: 300 }, () => {
      const { choice } = server.call(query);
      if (choice === 'counts') server.sync({ events: [{ type: 'dropped', ...subjectOf(query), why: 'late' }] });
      return choice;
    });
    expect(choices.filter((choice) => choice === 'counts').length).toBe(2);
    expect(choices.at(-1)).toBe('no_seqscan');
  });
});

describe('a rescue', () => {
  test('is a verdict at once, and the search that follows betters it', () => {
    const server = new Server();
    const query = fixed({ postgres: 5000, counts: 10, no_seqscan: 3 });
    server.rescue(query);
    expect(server.status).toMatchObject({ choice: 'counts', state: 'learning', saved_ms: -10, postgres_floor_ms: 50 });
    server.search(query, 1, 60, 'rescued');
    expect(server.status).toMatchObject({ choice: 'no_seqscan', state: 'settled', saved_is_floor: true });
    expect(server.status.saved_ms).toBeCloseTo(server.status.postgres_floor_ms - 60);
  });

  test("is undone if PostgreSQL's plan was only unlucky", () => {
    const server = new Server();
    server.rescue({});
    expect(server.calls(fixed({ postgres: 8, counts: 10 }), 2).map(({ choice }) => choice)).toEqual([
      'counts',
      'postgres',
    ]);
  });

  test("stands if the worker cannot see the caller's rows", () => {
    const server = new Server();
    server.rescue({});
    server.search(fixed({ postgres: 0.1, counts: 0.2 }), 1, 60, 'rescued');
    server.search(fixed({ postgres: { ms: 1, fails: true }, counts: { ms: 1, fails: true } }), 1, 10, 'chosen');
    expect(server.status.choice).toBe('counts');
  });

  test("after a flip gives way once PostgreSQL's new plan is the better", () => {
    const server = new Server();
    server.rescue({}, { type: 'flip', done: 'reverted', switches: SWITCH.replan | SWITCH.lastGood, usualMs: 9 });
    expect(server.calls(fixed({ postgres: 900, last_good: 10 }), 50).at(-1).choice).toBe('last_good');
    expect(server.calls(fixed({ postgres: 20, last_good: 200 }), 3).at(-1).choice).toBe('postgres');
  });
});

describe('a rewrite', () => {
  const offered = SWITCH.splitOr;

  test('is tried only where it is offered', () => {
    const choices = [0, offered].map((bits) => {
      return new Server().calls(fixed({ postgres: 100, split_or: 5 }, { offered: bits }), 2)[1].choice;
    });
    expect(choices).toEqual(['postgres', 'split_or']);
  });

  test('with other rows is banned for the statement, logged once, and cannot be pinned', () => {
    const server = new Server();
    const plans = { postgres: 100, split_or: { ms: 5, checksum: 2 } };
    for (const situation of [1, 2]) expect(changesIn(server.calls(fixed(plans, { offered, situation }), 50))).toBe(0);
    expect(server.searches.flat().filter(({ switches }) => switches & offered).length).toBe(1);
    expect(server.notices).toMatchObject([{ type: 'ban', rewrite: 'split_or', query: 'SELECT ? FROM t' }]);
    expect([...server.verdicts.values()].map(({ banned }) => banned)).toEqual([offered, offered]);
    expect(() => server.guard.pin(DATABASE, '170', 'split_or')).toThrow(/banned/);
  });

  test('loses its verdict when an audit finds other rows', () => {
    const server = new Server();
    const plans = (value) => ({ postgres: 8, split_or: { ms: 5, checksum: value > 1 ? 2 : 1 } });
    const choices = server.calls({ plans, offered }, 30).map(({ choice }) => choice);
    expect([choices[1], choices[29], server.status.reason]).toEqual([
      'split_or',
      'postgres',
      expect.stringContaining('banned'),
    ]);
  });
});
