import { expect, test } from 'vitest';
import { compare } from '../../services/guard/compare.js';
import { MAX_TOTAL_SITUATIONS } from '../../services/guard/guard.js';
import type { Run } from '../../services/guard/protocol.js';
import { MAX_TEXT_LENGTH, redact } from '../../services/guard/redact.js';
import { Backend, DATABASE } from './backend.js';

const usage = (ms: number, cpu = ms, more = {}) => ({
  ms,
  cpu,
  workerCpu: 0,
  processes: 1,
  blocks: 1000,
  reads: 0,
  sleeps: 100,
  ...more,
});

test.each([
  ['less of both', usage(50), usage(100), 'win'],
  ['less wall time, only because the other run waited its turn', usage(100), usage(400, 100), 'tie'],
  ['more wall time, only because it waited its turn', usage(400, 100), usage(100), 'tie'],
  ['less work, and it never slept', usage(400, 50, { sleeps: 0 }), usage(100), 'win'],
  ['less work, but it slept a lot', usage(400, 50), usage(100), 'tie'],
  ['more of both', usage(150), usage(100), 'loss'],
  ['more, but by under half a millisecond', usage(0.5), usage(0.1), 'tie'],
  ['the same work shared among workers', usage(40, 35, { workerCpu: 70, processes: 3 }), usage(100), 'win'],
  ['twice the work shared among workers', usage(70, 70, { workerCpu: 140, processes: 3 }), usage(100), 'tie'],
  [
    'less work, but longer than the workers would take when idle',
    usage(80),
    usage(200, 35, { workerCpu: 70, processes: 3 }),
    'tie',
  ],
  ['the same buffers, now cached', usage(10), usage(100, 10, { reads: 900 }), 'tie'],
  [
    'far fewer buffers than a run that waited for the disk',
    usage(10, 10, { blocks: 50 }),
    usage(100, 10, { reads: 900 }),
    'win',
  ],
])('compare: %s', (_, ours, theirs, result) => {
  expect(compare(ours, theirs)).toBe(result);
});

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

test('a long text is cut', () => {
  expect(redact(`SELECT ${'a, '.repeat(5000)}`).length).toBeLessThanOrEqual(MAX_TEXT_LENGTH + 4);
});

test('100,000 statements stay within the bound, and do not push out a winner or a pin', () => {
  const backend = new Backend({ times: () => ({ postgres: 100, counts: 10 }) });
  const { guard } = backend;
  backend.runs(20);
  const counters = {
    userid: 10,
    situation: 1,
    values: 1,
    indexes: 1,
    features: 0,
    planMs: 0,
    sendMs: 0,
    switches: 0,
    plan: 0,
  };
  const report = (queryid: string) => {
    const run: Run = { ...usage(9), ...counters, queryid, end: 'finished' };
    guard.exchange({ database: DATABASE, runs: [run] });
  };
  report('8');
  guard.pin(DATABASE, '8', 'counts');
  for (let i = 0; i < 100_000; i++) report(String(1000 + i));
  const kept = guard.statements();
  expect(kept.length).toBeLessThanOrEqual(MAX_TOTAL_SITUATIONS);
  expect(kept.filter(({ choice }) => choice === 'counts').map(({ queryid }) => queryid)).toEqual(['7', '8']);
  expect(kept.at(-1)?.queryid).toBe('100999');
});
