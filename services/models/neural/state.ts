/** A neural model as the model file keeps it. */

import type { Schema } from '../../query/schema.js';
import { RowcastError } from '../../support/errors.js';
import type { Settings, StoredState } from '../estimator.js';
import { Packer, Unpacker } from '../packing.js';
import type { Method } from './encoder.js';
import { Encoder } from './encoder.js';
import type { SampleParts } from './features/sample.js';
import type { Vocabulary } from './features/space.js';
import { Space } from './features/space.js';
import { layoutOf } from './network/layout.js';
import { neuralSettings } from './settings.js';

/** Raise it with any change to the features or the layout of the weights. */
const FORMAT = 1;

interface Details {
  readonly format: number;
  /** With the ω that were chosen. */
  readonly settings: Settings;
}

export function storeModel({ space, settings }: Encoder, weights: Float32Array): StoredState {
  const packer = new Packer();
  packer.json(space.vocabulary);
  for (const { data, shares, ...segments } of space.samples.map(({ parts }) => parts)) {
    packer.table(data);
    packer.json({ segments, points: [...shares].map(([name, { point }]) => [name, point]) });
    for (const { cells } of shares.values()) packer.numbers(cells);
  }
  // The number of threads changes no result, so it does not change the state either.
  const details: Details = { format: FORMAT, settings: { ...settings, threads: 0 } };
  return { details, tensors: { weights, samples: packer.finish() } };
}

export function restoreModel(
  method: Method,
  { details, tensors }: StoredState,
  schema: Schema,
): { encoder: Encoder; weights: Float32Array } {
  const { format, settings } = details as Details;
  if (format > FORMAT) {
    throw new RowcastError(
      `The network is in format ${format}, and this Rowcast reads up to ${FORMAT}. Upgrade Rowcast.`,
    );
  }
  const unpacker = new Unpacker(tensors.samples);
  const vocabulary = unpacker.json<Vocabulary>();
  const parts = schema.tables.map((table): SampleParts => {
    const data = unpacker.table(table);
    const { segments, points } = unpacker.json<{ segments: SampleParts; points: [string, number][] }>();
    const shares = new Map(points.map(([name, point]) => [name, { point, cells: unpacker.floats() }]));
    return { ...segments, data, shares };
  });
  const encoder = new Encoder(method, new Space(schema, vocabulary, parts), neuralSettings(settings));
  const { weights } = tensors;
  if (
    !(weights instanceof Float32Array) ||
    weights.length !== layoutOf(encoder.architecture).rows * encoder.settings.width
  ) {
    throw new RowcastError("The model's weights do not fit its network. Train it again.");
  }
  return { encoder, weights };
}
