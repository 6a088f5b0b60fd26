import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadKernels, portableKernels, RANGE_FIELDS } from '../../../services/models/kernels/synopsis.js';
import { Random } from '../../../services/support/random.js';

// In CI a kernel that does not build is a failure, not a reason to skip.
if (process.env.CI === 'true') process.env.ROWCAST_KERNELS = 'native';
const native = loadKernels();
const cases = fc.tuple(fc.nat(), fc.nat(1500), fc.nat(3));

function expectAlike(a, b) {
  expect(a.length).toBe(b.length);
  expect(a.findIndex((value, i) => !(Math.abs(value - b[i]) <= 1e-5 * Math.abs(value)))).toBe(-1);
}

test('the native kernels are built and named', () => {
  expect(native.name).toMatch(/^native/);
});

test('select agrees with its twin', () => {
  fc.assert(
    fc.property(cases, ([seed, rows, count]) => {
      const random = new Random(seed);
      const [own, unseen] = [0, 1].map(() => Float32Array.from({ length: rows }, () => random.next()));
      const codes = Uint16Array.from({ length: 2 * rows }, () => random.below(65_000));
      const sorted = (length) => Array.from({ length }, () => random.below(65_001)).sort((a, b) => a - b);
      const range = () => [random.below(2), ...sorted(2), ...sorted(4), random.next(), random.next()];
      const ranges = Float32Array.from(Array.from({ length: count }, range).flat());
      expect(ranges.length).toBe(count * RANGE_FIELDS);
      const [fast, plain] = [native, portableKernels].map((kernels) => {
        const weights = new Float32Array(rows);
        const sum = kernels.select(weights, seed % 2 ? own : new Float32Array(), unseen, codes, ranges, count);
        return [...weights, sum];
      });
      expectAlike(fast, plain);
    }),
  );
});

test('the other kernels agree with their twins', () => {
  fc.assert(
    fc.property(cases, ([seed, count]) => {
      const random = new Random(seed);
      const size = 1 + random.below(70);
      const sparse = () => (random.next() < 0.3 ? 0 : random.next());
      const [perKey, values] = [0, 1].map(() => Float64Array.from({ length: size }, sparse));
      const [ownByCode, unseenByCode] = [0, 1].map(() => Float32Array.from({ length: size }, sparse));
      const buckets = Uint16Array.from({ length: count }, () => random.below(size));
      const rows = Uint16Array.from({ length: count }, () => random.below(count));
      const weights = Float32Array.from({ length: count }, sparse);
      const [fast, plain] = [native, portableKernels].map((kernels) => {
        const [sums, product, totals, moments] = [size, size, 2, 3].map((length) => new Float64Array(length));
        const [keptRows, keptWeights] = [new Uint16Array(count), new Float32Array(count)];
        const [own, unseen] = [weights.slice(), weights.slice()];
        kernels.filter(own, unseen, buckets, ownByCode, unseenByCode);
        const kept = kernels.weigh(totals, keptRows, keptWeights, rows, weights, count, buckets, values);
        kernels.aggregate(sums, perKey, seed % 2 ? rows : new Uint16Array(), weights, count, buckets);
        kernels.multiply(product, sums, values);
        kernels.moments(moments, perKey, sums, values);
        const forwarded = new Float64Array(size);
        kernels.forward(forwarded, perKey, weights, buckets, buckets.toReversed(), values);
        const results = [
          own,
          unseen,
          keptRows.slice(0, kept),
          keptWeights.slice(0, kept),
          totals,
          sums,
          product,
          moments,
        ];
        return [...forwarded, ...results.flatMap((result) => [...result]), kernels.dot(sums, values, perKey)];
      });
      expectAlike(fast, plain);
    }),
  );
});

test('the native kernels refuse arrays that are too short', () => {
  expect(() => native.dot(new Float64Array(9), new Float64Array(8), new Float64Array(9))).toThrow(TypeError);
});
