/**
 * Carries an MSCN's weights into a new feature space. Training numbers tables, columns and joins anew each time, so
 * input features are matched by name. A new one starts at zero, which leaves the network's answers as they were.
 */
import type { Encoder } from '../encoder.js';
import { featuresPerColumn } from '../features/range-features.js';
import { TABLE_FEATURES } from '../features/space.js';
import { layoutOf } from '../network/layout.js';

/** For each of the three sets, in the order of its features. */
function featureNames({ space, settings, architecture }: Encoder): string[][] {
  const { vocabulary, samples } = space;
  const tableName = (table: number): string => JSON.stringify([samples[table].table.schema, samples[table].table.name]);
  const numbered = (name: string, length: number): string[] => Array.from({ length }, (_, i) => `${name} ${i}`);
  const tables = vocabulary.tables.flatMap((table) => [
    ...numbered(tableName(table), TABLE_FEATURES),
    ...samples[table].parts.fanouts.map(
      ({ links }) =>
        `${tableName(table)} ${links.map(({ partner, columns }) => `${tableName(partner)} ${columns}`).sort()}`,
    ),
  ]);
  const perColumn = settings.encoding === 'operator' ? 1 : featuresPerColumn(settings.encoding);
  const filters = vocabulary.columns.flatMap(({ table, column }) =>
    numbered(`${tableName(table)} ${column}`, perColumn),
  );
  const joins = vocabulary.domains.flat().map(({ table, column }) => `${tableName(table)} ${column}`);
  // What follows those in a set, such as a bitmap, keeps its order.
  return [tables, filters, joins].map((names, set) => [
    ...names,
    ...numbered('', architecture.features[set] - names.length),
  ]);
}

/** Both encoders must have the same settings. */
export function carryWeights(from: Encoder, weights: Float32Array, to: Encoder): Float32Array {
  const { width } = to.architecture;
  const [before, after] = [layoutOf(from.architecture), layoutOf(to.architecture)];
  const [oldNames, newNames] = [featureNames(from), featureNames(to)];
  const carried = new Float32Array(after.rows * width);
  const copy = (source: number, target: number, rows: number): void =>
    carried.set(weights.subarray(source * width, (source + rows) * width), target * width);
  for (const [set, { first }] of after.sets.entries()) {
    const old = before.sets[set].first;
    const rowOf = new Map(oldNames[set].map((name, i) => [name, old.at + i]));
    for (const [i, name] of newNames[set].entries()) {
      const row = rowOf.get(name);
      if (row !== undefined) copy(row, first.at + i, 1);
    }
    // All else, up to the next set's inputs or the network's end, has the same shape in both.
    const [source, end] = [old.at + old.inputs, before.sets[set + 1]?.first.at ?? before.rows];
    copy(source, first.at + first.inputs, end - source);
  }
  return carried;
}
