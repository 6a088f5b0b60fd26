import { afterEach, expect, test, vi } from 'vitest';
import { Dispatcher } from '../../../services/daemon/answering/dispatcher.js';
import { LargeRequestQueue } from '../../../services/daemon/answering/large-request-queue.js';
import type { Reply } from '../../../services/daemon/answering/reply.js';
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

function heldQueue() {
  vi.useFakeTimers();
  const started: string[] = [];
  const queue = new LargeRequestQueue(async ([, body]) => {
    started.push(body.trim());
    await new Promise((resolve) => setTimeout(resolve, 40));
    return { status: 200, body };
  });
  return { queue, started };
}

test('the queue of large requests takes the lightest first, and sheds what waits too long', async () => {
  const { queue, started } = heldQueue();
  const weights = { first: 9, huge: 100, light: 1, middling: 5 };
  const replies = Object.entries(weights).map(([name, weight]) => queue.submit(['estimate', name], weight, 100));
  await vi.runAllTimersAsync();
  expect(started).toEqual(['first', 'light', 'middling']);
  expect((await Promise.all(replies)).map(({ status }) => status)).toEqual([200, 503, 200, 200]);
});

test('that queue is bounded', async () => {
  const { queue, started } = heldQueue();
  const replies = Array.from({ length: 30 }, () => queue.submit(['estimate', ' '.repeat(2 ** 20)], 1, 10_000));
  expect(replies.at(-1)).toMatchObject({ refusal: 'overloaded' });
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
