import { describe, expect, test } from 'vitest';
import { CANDIDATES } from '../../services/guard/candidates.js';
import { Random } from '../../services/support/random.js';
import { Backend, DATABASE, total } from './backend.js';

const allAt = (ms: number) => Object.fromEntries(CANDIDATES.map(({ choice }) => [choice, ms]));
const choices = (runs: readonly { choice: string }[]) => [...new Set(runs.map(({ choice }) => choice))];
const distinct = (i: number) => i + 1;

describe('with the same constants', () => {
  test('settles on the fastest candidate, and claims what it saved', () => {
    const backend = new Backend({ times: () => ({ ...allAt(900), postgres: 100, counts: 60, no_indexscan: 10 }) });
    const history = backend.runs(40);
    expect(choices(history.slice(-10))).toEqual(['no_indexscan']);
    expect(Math.max(...history.map(({ totalMs }) => totalMs))).toBeLessThan(250);
    const { state, postgres_ms, chosen_ms, saved_ms } = backend.status;
    expect([state, postgres_ms, chosen_ms]).toEqual(['settled', expect.closeTo(100, -1), expect.closeTo(10, 0)]);
    const trulySaved = history.reduce((sum, { choice, ms }) => sum + (choice === 'postgres' ? 0 : 100 - ms), 0);
    expect(saved_ms / trulySaved).toBeCloseTo(1, 1);
  });

  test('a statement that is run twice pays for no trial', () => {
    const backend = new Backend({ times: () => ({ ...allAt(900), postgres: 100 }) });
    expect(backend.runs(2).map(({ totalMs, ms }) => totalMs - ms)).toEqual([0, 0]);
  });

  test('when every candidate loses, trials end, and then cost little and need few requests', () => {
    const backend = new Backend({ times: () => ({ ...allAt(900), postgres: 100 }) });
    expect(total(backend.runs(40))).toBeLessThan(1.2 * 4000);
    backend.requests = 0;
    const later = backend.runs(5000);
    expect(choices(later)).toEqual(['postgres']);
    expect(total(later)).toBeLessThan(1.02 * 500_000);
    expect(backend.requests).toBeLessThan(500);
    expect(backend.status).toMatchObject({
      choice: 'postgres',
      saved_ms: 0,
      reason: expect.stringMatching(/none was/),
    });
  });

  test('a tie goes to PostgreSQL, also on a busy machine', () => {
    for (let seed = 1; seed <= 30; seed++) {
      const backend = new Backend({ times: () => ({ ...allAt(99), postgres: 100 }), load: 4 }, { seed });
      expect(choices(backend.runs(200))).toEqual(['postgres']);
    }
  });

  test('a busy machine does not hide a gain', () => {
    for (let seed = 1; seed <= 30; seed++) {
      const backend = new Backend({ times: () => ({ postgres: 100, counts: 40 }), load: 4 }, { seed });
      expect(backend.runs(40).at(-1)?.choice).toBe('counts');
    }
  });

  test('time spent waiting for the processor is not claimed as saved', () => {
    const backend = new Backend({ times: () => ({ postgres: 100, counts: 40 }), load: 50 });
    const used = backend.runs(60).filter(({ choice }) => choice === 'counts').length;
    const { postgres_ms, chosen_ms, saved_ms } = backend.status;
    expect([postgres_ms, chosen_ms]).toEqual([expect.closeTo(100, -1), expect.closeTo(40, -1)]);
    expect(saved_ms / used).toBeCloseTo(60, -1);
  });

  test.each([
    ['the chosen plan gets slow', { postgres: 100, counts: 400 }, 4],
    ["PostgreSQL's plan gets quick", { postgres: 5, counts: 20 }, 52],
  ])("goes back to PostgreSQL's plan when %s", (_, times, runs) => {
    const backend = new Backend({ times: () => ({ postgres: 100, counts: 20 }) });
    expect(backend.runs(20).at(-1)?.choice).toBe('counts');
    backend.world.times = () => times;
    expect(backend.runs(runs).at(-1)?.choice).toBe('postgres');
    expect(backend.guard.totals().reversions).toBe(1);
  });

  test('a new index, or enough time, gives the losers another trial', () => {
    for (const [change, runs] of [
      [{ indexes: 2 }, 80],
      [{}, 700],
    ] as const) {
      const backend = new Backend({ times: () => ({ postgres: 100, counts: 300 }) });
      backend.runs(40);
      backend.world = { times: () => ({ postgres: 100, counts: 10 }), ...change };
      expect(backend.runs(runs).at(-1)?.choice).toBe('counts');
    }
  });
});

describe('with changing constants', () => {
  test('a plan that wins with a few is used with all', () => {
    const backend = new Backend({
      times: (value) => ({ postgres: 100 + (value % 7) * 30, counts: 20 + (value % 7) * 6 }),
    });
    const history = backend.runs(40, distinct);
    expect(choices(history.slice(12))).toEqual(['counts']);
    expect(total(history)).toBeLessThan(0.5 * 40 * 190);
  });

  test.each([2, 3, 10, 40])('one value in %d is dear: it gets the other plan, and the cheap ones do not', (period) => {
    const backend = new Backend({ times: (value) => ({ postgres: value === 1 ? 300 : 0.3, no_indexscan: 8 }) });
    const settled = backend.runs(30 * period, (i) => (i % period === 0 ? 1 : i + 2)).slice(-10 * period);
    expect(choices(settled.filter(({ value }) => value === 1))).toEqual(['no_indexscan']);
    expect(choices(settled.filter(({ value }) => value !== 1))).toEqual(['postgres']);
  });

  test('a plan that was trusted with all is narrowed once it loses with some', () => {
    const backend = new Backend({ times: (value) => ({ postgres: value <= 20 ? 300 : 1, counts: 30 }) });
    expect(backend.runs(20, distinct).at(-1)?.choice).toBe('counts');
    expect(choices(backend.runs(100, (i) => 100 + i).slice(30))).toEqual(['postgres']);
    expect(backend.run(20).choice === 'counts' || backend.run(3).choice === 'counts').toBe(true);
  });

  test('a plan that is ruinous for one new value is stopped, and is not run with it again', () => {
    const backend = new Backend({ times: (value) => ({ postgres: 100, counts: value === 999 ? 60_000 : 10 }) });
    expect(backend.runs(30, distinct).at(-1)?.choice).toBe('counts');
    const [first, second] = backend.runs(2, () => 999);
    expect([first.choice, second.choice]).toEqual(['postgres', 'postgres']);
    expect(first.totalMs).toBeLessThan(300);
    expect(second.totalMs).toBe(second.ms);
  });

  test('a new value that is dear for both plans does not unseat the faster', () => {
    const size = (value: number) => (value === 999 ? 100 : 1);
    const backend = new Backend({ times: (value) => ({ postgres: 100 * size(value), counts: 10 * size(value) }) });
    backend.runs(30, distinct);
    expect(backend.runs(3, () => 999).at(-1)?.choice).toBe('counts');
    expect(backend.run(1000).choice).toBe('counts');
  });

  test("a small tenant's verdict is not applied to a large one", () => {
    const backend = new Backend({
      times: (value) => (value % 2 ? { postgres: 20, counts: 5 } : { postgres: 500, counts: 9000 }),
      situation: (value) => value % 2,
    });
    const history = backend.runs(80, distinct);
    expect(choices(history.filter(({ value }) => value % 2 === 0))).toEqual(['postgres']);
    expect(history.at(-2)?.choice).toBe('counts');
  });

  test('a statement with many situations and no gain settles when its budget is spent', () => {
    const backend = new Backend({ times: () => ({ ...allAt(900), postgres: 100 }), situation: (value) => value % 4 });
    backend.runs(40, distinct);
    expect(backend.status).toMatchObject({ state: 'settled', reason: expect.stringMatching(/as the budget/) });
    expect(total(backend.runs(200, distinct))).toBeLessThan(1.05 * 20_000);
  });

  test('in random worlds, no trial takes long and the settled time is no worse', () => {
    for (let seed = 1; seed <= 100; seed++) {
      const random = new Random(seed, 'world');
      const factor = (spread: number) => spread ** (2 * random.next() - 1);
      const base = CANDIDATES.filter(() => random.below(2)).map(({ choice }) => [choice, 2 * factor(8)] as const);
      const byValue = Array.from({ length: 1 + random.below(30) }, () => {
        const postgres = 100 * factor(3);
        return {
          postgres,
          ...Object.fromEntries(base.map(([choice, share]) => [choice, postgres * share * factor(1.5)])),
        };
      });
      const backend = new Backend({ times: (value) => byValue[value - 1] }, { seed });
      const history = backend.runs(300, () => 1 + random.below(byValue.length));
      const native = (runs: typeof history) => runs.reduce((sum, { value }) => sum + byValue[value - 1].postgres, 0);
      for (const run of history) expect(run.totalMs, `seed ${seed}`).toBeLessThan(3 * native([run]) + 50);
      expect(total(history.slice(100)) / native(history.slice(100)), `seed ${seed}`).toBeLessThan(1.05);
    }
  });
});

describe('where a plan cannot be tried after another', () => {
  test('a write is never run with a candidate that no estimate favours', () => {
    const backend = new Backend({ times: () => ({ postgres: 100, counts: 300, no_nestloop: 1 }), repeatable: 'once' });
    const history = backend.runs(60);
    expect(history.filter(({ choice }) => choice !== 'postgres').map(({ choice }) => choice)).toEqual(['counts']);
  });

  test('a write keeps a faster plan until that gets slow', () => {
    const backend = new Backend({ times: () => ({ postgres: 100, counts: 10 }), repeatable: 'once' });
    expect(choices(backend.runs(40).slice(-12))).toEqual(['counts']);
    backend.world.times = () => ({ postgres: 100, counts: 200 });
    expect(choices(backend.runs(10).slice(1))).toEqual(['postgres']);
  });

  test("a write's plan that beat only cold runs is given up", () => {
    const backend = new Backend({ times: () => ({ postgres: 30, counts: 8 }), repeatable: 'once' });
    backend.runs(3);
    backend.world.times = () => ({ postgres: 5, counts: 8 });
    const history = backend.runs(40);
    expect([choices(history.slice(0, 3)).includes('counts'), choices(history.slice(25))]).toEqual([true, ['postgres']]);
  });

  test('a statement that always times out gets a plan that finishes, and no saving is claimed', () => {
    const backend = new Backend({ times: () => ({ postgres: 1e6, counts: 1e5, no_nestloop: 50 }), timeoutMs: 1000 });
    expect(
      backend
        .runs(20)
        .slice(10)
        .some(({ isCut }) => isCut),
    ).toBe(false);
    expect(backend.status).toMatchObject({ choice: 'no_nestloop', postgres_ms: null, saved_ms: 0 });
  });

  test('a statement on foreign tables is left alone', () => {
    const backend = new Backend({ times: () => ({ postgres: 100, counts: 10 }), repeatable: 'never' });
    expect(total(backend.runs(20))).toBeLessThan(1.04 * 2000);
    expect(backend.status).toMatchObject({ choice: 'postgres', state: 'settled' });
  });
});

test('a pin overrules the verdict until it is removed, and a reset forgets all', () => {
  const backend = new Backend({ times: () => ({ postgres: 100, counts: 10, no_seqscan: 500 }) });
  backend.runs(20);
  for (const [pin, expected] of [
    ['no_seqscan', 'no_seqscan'],
    ['postgres', 'postgres'],
    [undefined, 'counts'],
  ] as const) {
    expect(backend.guard.pin(DATABASE, '7', pin)).toBe(1);
    expect(backend.status.choice).toBe(expected);
    expect(choices(backend.runs(10))).toEqual([expected]);
  }
  expect(backend.guard.pin({ ...DATABASE, oid: 6 }, '7', 'counts')).toBe(0);
  expect(backend.status.calls).toBe(50);
  expect(backend.guard.reset(DATABASE)).toBe(1);
  expect(backend.status).toBeUndefined();
  expect(backend.run().choice).toBe('postgres');
});

test('trials go to one backend at a time', () => {
  const first = new Backend({ times: () => ({ postgres: 100, counts: 500 }) });
  first.runs(2);
  expect(first.status.calls).toBe(2);
  const ask = () =>
    first.guard.exchange({ database: DATABASE, runs: [], ask: { userid: 10, queryid: '7', situation: 1 } });
  expect([ask(), ask(), ask()].map(({ tryAfterPostgres }) => tryAfterPostgres !== undefined)).toEqual([
    true,
    false,
    false,
  ]);
});
