/** The options that a model was trained with, as its file keeps them for a refresh. */
import { statSync } from 'node:fs';
import type { ModelFile } from '../models/model-file.js';
import { readModelFile } from '../models/model-file.js';
import { RowcastError } from '../support/errors.js';
import type { StoredChoice } from './database/choice.js';
import { choiceOfExactly } from './database/choice.js';

const RECIPE_VERSION = 1;

export interface Recipe {
  readonly choice: StoredChoice;
  readonly joins?: readonly string[];
  readonly excludeJoins?: readonly string[];
  readonly inferJoins?: boolean;
  /** An absolute path. */
  readonly workload?: string;
  readonly generate?: number;
  readonly readMegabytes?: number;
  /** The OIDs of the chosen tables that could not be used, lest they count as new at every refresh. */
  readonly leftOut?: readonly number[];
  /** By OID, a hash of each table's statistics. */
  readonly statistics?: Readonly<Record<number, string>>;
}

export function storeRecipe(recipe: Recipe): unknown {
  return { version: RECIPE_VERSION, ...recipe };
}

export function recipeOf(model: ModelFile, path: string): Recipe {
  if (model.recipe === undefined) return { choice: choiceOfExactly(model.schema) };
  const { version, ...recipe } = model.recipe as Recipe & { version: number };
  if (version <= RECIPE_VERSION) return recipe;
  throw new RowcastError(`${path} is too new to refresh with this Rowcast. Upgrade Rowcast, or train it again.`);
}

/** Undefined if there is no file. A damaged one is an error, since its exclusions cannot be known. */
export async function readModelIfAny(path: string): Promise<ModelFile | undefined> {
  return statSync(path, { throwIfNoEntry: false }) && readModelFile(path);
}
