/** Trains any neural kind. */
import type { Example } from '../../../query/block.js';
import { RowcastError } from '../../../support/errors.js';
import { Random } from '../../../support/random.js';
import type { StoredState, TrainingContext, TrainingQueries } from '../../estimator.js';
import type { Question } from '../answerer.js';
import type { Recipe } from '../encoder.js';
import { Encoder } from '../encoder.js';
import { Space } from '../features/space.js';
import type { NeuralSettings } from '../settings.js';
import { neuralSettings } from '../settings.js';
import { storeModel } from '../state.js';
import type { Curriculum } from './batches.js';
import { hasTwoSides } from './batches.js';
import { drawSamples } from './draw-samples.js';
import { chooseEngine } from './engine.js';
import type { Lesson } from './examples.js';
import { ExampleReader } from './examples.js';
import { fitWeights } from './fit.js';
import { chooseOmegas } from './omega.js';
import { buildVocabulary, shapesOf } from './vocabulary.js';

const FEWEST_STEPS = 300;
const MOST_UNLABELLED = 20_000;

export interface Prepared {
  readonly encoder: Encoder;
  readonly curriculum: Curriculum;
  readonly validation: readonly Lesson[];
}

function drawUnlabelled(reader: ExampleReader, queries: TrainingQueries, count: number, random: Random): Question[] {
  const drawn = Array.from({ length: count }, () => reader.question(queries.unlabelled(random)) ?? []);
  return drawn.flat().filter(hasTwoSides);
}

/** Everything that comes before the first step. */
export async function prepare(recipe: Recipe, context: TrainingContext, settings: NeuralSettings): Promise<Prepared> {
  const { schema, seed, progress } = context;
  const queries = await context.queries();
  const isUsable = ({ block }: Example): boolean => !recipe.backbone.singleTable || block.tables.length === 1;
  const blocks = [...queries.train, ...queries.validation].filter(isUsable).map(({ block }) => block);
  const shapes = recipe.backbone.singleTable ? [] : shapesOf(schema, blocks);
  progress(`Counting ${shapes.length} join shapes and sampling ${schema.tables.length} tables`);
  const vocabulary = await buildVocabulary(schema, blocks, shapes, (block) => queries.count(block));
  const space = new Space(schema, vocabulary, await drawSamples(context, settings, vocabulary, shapes));
  const encoder = new Encoder(recipe, space, settings);
  const reader = new ExampleReader(encoder);
  const lessons = reader.lessons(queries.train);
  const wanted = settings.consistencyLoss ? Math.min(MOST_UNLABELLED, 2 * queries.train.length) : 0;
  const unlabelled = drawUnlabelled(reader, queries, wanted, new Random(seed, 'neural unlabelled'));
  return { encoder, curriculum: { lessons, unlabelled }, validation: reader.lessons(queries.validation) };
}

export async function trainNetwork(recipe: Recipe, context: TrainingContext): Promise<StoredState> {
  const { seed, progress } = context;
  const settings = neuralSettings(context.settings);
  const engine = await chooseEngine(settings);
  const { encoder, curriculum, validation } = await prepare(recipe, context, settings);
  const { lessons } = curriculum;
  if (lessons.length === 0) {
    throw new RowcastError(
      'No training query has filters that this kind can encode. Let queries be generated, or choose --kind synopsis.',
    );
  }
  const epochSteps = Math.ceil((settings.epochs * lessons.length) / settings.batch);
  const steps = Math.min(settings.maxSteps, Math.max(FEWEST_STEPS, epochSteps));
  progress(`Training on ${lessons.length} sub-plans for ${steps} steps with ${engine.name}`);
  const run = { engine, curriculum, steps, seed, progress };
  const omegas = recipe.predictsCdf ? ([1, 0] as const) : await chooseOmegas(encoder, run, validation);
  if (settings.cdfLoss || settings.consistencyLoss) progress(`Training with ω1 = ${omegas[0]} and ω2 = ${omegas[1]}`);
  const weights = await fitWeights(encoder, { ...run, omegas });
  const chosen = { ...settings, omega1: String(omegas[0]), omega2: String(omegas[1]) };
  return storeModel(new Encoder(recipe, encoder.space, chosen), weights);
}
