/**
 * One SeConCDF-MSCN training step (three losses, backward pass and Adam) on real batches: natively with each
 * instruction set, in TensorFlow.js on WebAssembly and, where they are installed, in tfjs-node and in PyTorch.
 * Arms take turns, and must agree on the first batch's loss.
 *
 *   npx tsx scripts/bench/neural-step.ts URL [--workload FILE] [--python /usr/bin/python3] [--rounds N]
 */
import { spawn, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { parseArgs } from 'node:util';
import { kind } from '../../dist/models/kinds/seconcdf-mscn.js';
import { mscn } from '../../dist/models/neural/features/mscn.js';
import type { Batch, Learner } from '../../dist/models/neural/network/batch.js';
import { initialWeights, layoutOf } from '../../dist/models/neural/network/layout.js';
import { nativeNetwork, neuralAddon } from '../../dist/models/neural/network/native.js';
import { Sparse } from '../../dist/models/neural/network/sparse.js';
import { tfjsLearner } from '../../dist/models/neural/network/tfjs-learner.js';
import { neuralSettings } from '../../dist/models/neural/settings.js';
import { BatchMaker } from '../../dist/models/neural/training/batches.js';
import type { Prepared } from '../../dist/models/neural/training/train.js';
import { prepare } from '../../dist/models/neural/training/train.js';
import { formatFigure, formatTable, quantile } from '../../dist/support/figures.js';
import { packagePath } from '../../dist/support/package-files.js';
import { Random } from '../../dist/support/random.js';
import { readSchema } from '../../dist/trainer/database/catalog.js';
import { inSnapshot } from '../../dist/trainer/database/connection.js';
import { createDataSource } from '../../dist/trainer/database/data-source.js';
import { discoverJoins } from '../../dist/trainer/joins/discover.js';
import { prepareQueries } from '../../dist/trainer/queries/prepare.js';
import { parseWorkload } from '../../dist/trainer/workload-queries.js';
import { inOpenFolder } from '../../services/support/open-folder.js';

const BATCHES = 20;

interface Arm {
  readonly name: string;
  readonly threads: number;
  readonly firstLoss: number;
  /** The milliseconds of a step. */
  time(): number | Promise<number>;
}

function prepareFrom(url: string, workload?: string): Promise<Prepared> {
  return inSnapshot(url, async (client) => {
    const catalog = await readSchema(client);
    const statements = workload ? await parseWorkload(workload, catalog) : [];
    const schema = await discoverJoins(client, catalog, { statements: statements.flatMap(({ sql }) => sql ?? []) });
    const shared = { client, schema, seed: 1, progress: console.error };
    const queries = () =>
      prepareQueries({ ...shared, workload: statements.flatMap(({ query }) => query ?? []), generate: 200 });
    const context = { ...shared, settings: kind.defaults, data: createDataSource(client, schema, 1), queries };
    return prepare({ backbone: mscn, predictsCdf: false }, context, neuralSettings(kind.defaults));
  });
}

function ownArm(learner: Learner, threads: number, batches: readonly Batch[]): Arm {
  learner.step(batches[0], 0);
  const time = (): number => {
    const started = performance.now();
    for (const batch of batches) learner.step(batch, 1e-4);
    learner.loss();
    return (performance.now() - started) / batches.length;
  };
  return { name: learner.engine, threads, firstLoss: learner.loss(), time };
}

function asJson(_: string, value: unknown): unknown {
  if (!(value instanceof Sparse)) return value;
  const { starts, indexes, values, rows, entries } = value;
  return {
    starts: [...starts.slice(0, rows)],
    indexes: [...indexes.slice(0, entries)],
    values: [...values.slice(0, entries)],
  };
}

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    workload: { type: 'string' },
    python: { type: 'string', default: '/usr/bin/python3' },
    rounds: { type: 'string', default: '9' },
  },
});
const { encoder, trainingSet } = await prepareFrom(positionals[0], flags.workload);
const { architecture } = encoder;
const weights = initialWeights(architecture, new Random(1));
const batches = Array.from({ length: BATCHES }, (_, i) =>
  new BatchMaker(encoder, trainingSet, [1, 1], new Random(i)).next(),
);
const cores = Math.min(4, availableParallelism());
const addon = neuralAddon();
if (!addon) throw new Error('The native kernels could not be built.');

await inOpenFolder(async (folder) => {
  const file = join(folder, 'step.json');
  writeFileSync(
    file,
    JSON.stringify({ architecture, layout: layoutOf(architecture), weights: [...weights], batches }, asJson),
  );
  // PyTorch's own threads and its BLAS's get in each other's way, so each has a turn with all the cores.
  const pools = [
    [1, 1],
    [cores, 1],
    [1, cores],
  ];
  const hasTorch = spawnSync(flags.python, ['-c', 'import torch']).status === 0;
  if (!hasTorch)
    console.error(`PyTorch is NOT MEASURED. ${flags.python} cannot import it; name another with --python.`);
  const torches = (hasTorch ? pools : []).map(([own, blas]) => {
    const env = { ...process.env, OMP_NUM_THREADS: `${own}`, OPENBLAS_NUM_THREADS: `${blas}` };
    return spawn(flags.python, [packagePath('scripts', 'bench', 'neural-step.py'), file], {
      env,
      stdio: ['pipe', 'pipe', 2],
    });
  });
  const arms: Arm[] = [];
  for (const [i, { stdin, stdout }] of torches.entries()) {
    const lines = createInterface({ input: stdout as NodeJS.ReadableStream })[Symbol.asyncIterator]();
    const read = async (): Promise<number> => Number((await lines.next()).value);
    const time = (): Promise<number> => {
      stdin?.write('\n');
      return read();
    };
    const name = ['PyTorch', 'PyTorch (OpenMP)', 'PyTorch (BLAS)'][i];
    arms.push({ name, threads: Math.max(...pools[i]), firstLoss: await read(), time });
  }
  for (const threads of new Set([1, cores])) {
    for (const instructions of addon.instructionSets.keys()) {
      arms.push(ownArm(nativeNetwork(addon, architecture, weights, { threads, instructions }), threads, batches));
    }
  }
  arms.push(ownArm(await tfjsLearner(architecture, weights, 'wasm'), 1, batches));
  await tfjsLearner(architecture, weights, 'tensorflow').then(
    (learner) => arms.push(ownArm(learner, cores, batches)),
    (error: Error) => console.error(`tfjs-node is NOT MEASURED. ${error.message}`),
  );

  const times = arms.map((): number[] => []);
  try {
    const odd = arms.find(({ firstLoss }) => !(Math.abs(firstLoss / arms[0].firstLoss - 1) < 1e-3));
    if (odd) throw new Error(`${odd.name} has a loss of ${odd.firstLoss}, not ${arms[0].firstLoss}.`);
    for (let round = 0; round < Number(flags.rounds); round++) {
      for (const [i, arm] of arms.entries()) times[i].push(await arm.time());
    }
  } finally {
    for (const torch of torches) torch.stdin?.end();
  }
  const medians = times.map((each) => quantile(each, 0.5));
  const fastest = Math.min(...medians);
  const elements = batches[0].sets.reduce((sum, set) => sum + set.elements.rows, 0);
  console.log(`${weights.length} weights; the first batch has ${batches[0].rows} rows and ${elements} elements`);
  const rows = arms.map(({ name, threads }, i) => [
    name,
    `${threads}`,
    ...[medians[i], medians[i] / fastest].map(formatFigure),
  ]);
  console.log(formatTable([['engine', 'threads', 'ms a step', 'over the fastest'], ...rows]));
});
