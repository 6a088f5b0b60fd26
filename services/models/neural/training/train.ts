/** Trains any neural kind. */
import type { Example } from '../../../query/block.js';
import { RowcastError } from '../../../support/errors.js';
import { Random } from '../../../support/random.js';
import type { StoredState, TrainingContext, TrainingQueries } from '../../estimator.js';
import type { Method } from '../encoder.js';
import { Encoder } from '../encoder.js';
import { Space } from '../features/space.js';
import type { NeuralSettings } from '../settings.js';
import { neuralSettings } from '../settings.js';
import { restoreModel, storeModel } from '../state.js';
import type { TrainingSet } from './batches.js';
import { hasTwoSides } from './batches.js';
import { carryWeights } from './carry-weights.js';
import { drawSamples } from './draw-samples.js';
import { chooseEngine } from './engine.js';
import type { EncodedExample } from './examples.js';
import { ExampleEncoder } from './examples.js';
import { fitWeights } from './fit.js';
import { chooseOmegas } from './omega.js';
import { uniformQueries } from './uniform-queries.js';
import { buildVocabulary, shapesOf } from './vocabulary.js';

const FEWEST_STEPS = 300;
/** Trained weights need only this share of the steps. */
const SHARE_OF_STEPS_WHEN_TRAINED = 0.4;
const MOST_UNLABELLED = 20_000;

export interface Prepared {
  readonly encoder: Encoder;
  readonly trainingSet: TrainingSet;
  readonly validation: readonly EncodedExample[];
}

/** Shifted training queries, encoded once. Each has a lower bound, or its corner sum would be its direct answer. */
function poolOfShifted(reader: ExampleEncoder, queries: TrainingQueries, seed: number): TrainingSet['unlabelled'] {
  const source = new Random(seed, 'neural unlabelled');
  const length = Math.min(MOST_UNLABELLED, 2 * queries.train.length);
  const drawn = Array.from({ length }, () => reader.encodeQuery(queries.unlabelled(source)) ?? []);
  const pool = drawn.flat().filter(hasTwoSides);
  return (random) => (pool.length > 0 ? random.pick(pool) : undefined);
}

function freshUniform(reader: ExampleEncoder, space: Space, templates: readonly Example[]): TrainingSet['unlabelled'] {
  const draw = uniformQueries(
    templates.map(({ block }) => block),
    (table, column) => space.samples[table].columns.get(column),
  );
  return (random) => reader.encodeQuery(draw(random));
}

/** Everything that comes before the first step. */
export async function prepare(method: Method, context: TrainingContext, settings: NeuralSettings): Promise<Prepared> {
  const { schema, seed, progress } = context;
  const queries = await context.queries();
  const isUsable = ({ block }: Example): boolean => !method.backbone.singleTable || block.tables.length === 1;
  const blocks = [...queries.train, ...queries.validation].filter(isUsable).map(({ block }) => block);
  const shapes = method.backbone.singleTable ? [] : shapesOf(schema, blocks);
  progress(`Counting ${shapes.length} join shapes and sampling ${schema.tables.length} tables`);
  const vocabulary = await buildVocabulary(schema, blocks, shapes, (block) => queries.count(block));
  const space = new Space(schema, vocabulary, await drawSamples(context, settings, vocabulary, shapes));
  const encoder = new Encoder(method, space, settings);
  const reader = new ExampleEncoder(encoder);
  const labelled = (settings.subplans ? queries.train : (queries.whole ?? queries.train)).filter(isUsable);
  const examples = reader.encodeExamples(labelled);
  let unlabelled: TrainingSet['unlabelled'] = () => undefined;
  if (settings.consistencyLoss) {
    unlabelled =
      settings.cdfQueries === 'fresh' ? freshUniform(reader, space, labelled) : poolOfShifted(reader, queries, seed);
  }
  return { encoder, trainingSet: { examples, unlabelled }, validation: reader.encodeExamples(queries.validation) };
}

export async function trainNetwork(method: Method, context: TrainingContext): Promise<StoredState> {
  const { seed, startFrom, progress } = context;
  const earlier = startFrom && restoreModel(method, startFrom.state, startFrom.schema);
  const { omega1, omega2 } = earlier?.encoder.settings ?? neuralSettings(context.settings);
  const settings = neuralSettings({ ...context.settings, omega1, omega2 });
  const engine = await chooseEngine(settings);
  const { encoder, trainingSet, validation } = await prepare(method, context, settings);
  const { examples } = trainingSet;
  if (examples.length === 0) {
    throw new RowcastError(
      'No training query has filters that this kind can encode. Let queries be generated, or choose --kind synopsis.',
    );
  }
  const epochSteps = Math.ceil((settings.epochs * examples.length) / settings.batch);
  const fullSteps = Math.min(settings.maxSteps, Math.max(FEWEST_STEPS, epochSteps));
  const steps = Math.ceil(fullSteps * (earlier ? SHARE_OF_STEPS_WHEN_TRAINED : 1));
  progress(
    `Training on ${examples.length} ${settings.subplans ? 'sub-plans' : 'queries'} for ${steps} steps with ${engine.name}`,
  );
  const start = earlier && carryWeights(earlier.encoder, earlier.weights, encoder);
  const run = { engine, trainingSet, steps, seed, start, progress };
  const omegas = method.predictsCdf ? ([1, 0] as const) : await chooseOmegas(encoder, run, validation);
  if (settings.cdfLoss || settings.consistencyLoss) progress(`Training with ω1 = ${omegas[0]} and ω2 = ${omegas[1]}`);
  const weights = await fitWeights(encoder, { ...run, omegas });
  const chosen = { ...settings, omega1: String(omegas[0]), omega2: String(omegas[1]) };
  return storeModel(new Encoder(method, encoder.space, chosen), weights);
}
