import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { importKind } from '../../services/models/kinds.js';
import { fitWeights } from '../../services/models/measures/least-squares.js';
import { shapeUnseenRuns } from '../../services/models/measures/monotone-gaps.js';
import { MonotoneNetwork } from '../../services/models/measures/monotone-network.js';
import { matchRows } from '../../services/query/match.js';
import { encodeColumn } from '../../services/query/table-data.js';
import { qError, quantile } from '../../services/support/figures.js';
import { Random } from '../../services/support/random.js';

const ROWS = 4000;
const random = new Random(1);
const level = Array.from({ length: ROWS }, () => random.next() ** 2);
const cells = {
  few: level.map((x) => (random.next() < 0.1 ? null : Math.floor(20 * x))),
  many: level.map((x) => Math.floor(900 * x + 100 * random.next())),
  word: level.map((x) => (x < 0.2 ? 'low' : x < 0.6 ? 'mid' : 'top')),
  unused: level.map(() => 1),
};
const columns = Object.keys(cells).map((name, i) => ({
  name,
  type: name === 'word' ? 'text' : 'integer',
  number: i + 1,
  typeOid: 0,
}));
const data = {
  rows: ROWS,
  columns: new Map(columns.map((column) => [column.name, encodeColumn(column, cells[column.name])])),
};
const table = { schema: 'public', name: 't', oid: 1, rows: ROWS, columns, uniqueKeys: [] };
const schema = {
  database: { name: 'd' },
  searchPath: [],
  timeZone: 'UTC',
  tables: [table, { ...table, name: 'u' }],
  joins: [],
};

const compare = (column, op, value) => ({ kind: 'compare', column, op, value: String(value) });
const blockOf = (filters) => ({ tables: [{ table: 0, filters }], classes: [] });
const countOf = (filters) => matchRows(data, filters).reduce((sum, each) => sum + each, 0);

function drawFilters() {
  const row = random.below(ROWS);
  const range = (name, reach) =>
    cells[name][row] === null
      ? [{ kind: 'null', column: name }]
      : [
          compare(name, '>=', cells[name][row] - random.below(reach)),
          compare(name, '<=', cells[name][row] + random.below(reach)),
        ];
  return [range('few', 5), range('many', 200), [compare('word', '=', cells.word[row])]]
    .filter(() => random.next() < 0.7)
    .flat();
}
const train = Array.from({ length: 1000 }, drawFilters).map((filters) => ({
  block: blockOf(filters),
  rows: countOf(filters),
}));
const unseen = Array.from({ length: 200 }, drawFilters);

async function trained(name, settings) {
  const kind = await importKind(name);
  const queries = async () => ({ train, count: async (block) => countOf(block.tables[0].filters) });
  const context = {
    schema,
    seed: 1,
    settings: { ...kind.defaults, ...settings },
    data: { sample: async () => data },
    queries,
    progress() {},
  };
  const estimator = kind.load(await kind.train(context), schema);
  return { estimator, rows: (filters) => estimator.open(blockOf(filters)).rows(1) };
}

describe.each([
  ['neurocdf-monotone', { components: 32 }, 1.25],
  ['ptshist', { points: 1000 }, 1.35],
  ['quadhist', { buckets: 500 }, 1.25],
  ['quicksel', { boxes: 500 }, 1.6],
  ['leo', { buckets: 2 }, Infinity],
])('%s', async (name, settings, worst) => {
  const { estimator, rows } = await trained(name, settings);

  if (name !== 'leo')
    test('learns correlated columns, and is never negative', () => {
      const independent = (filters) =>
        Object.keys(cells).reduce(
          (product, column) => (product * countOf(filters.filter((each) => each.column === column))) / ROWS,
          ROWS,
        );
      const errorOf = (estimate) =>
        quantile(
          unseen.map((filters) => qError(estimate(filters), countOf(filters))),
          0.9,
        );
      expect(errorOf(independent)).toBeGreaterThan(4);
      expect(errorOf(rows)).toBeLessThan(worst);
      expect(
        Math.min(...unseen.map((filters) => rows([...filters, compare('many', '>', 700)]))),
      ).toBeGreaterThanOrEqual(0);
    });

  if (name === 'leo')
    test('corrects a coarse histogram to the counts of one column', () => {
      for (const bound of [60, 150, 400]) {
        const filters = [compare('many', '<=', bound)];
        expect(qError(rows(filters), countOf(filters))).toBeLessThan(1.03);
      }
    });

  test('adds up over a split range, over IN and its negation, and with NULL', () => {
    fc.assert(
      fc.property(fc.constantFrom(...unseen), fc.integer({ min: -50, max: 1100 }), (filters, at) => {
        const some = { kind: 'in', column: 'few', values: [String(at % 20), '3', '3'] };
        for (const parts of [
          [compare('many', '<', at), compare('many', '>=', at)],
          [compare('word', '=', 'mid'), compare('word', '<>', 'mid')],
          [some, { kind: 'not', arg: some }, { kind: 'null', column: 'few' }],
        ]) {
          expect(parts.reduce((sum, part) => sum + rows([...filters, part]), 0)).toBeCloseTo(rows(filters), 0);
        }
      }),
    );
  });

  test('leaves joins and what it never saw to PostgreSQL', () => {
    expect(estimator.judgesFilter(0, compare('few', '<', 3))).toBe(true);
    expect(estimator.judgesFilter(0, compare('unused', '=', 1))).toBe(false);
    expect(estimator.judgesFilter(0, { kind: 'or', args: [compare('few', '=', 1), compare('many', '=', 1)] })).toBe(
      false,
    );
    expect(estimator.judgesFilter(1, compare('few', '<', 3))).toBe(false);
    const both = estimator.open({ tables: [0, 1].map((index) => ({ table: index, filters: [] })), classes: [] });
    expect([1, 2, 3].map(both.rows)).toEqual([ROWS, ROWS, Number.NaN]);
  });
});

test('a setting out of range is refused', async () => {
  await expect(trained('ptshist', { points: 1.5 })).rejects.toThrow(
    /points cannot be "1.5". Give a whole number from 1/,
  );
});

test("the monotone network's gradient agrees with finite differences", () => {
  const network = new MonotoneNetwork(3, [5, 3, 4]);
  network.parameters.set(network.parameters.map(() => random.normal()));
  const batch = [
    {
      region: [
        { axis: 0, ranges: [0.5, 3.25] },
        { axis: 1, ranges: [1, 2] },
      ],
      selectivity: 0.3,
    },
    {
      region: [
        { axis: 0, ranges: [0, 1, 4, 5] },
        { axis: 2, ranges: [2.1, 2.4] },
      ],
      selectivity: 0,
    },
    { region: [{ axis: 2, ranges: [1, 4] }], selectivity: 0.9 },
  ];
  const loss = () => network.loss(batch, 1000);
  loss();
  for (const [i, slope] of [...network.gradient].entries()) {
    const lossAt = (step) => {
      network.parameters[i] += step;
      const value = loss();
      network.parameters[i] -= step;
      return value;
    };
    expect(slope).not.toBe(0);
    expect(slope).toBeCloseTo((lossAt(1e-5) - lossAt(-1e-5)) / 2e-5, 7);
  }
});

test('a run of bins that no query cuts keeps its mass, and takes the shape that its neighbours suggest', () => {
  const bell = Float64Array.from({ length: 40 }, (_, bin) => Math.exp(-(((bin - 15) / 12) ** 2)));
  const hidden = bell.slice(5, 35).reduce((a, b) => a + b);
  const masses = bell.slice().fill(hidden / 30, 5, 35);
  shapeUnseenRuns(
    masses,
    Float64Array.of(1),
    new Array(40).fill(1),
    new Array(5).fill([1, 2, 3, 4, 5, 35, 36, 37, 38, 39]).flat(),
  );
  expect(masses.slice(5, 35).reduce((a, b) => a + b)).toBeCloseTo(hidden, 9);
  expect(Math.max(...masses.map((mass, bin) => Math.abs(Math.log(mass / bell[bin]))))).toBeLessThan(0.3);
});

test('least squares finds the weights that made the observations, and a penalty evens them', () => {
  const boxes = [
    [0, 0.5],
    [0.5, 0.75],
    [0.75, 1],
  ].map((box) => Float32Array.from(box));
  const observations = [
    [0, 0.25, 0.35],
    [0.5, 1, 0.3],
    [0.75, 1, 0.3],
  ].map(([low, high, selectivity]) => ({
    region: [{ axis: 0, ranges: [low, high] }],
    selectivity,
  }));
  const rounded = (weights) => [...weights].map((weight) => Number(weight.toFixed(2)));
  expect(rounded(fitWeights(boxes, observations))).toEqual([0.7, 0, 0.3]);
  const penalty = boxes.map((_, i) => new Float64Array(3).with(i, 1));
  expect(fitWeights(boxes, observations, penalty)[1]).toBeGreaterThan(0.1);
});
