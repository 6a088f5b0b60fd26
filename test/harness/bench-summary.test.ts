import { expect, test } from 'vitest';
import { difference, intervalOf, meanOf } from '../../services/harness/bench/interval.js';
import { parseLog } from '../../services/harness/bench/log.js';
import { faultsOf, formatSummary, regressionsOf } from '../../services/harness/bench/print.js';
import { summarize } from '../../services/harness/bench/summary.js';
import { Random } from '../../services/support/random.js';
import { logText, madeUpRun } from '../fixtures/bench-run.js';

const steady = (ms) => [ms - 1, ms, ms + 1];
const loop = (times, rest = {}) => ({ times, method: 'Nested Loop', ...rest });
const pair = (native, model, rest = {}) => ({ ...rest, arms: { postgres: { times: native }, model } });
const summaryOf = (...statements) => summarize(madeUpRun(statements));

test.each([3, 12])('95% intervals from %i timings hold the true difference about 95% of the time', (size) => {
  const random = new Random(7);
  const sample = (mean, spread) => meanOf(Array.from({ length: size }, () => mean + spread * random.normal()));
  const intervals = Array.from({ length: 4000 }, () => intervalOf(difference(sample(50, 5), sample(30, 2))));
  const covered = intervals.filter(({ mean, margin }) => Math.abs(mean - 20) <= margin).length / intervals.length;
  expect(covered).toBeGreaterThan(0.935);
  expect(covered).toBeLessThan(0.975);
});

test('one timing gives no interval', () => {
  expect(intervalOf(meanOf([5]))).toEqual({ mean: 5, margin: null });
});

test('noise between equal plans is neither saving nor regression', () => {
  const [verdict] = summaryOf(pair(steady(100), { times: steady(200), estimate: 900 })).verdicts;
  expect(verdict).toMatchObject({ savedMs: { mean: 0 }, slower: 0, changedPlans: 0, unpooledMs: 201 });
});

test.each([
  [steady(50), 'faster'],
  [steady(108), 'same'],
  [steady(150), 'slower'],
  [[90, 100, 260], 'unclear'],
  [[150], 'slower'],
  [[100, 100, null], 'slower'],
])('against 100 ms, another plan that takes %j is %s', (times, change) => {
  expect(summaryOf(pair(steady(100), loop(times))).statements[0].arms[1].change).toBe(change);
});

test('a timeout counts at the limit', () => {
  const summary = summaryOf(pair(steady(100), loop([null])), pair(steady(100), loop(steady(20))));
  expect(summary.verdicts[0]).toMatchObject({ timeouts: 1, slower: 1, totalMs: { mean: 5021 } });
  expect(formatSummary(summary)).toMatch(/model +≥ 5021 .*w\.sql:1 .* to a timeout/s);
});

test("the share is of exact counts' saving, and q-errors keep joins apart from scans", () => {
  const arms = { postgres: { times: steady(500) }, model: loop(steady(200), { estimate: 500 }) };
  const [verdict] = summaryOf({ arms: { ...arms, exact: { times: steady(100), method: 'Merge Join' } } }).verdicts;
  expect(verdict.shareOfExact.mean).toBeCloseTo(0.75);
  expect(verdict.qError).toMatchObject({ joins: { count: 1, p50: 2 }, scans: { count: 2, p50: 2 } });
});

test('the exclusion gives up every statement that shares the id of a slower one', () => {
  const summary = summaryOf(
    pair(steady(100), loop(steady(300)), { queryId: '-9007199254740993' }),
    pair(steady(100), loop(steady(60)), { queryId: '-9007199254740993' }),
    pair(steady(100), loop(steady(30))),
  );
  expect(summary.verdicts[0].savedMs.mean).toBe(-90);
  expect(summary.verdicts[0].exclusion).toMatchObject({
    setting: expect.stringContaining("= '-9007199254740993'"),
    savedMs: { mean: 70 },
  });
  expect(regressionsOf(summary)).toHaveLength(1);
});

test('another result is a fault, and a model without counts is not called harmless', () => {
  const summary = summaryOf(pair(steady(9), { times: steady(9), hash: 'other', applied: 0 }));
  expect(faultsOf(summary)).toEqual([expect.stringMatching(/w\.sql:1 gives another result under model/)]);
  expect(regressionsOf(summary)).toEqual(['model was not measured.']);
});

test('a log survives a torn line, and a newer or foreign one is refused', () => {
  const text = logText(madeUpRun([pair(steady(9), loop(steady(9)))]));
  const torn = text.replace(/\n[^\n]*\n$/, '\n{"type":"exec');
  expect(parseLog('log', torn)).toMatchObject([{ finished: false, executions: { length: 8 } }]);
  expect(() => parseLog('log', text.replace('"version":1', '"version":2'))).toThrow(/log version 2.*Upgrade/);
  expect(() => parseLog('log', 'SELECT 1;\n')).toThrow(/not a bench log/);
  expect(() => parseLog('log', `${text}oops\n`)).toThrow(/line 11/);
});
