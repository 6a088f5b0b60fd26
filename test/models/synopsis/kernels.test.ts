import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadKernels, portableKernels, RANGE_FIELDS } from '../../../services/models/kernels/synopsis.js';
import { Random } from '../../../services/support/random.js';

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

test('aggregate, multiply and dot agree with their twins', () => {
  fc.assert(
    fc.property(cases, ([seed, rows, count]) => {
      const random = new Random(seed);
      const size = 1 + random.below(70);
      const vector = () => Float64Array.from({ length: size }, () => random.next());
      const buckets = () => Uint16Array.from({ length: rows }, () => random.below(size));
      const [perKey, other, own] = [vector(), vector(), buckets()];
      const weights = Float32Array.from({ length: rows }, () => random.next());
      const inputs = Array.from({ length: count }, () => [vector(), buckets()]).flat();
      const [fast, plain] = [native, portableKernels].map((kernels) => {
        const [sums, product] = [vector(), vector()];
        kernels.aggregate(sums, perKey, weights, own, ...inputs);
        kernels.multiply(product, sums, other);
        return [...sums, ...product, kernels.dot(sums, other, perKey)];
      });
      expectAlike(fast, plain);
    }),
  );
});

test('the native kernels refuse arrays that are too short', () => {
  expect(() => native.dot(new Float64Array(9), new Float64Array(8), new Float64Array(9))).toThrow(TypeError);
});
