import { describe, expect, it } from 'vitest';
import { Batch } from '../../../services/models/neural/network/batch.js';
import { initialWeights, layoutOf } from '../../../services/models/neural/network/layout.js';
import { nativeNetwork, neuralAddon } from '../../../services/models/neural/network/native.js';
import { portablePredictor } from '../../../services/models/neural/network/predictor.js';
import { tfjsLearner } from '../../../services/models/neural/network/tfjs-learner.js';
import { startBackend } from '../../../services/models/neural/network/tfjs-ops.js';
import { Random } from '../../../services/support/random.js';

// In CI a kernel that does not build is a failure, not a reason to skip.
if (process.env.CI === 'true') process.env.ROWCAST_KERNELS = 'native';
const addon = neuralAddon();

const NO_TFJS_NODE = await startBackend('tensorflow').then(
  () => undefined,
  (error) => `The engine tfjs-node is NOT TESTED here. ${error.message}`,
);
if (NO_TFJS_NODE) console.warn(NO_TFJS_NODE);

const CASES = [
  {
    name: 'MSCN, relative errors',
    width: 64,
    headLayers: 1,
    features: [300, 7, 40],
    hasSigmoid: false,
    hasExponential: true,
    isRelative: true,
  },
  {
    name: "MSCN, the paper's losses",
    width: 128,
    headLayers: 0,
    features: [30, 7, 40],
    hasSigmoid: true,
    hasExponential: true,
    isRelative: false,
  },
  {
    name: 'NeuroCDF on one set',
    width: 64,
    headLayers: 2,
    features: [20],
    hasSigmoid: true,
    hasExponential: false,
    isRelative: false,
  },
];

function randomBatch(architecture, { rows = 150, sparesLast = true, seed = 1, hardest = undefined } = {}) {
  const random = new Random(seed);
  const batch = new Batch(architecture.features.length);
  batch.sets.forEach(({ elements }, set) => {
    for (let element = 0; element < 70 + 33 * set; element++) {
      for (let i = random.below(6); i > 0; i--) elements.add(random.below(architecture.features[set]), random.normal());
      elements.endRow();
    }
  });
  for (let row = 0; row < rows; row++) {
    for (const { elements, pool } of batch.sets) {
      for (let i = random.below(4); i > 0; i--) pool.add(random.below(elements.rows), random.next());
    }
    batch.endRow(-random.next(), 0.5 + random.next());
  }
  batch.losses.forEach((loss, index) => {
    const { isRelative } = architecture;
    loss.options = {
      weight: 1 + index,
      isRelative,
      isMeanAbsolute: isRelative && index < 2,
      sparesLast: sparesLast && index === 2,
      hardest: index === 2 ? hardest : undefined,
    };
    for (let term = 0; term < 40; term++) {
      loss.terms.add(random.below(rows), 1);
      for (let i = 0; i < 2 * index; i++) loss.terms.add(random.below(rows), i === 2 ? 1 : -1);
      loss.terms.endRow();
      loss.targets.push(index === 2 ? 0 : random.next());
    }
  });
  return batch;
}

function relativeDistance(actual, expected) {
  let [difference, size] = [0, 0];
  expected.forEach((value, i) => {
    difference += (actual[i] - value) ** 2;
    size += value ** 2;
  });
  return Math.sqrt(difference / size);
}

function stepped(learner, ...batches) {
  for (const batch of batches) learner.step(batch, 1e-4);
  return learner;
}

describe.each(CASES)('$name', (architecture) => {
  const weights = initialWeights(architecture, new Random(2)).map((weight) => 1.5 * weight + 0.001);
  const batch = randomBatch(architecture);

  it('has TensorFlow.js gradients that agree with finite differences, in every layer', async () => {
    const smooth = randomBatch(architecture, { sparesLast: false });
    const gradients = stepped(await tfjsLearner(architecture, weights, 'wasm'), smooth).gradients();
    const { sets, pooledBias, head, output, rows } = layoutOf(architecture);
    const biased = [...sets.flatMap(({ first, second }) => [first, second]), ...head];
    const starts = [...biased.flatMap(({ at, inputs }) => [at, at + inputs]), ...sets.map((set) => set.projection.at)];
    const edges = [...starts, pooledBias, output, output + 1, rows].sort((a, b) => a - b);
    for (let layer = 0; layer + 1 < edges.length; layer++) {
      const direction = gradients.map((value, i) => {
        const row = Math.floor(i / architecture.width);
        return row >= edges[layer] && row < edges[layer + 1] ? value : 0;
      });
      const slope = Math.sqrt(direction.reduce((sum, value) => sum + value ** 2, 0));
      const lossAt = async (distance) => {
        const moved = weights.map((weight, i) => weight + (distance * direction[i]) / slope);
        return stepped(await tfjsLearner(architecture, moved, 'wasm'), smooth).loss();
      };
      const measured = ((await lossAt(0.001)) - (await lossAt(-0.001))) / 0.002;
      expect(Math.abs(measured / slope - 1), `the layer at row ${edges[layer]}`).toBeLessThan(0.05);
    }
  });

  describe.skipIf(!addon)('natively', () => {
    const pairs = (addon?.instructionSets ?? []).map((name) => [name, 'wasm']);
    const engines = [...pairs, [addon?.instructionSets.at(-1), 'tensorflow']];
    it.for(engines)(
      'matches outputs, gradients and steps between %s and TensorFlow.js (%s)',
      async ([name, backend], { skip }) => {
        if (backend === 'tensorflow' && NO_TFJS_NODE) skip(NO_TFJS_NODE);
        const native = nativeNetwork(addon, architecture, weights, {
          instructions: addon.instructionSets.indexOf(name),
        });
        expect(native.engine).toBe(`native (${name})`);
        const outputs = portablePredictor(architecture, weights).forward(batch);
        expect(relativeDistance(native.forward(batch), outputs)).toBeLessThan(1e-5);

        const twin = stepped(await tfjsLearner(architecture, weights, backend), batch);
        expect(twin.engine).toBe(`TensorFlow.js (${backend})`);
        stepped(native, batch);
        expect(native.loss()).toBeCloseTo(twin.loss(), 4);
        expect(relativeDistance(native.gradients(), twin.gradients())).toBeLessThan(1e-4);

        const more = [2, 3].map((seed) =>
          randomBatch(architecture, { seed, rows: 31 * seed, hardest: { terms: 15, leastValue: 0.01 } }),
        );
        const moves = (learner) =>
          stepped(learner, ...more)
            .weights()
            .map((weight, i) => weight - weights[i]);
        expect(relativeDistance(moves(native), moves(twin))).toBeLessThan(0.02);
      },
    );

    it('gives the same bits for any number of threads', () => {
      const batches = [1, 2, 3, 4, 5].map((seed) => randomBatch(architecture, { seed, rows: 400 }));
      const [one, ...others] = [1, 2, 5].map((threads) =>
        Buffer.from(stepped(nativeNetwork(addon, architecture, weights, { threads }), ...batches).weights().buffer),
      );
      expect(one.equals(Buffer.from(weights.buffer))).toBe(false);
      for (const other of others) expect(other.equals(one)).toBe(true);
    });
  });
});

describe.skipIf(!addon)('the native network', () => {
  const [architecture] = CASES;
  const weights = initialWeights(architecture, new Random(2));

  it('withholds gradient from the direct answer where the corner sum is negative', () => {
    const [spared, plain] = [true, false].map((sparesLast) =>
      stepped(nativeNetwork(addon, architecture, weights), randomBatch(architecture, { sparesLast })),
    );
    expect(spared.loss()).toBe(plain.loss());
    expect(relativeDistance(spared.gradients(), plain.gradients())).toBeGreaterThan(0.01);
  });

  it('counts only the terms whose direct answer is farthest from their corner sum', async () => {
    // With no weights, a row's value is exp(offset). The terms' q-errors are 2, 10, 4 and, under the floor, 1.
    const pairs = [
      [0.8, 0.4],
      [0.01, 0.1],
      [0.2, 0.05],
      [1e-9, 1e-5],
    ];
    const batch = new Batch(architecture.features.length);
    const { terms, targets } = batch.losses[2];
    batch.sets[0].elements.endRow();
    for (const [corner, direct] of pairs) {
      terms.add(batch.endRow(Math.log(corner), 1), 1);
      terms.add(batch.endRow(Math.log(direct), 1), -1);
      terms.endRow();
      targets.push(0);
    }
    const hardest = { terms: 2, leastValue: 0.001 };
    batch.losses[2].options = { weight: 1, isRelative: false, isMeanAbsolute: false, sparesLast: false, hardest };
    const zeros = new Float32Array(weights.length);
    for (const learner of [nativeNetwork(addon, architecture, zeros), await tfjsLearner(architecture, zeros, 'wasm')]) {
      expect(stepped(learner, batch).loss()).toBeCloseTo(Math.sqrt((0.09 ** 2 + 0.15 ** 2) / 2), 5);
    }
  });

  it('refuses weights of the wrong size and indexes out of bounds, and goes on working', () => {
    expect(() => nativeNetwork(addon, architecture, weights.subarray(1))).toThrow('do not fit');
    const network = nativeNetwork(addon, architecture, weights);
    const [good, bad] = [randomBatch(architecture), randomBatch(architecture)];
    const before = network.forward(good).slice();
    bad.sets[1].elements.indexes[3] = architecture.features[1];
    expect(() => network.forward(bad)).toThrow('damaged batch');
    expect(() => network.step(bad, 0.1)).toThrow('damaged batch');
    expect(network.forward(good)).toEqual(before);
  });
});
