import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { countRows } from '../../../services/models/neural/features/bitsets.js';
import { boxOf } from '../../../services/models/neural/features/box.js';
import { forEachCorner } from '../../../services/models/neural/features/corners.js';
import { TableSample } from '../../../services/models/neural/features/sample.js';
import { BlockShapes } from '../../../services/models/neural/features/shapes.js';
import { thinColumn } from '../../../services/models/neural/training/thin-column.js';
import { matchRows } from '../../../services/query/match.js';
import { encodeColumn } from '../../../services/query/table-data.js';
import { Random } from '../../../services/support/random.js';

const ROWS = 3000;
const random = new Random(1);
const level = Array.from({ length: ROWS }, () => random.next() ** 2);
const CELLS = {
  few: ['integer', level.map((x) => (random.next() < 0.1 ? null : 2 * Math.floor(10 * x)))],
  many: ['integer', level.map((x) => Math.floor(90_000 * x + 100 * random.next()))],
  real: ['float', level.map((x) => (random.next() < 0.02 ? random.pick([Number.NaN, Infinity, null]) : x - 0.5))],
  word: ['text', level.map((x) => (x < 0.1 ? null : `w${Math.floor(7 * x)}`))],
  same: ['integer', level.map(() => 7)],
  none: ['integer', level.map(() => null)],
};
const columns = Object.entries(CELLS).map(([name, [type]], i) => ({ name, type, number: i + 1, typeOid: 0 }));
const whole = {
  rows: ROWS,
  columns: new Map(columns.map((each) => [each.name, encodeColumn(each, CELLS[each.name][1])])),
};

/** Keeps the first `kept` rows, as though the 3,000 were drawn from a table of `tableRows`. */
function sampleOf(kept, tableRows = ROWS) {
  const rows = Array.from({ length: kept }, (_, row) => row);
  const thinned = [...whole.columns].map(([name, column]) => [name, thinColumn(column, rows, tableRows)]);
  return new TableSample(
    { rows: tableRows, columns },
    {
      data: { rows: kept, columns: new Map(thinned.map(([name, { data }]) => [name, data])) },
      shares: new Map(thinned.map(([name, { shares }]) => [name, shares])),
      uniform: { start: 0, rows: kept },
      fanouts: [],
      keyed: [],
    },
  );
}

const compare = (column, op, value) => ({ kind: 'compare', column, op, value: String(value) });
const countOf = (filters, data = whole) => matchRows(data, filters).reduce((sum, each) => sum + each, 0);
const passingOf = (box) => countRows(box.passing(), box.sample.parts.uniform);

const filter = fc
  .record({
    name: fc.constantFrom(...Object.keys(CELLS)),
    op: fc.constantFrom('<', '<=', '>', '>', '>=', '>=', '=', '<>', 'null', 'not null'),
    row: fc.nat(ROWS - 1),
    nudge: fc.constantFrom(0, 0, 1, 0.5, -1e6),
  })
  .map(({ name, op, row, nudge }) => {
    if (op.endsWith('null')) {
      return op === 'null' ? { kind: 'null', column: name } : { kind: 'not', arg: { kind: 'null', column: name } };
    }
    return compare(
      name,
      op,
      (CELLS[name][1][row] ?? (name === 'word' ? 'a' : 0)) + (name === 'word' ? nudge || '' : nudge),
    );
  });
const filters = fc.array(filter, { maxLength: 4 });

describe('boxes', () => {
  it('pass the same sampled rows as the plain evaluator', () => {
    for (const sample of [sampleOf(ROWS), sampleOf(500), sampleOf(500, 1e6)]) {
      fc.assert(
        fc.property(filters, (some) => {
          const box = boxOf(sample, some);
          expect(passingOf(box)).toBe(countOf(some, sample.parts.data));
          if (box.isEmpty) expect(countOf(some)).toBe(0);
        }),
        { numRuns: 300 },
      );
    }
  });

  it('know the share of one range from the rows that were not kept', () => {
    const sample = sampleOf(64);
    for (const bound of [100, 1000, 30_000, 89_000]) {
      const some = [compare('many', '>=', bound)];
      expect((Math.exp(boxOf(sample, some).logShares()[0]) * ROWS) / countOf(some)).toBeCloseTo(1, 1);
    }
  });

  it('give a value of a unique column about one row, sampled or not', () => {
    const column = { name: 'id', type: 'integer', distinct: 1e6 };
    const large = encodeColumn(
      column,
      Array.from({ length: 2000 }, (_, row) => 500 * row),
    );
    const { data, shares } = thinColumn(large, [0, 1, 2], 1e6);
    const parts = { data: { rows: 3, columns: new Map([['id', data]]) }, shares: new Map([['id', shares]]) };
    const sample = new TableSample({ rows: 1e6 }, { ...parts, uniform: { start: 0, rows: 3 }, fanouts: [], keyed: [] });
    for (const id of [500, 501, 777_777]) {
      expect(Math.exp(boxOf(sample, [compare('id', '=', id)]).logShares()[0]) * 1e6).toBeCloseTo(1, 0);
    }
  });
});

describe('corner sums over the exact empirical CDF', () => {
  const sample = sampleOf(ROWS);

  /** The boxes' tables are crossed, so the CDF of several is the product of theirs. */
  function cornerSum(boxes, options) {
    const found = { sum: 0, corners: 0, oneSided: true };
    forEachCorner(boxes, [...boxes.keys()], { random, ...options }, (corner, weight) => {
      found.sum += corner.reduce((product, box) => product * passingOf(box), weight);
      found.corners++;
      found.oneSided &&= corner.every((box) => box.ranges.every((range) => range.low === 0));
    });
    return found;
  }

  it('give the exact count, with NULLs and over several tables', () => {
    fc.assert(
      fc.property(fc.array(filters, { minLength: 1, maxLength: 2 }), (tables) => {
        const boxes = tables.map((some) => boxOf(sample, some));
        fc.pre(!boxes.some((box) => box.isEmpty));
        const exact = tables.reduce((product, some) => product * countOf(some), 1);
        expect(cornerSum(boxes, { limit: 1024, extra: 'sample' })).toMatchObject({ sum: exact, oneSided: true });
        const capped = cornerSum(boxes, { limit: 2, extra: 'keep' });
        expect(capped.sum).toBe(exact);
        expect(capped.corners).toBeLessThanOrEqual(2);
      }),
      { numRuns: 300 },
    );
  });

  it('are unbiased when corners are sampled', () => {
    const some = [
      compare('few', '>', 2),
      compare('many', '>', 5000),
      compare('real', '>', -0.4),
      compare('word', '>=', 'w1'),
    ];
    const boxes = [boxOf(sample, some)];
    expect(cornerSum(boxes, { limit: 1024, extra: 'sample' }).corners).toBe(16);
    const draws = Array.from({ length: 4000 }, () => cornerSum(boxes, { limit: 4, extra: 'sample' }));
    expect(draws.every(({ corners, oneSided }) => corners === 4 && oneSided)).toBe(true);
    expect(new Set(draws.map(({ sum }) => sum)).size).toBeGreaterThan(1);
    expect(draws.reduce((total, { sum }) => total + sum, 0) / draws.length / countOf(some)).toBeCloseTo(1, 1);
  });
});

describe('join shapes', () => {
  const blockOf = (tables, ...classes) => ({
    tables: tables.map((table) => ({ table, filters: [] })),
    classes: classes.map((members) => members.split(' ').map((name) => ({ table: +name[0], column: name.slice(1) }))),
  });
  const hashOf = (...block) => new BlockShapes(blockOf(...block)).hash();
  const sizeOf = (known, ...block) => new BlockShapes(blockOf(...block), new Map(known)).size(2 ** block[0].length - 1);

  it('are equal in any order, and tell self-joins apart', () => {
    expect(hashOf([5, 6, 7], '0a 1a', '1b 2b')).toBe(hashOf([7, 5, 6], '0b 2b', '2a 1a'));
    expect(hashOf([5, 6, 7], '0a 1a', '1b 2b')).not.toBe(hashOf([5, 6, 7], '0a 1b', '1a 2b'));
    expect(hashOf([5, 5, 6], '0id 1parent', '0user 2id')).not.toBe(hashOf([5, 5, 6], '0id 1parent', '1user 2id'));
  });

  it('chain an unseen shape from seen ones, or give NaN', () => {
    const known = [
      [hashOf([5]), 10],
      [hashOf([6]), 100],
      [hashOf([7]), 20],
      [hashOf([5, 6], '0a 1a'), 300],
      [hashOf([6, 7], '0b 1b'), 50],
    ];
    expect(sizeOf(known, [5, 6, 7], '0a 1a', '1b 2b')).toBe(150);
    expect(sizeOf(known, [5, 6, 7], '0a 1a', '1c 2b')).toBeNaN();
    expect(sizeOf(known, [5, 6, 7], '0a 1a', '1b 2b', '0c 2c')).toBeNaN();
  });
});
