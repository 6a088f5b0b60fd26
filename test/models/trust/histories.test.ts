import { beforeAll, describe, expect, test } from 'vitest';
import { qError, quantile } from '../../../services/support/figures.js';
import { useDatabases } from '../../fixtures/trained.js';
import type { Measurement, SetupName } from './setups.js';
import { measureHistory, regretOf, SETUPS } from './setups.js';

const database = useDatabases({ extension: true, settings: { autovacuum: false } });
/** Seeds under which the data changes much. Most histories hardly harm even a model that ignores them. */
const HISTORIES = [{ seed: 505 }, { seed: 506 }, { seed: 510 }, { seed: 502, kind: 'sampling' }];
const measurements: Measurement[] = [];

beforeAll(async () => {
  for (const history of HISTORIES) {
    const { url, path } = await database('');
    measurements.push(
      ...(await measureHistory(url, path('model'), { ...history, orders: 6000, steps: 7, queries: 20 })),
    );
  }
}, 300_000);

describe.each(Object.keys(SETUPS) as SetupName[])('after random writes and DDL, with %s', (setup) => {
  const over = (limit: number) =>
    measurements.filter((one) => !(regretOf(one, setup) <= limit)).map(({ request, ...shown }) => shown);

  test("at most 1% of estimates have over 3 times PostgreSQL's error", () => {
    expect(over(3).length, JSON.stringify(over(3), null, 1)).toBeLessThanOrEqual(measurements.length / 100);
  });

  test('none has over 30 times', () => expect(over(30)).toEqual([]));

  test('the model still gains', () => {
    const p90 = (rowsOf: (one: Measurement) => number) =>
      quantile(
        measurements.map((one) => qError(rowsOf(one), one.truth)),
        0.9,
      );
    expect(p90(({ rowcast }) => rowcast[setup] ?? Number.NaN)).toBeLessThan(0.8 * p90(({ postgres }) => postgres));
  });
});

test('the histories are harsh enough that a model which ignored them would fail', () => {
  const harmed = measurements.filter(
    ({ truth, postgres, blind }) => qError(blind, truth) > 3 * qError(postgres, truth),
  );
  expect(harmed.length).toBeGreaterThan(measurements.length / 25);
});
