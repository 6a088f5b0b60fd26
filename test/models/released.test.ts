import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { estimate, KIND_NAMES, loadModel } from '../../services/index.js';
import { MODEL_FORMAT_VERSION } from '../../services/models/model-file.js';
import { packagePath } from '../../services/support/package-files.js';

const RELEASED = packagePath('test', 'models', 'released');
const files = readdirSync(RELEASED).flatMap((version) =>
  Object.entries(JSON.parse(readFileSync(join(RELEASED, version, 'estimates.json'), 'utf8'))).map(
    ([kind, estimates]) => ({ version, kind, estimates }),
  ),
);

test('every kind has a file in the current format (scripts/release-models.ts makes the missing ones)', () => {
  const current = files.filter(({ version }) => version === `v${MODEL_FORMAT_VERSION}`);
  expect(current.map(({ kind }) => kind).sort()).toEqual([...KIND_NAMES].sort());
});

test.each(files)('a $kind file of format $version still gives its estimates', async ({ version, kind, estimates }) => {
  const model = await loadModel(join(RELEASED, version, `${kind}.safetensors`));
  for (const [sql, rows] of Object.entries(estimates)) {
    // Instruction sets round differently.
    expect(Math.abs((await estimate(model, sql)) - rows), sql).toBeLessThanOrEqual(1 + rows / 1000);
  }
});
