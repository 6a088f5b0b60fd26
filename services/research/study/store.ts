/** The study's folder. Every file is written whole, so a stopped study loses only the model in training. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { makeFolder } from '../../harness/scenario-folder.js';
import { writeFileAtomically } from '../../support/atomic-file.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Evaluation } from '../accuracy/evaluation.js';
import { EVALUATION_VERSION } from '../accuracy/evaluation.js';
import { PLAIN } from './arms.js';
import { STUDY_FORMAT, STUDY_VERSION } from './summary.js';

function readStored<T extends { version: number }>(path: string, newest: number): T | undefined {
  if (!existsSync(path)) return undefined;
  let stored: T;
  try {
    stored = JSON.parse(readFileSync(path, 'utf8'));
    if (typeof stored.version !== 'number') throw new Error('it has no version');
  } catch (error) {
    throw new RowcastError(`Cannot read ${path}: ${messageOf(error)}. Delete it, and that part is done again.`);
  }
  if (stored.version > newest)
    throw new RowcastError(`${path} is too new: its version is ${stored.version}. Upgrade Rowcast.`);
  return stored;
}

/** Notes what the folder's scenarios are made from, and refuses to mix them with others. */
export function claimFolder(folder: string, design: Readonly<Record<string, unknown>>): void {
  makeFolder(folder);
  const path = join(folder, 'design.json');
  const text = JSON.stringify({ format: STUDY_FORMAT, version: STUDY_VERSION, ...design }, null, 2);
  const stored = readStored(path, STUDY_VERSION);
  if (!stored) writeFileAtomically(path, text);
  else if (!isDeepStrictEqual(stored, JSON.parse(text))) {
    throw new RowcastError(
      `${folder} holds a study of other data or with other options (see ${path}). Use another --out.`,
    );
  }
}

export function readEvaluation(folder: string): Evaluation | undefined {
  const stored = readStored<Evaluation>(join(folder, 'evaluation.json'), EVALUATION_VERSION);
  // Older studies gave these models a name that they did not deserve.
  const renamed = (name: string): string => name.replace(/, as published$/, PLAIN);
  return stored && { ...stored, models: stored.models.map((model) => ({ ...model, name: renamed(model.name) })) };
}

export function writeEvaluation(folder: string, evaluation: Evaluation): void {
  writeFileAtomically(join(folder, 'evaluation.json'), JSON.stringify(evaluation));
}
