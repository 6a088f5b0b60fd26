import { afterEach, expect, test, vi } from 'vitest';
import { Dispatcher } from '../../../services/daemon/answering/dispatcher.js';
import type { Reply } from '../../../services/daemon/answering/reply.js';
import { SlowLane } from '../../../services/daemon/answering/slow-lane.js';
import { ThreadPool } from '../../../services/daemon/answering/thread-pool.js';
import { DEFAULTS } from '../../../services/daemon/settings.js';
import { customers } from '../shop-models.js';

afterEach(() => vi.useRealTimers());

test('requests that have queued too long in one turn of the event loop are shed, and the next turn starts afresh', async () => {
  const dispatcher = new Dispatcher({ ...DEFAULTS, maxWaitMs: 50 });
  const refusalAt = (ms: number) => (dispatcher.dispatch('estimate', JSON.stringify(customers()), ms) as Reply).refusal;
  expect([1000, 1049, 1051, 1052].map(refusalAt)).toEqual(['no_model', 'no_model', 'overloaded', 'overloaded']);
  await new Promise(setImmediate);
  expect(refusalAt(1053)).toBe('no_model');
});

function heldLane() {
  vi.useFakeTimers();
  const started: string[] = [];
  const lane = new SlowLane(async ([, body]) => {
    started.push(body.trim());
    await new Promise((resolve) => setTimeout(resolve, 40));
    return { status: 200, body };
  });
  return { lane, started };
}

test('the slow lane takes the lightest first, and sheds what waits too long', async () => {
  const { lane, started } = heldLane();
  const weights = { first: 9, huge: 100, light: 1, middling: 5 };
  const outcomes = Object.entries(weights).map(([name, weight]) => lane.submit(['estimate', name], weight, 100));
  await vi.runAllTimersAsync();
  expect(started).toEqual(['first', 'light', 'middling']);
  expect((await Promise.all(outcomes)).map(({ status }) => status)).toEqual([200, 503, 200, 200]);
});

test("the slow lane's queue is bounded", async () => {
  const { lane, started } = heldLane();
  const outcomes = Array.from({ length: 30 }, () => lane.submit(['estimate', ' '.repeat(2 ** 20)], 1, 10_000));
  expect(outcomes.at(-1)).toMatchObject({ refusal: 'overloaded' });
  await vi.runAllTimersAsync();
  expect(started).toHaveLength(18);
});

test('a thread that is stuck fails its request and is replaced', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const onFault = vi.fn();
  const pool = new ThreadPool(1, { files: [], maxTables: 30 }, onFault);
  const ask = (body: string) => pool.offer(['estimate', body], 1);
  await pool.started;
  const stuck = ask(`[${'[0],'.repeat(5e6)}0]`);
  vi.advanceTimersByTime(10_000);
  expect(await stuck).toMatchObject({ refusal: 'internal' });
  expect(onFault).toHaveBeenCalledWith(expect.stringContaining('replaced'));
  await vi.waitFor(async () => expect(await ask('{')).toMatchObject({ refusal: 'invalid_request' }), 60_000);
  await pool.close();
});
