/** Which of a data folder's statements train the models, and which are replayed. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readWorkload } from '../../query/workload/read.js';
import { RowcastError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import { findDataFile } from '../data-folder.js';

const MOST_TEST = 50;
const MOST_TRAINING = 5000;

export interface DemoQueries {
  readonly train?: string;
  readonly test: string;
  /** More statements to replay, with totals of their own. */
  readonly ordinary?: string;
}

export function writeStatements(path: string, statements: readonly string[]): string {
  // A semicolon on the line of a closing comment would be part of it.
  writeFileSync(path, statements.map((sql) => `${sql}${sql.includes('--') ? '\n' : ''};\n`).join(''));
  return path;
}

/** A folder without test.sql may have queries.sql, which is split into files in `scratch`. */
export async function queriesOf(folder: string, scratch: string, seed: number): Promise<DemoQueries> {
  const [train, test, all] = ['train.sql', 'test.sql', 'queries.sql'].map((name) => findDataFile(folder, name));
  if (test) return { train, test };
  if (!all)
    throw new RowcastError(`${folder} has no statements to replay. Add test.sql, or a queries.sql to be split.`);
  const distinct = new Set((await readWorkload(all)).statements.map(({ sql }) => sql));
  const statements = new Random(seed, 'split').shuffled([...distinct]);
  const tested = statements.splice(0, Math.min(MOST_TEST, Math.ceil(statements.length / 5)));
  if (tested.length === 0) throw new RowcastError(`${all} holds no statement to replay.`);
  return {
    train: train ?? writeStatements(join(scratch, 'train.sql'), statements.slice(0, MOST_TRAINING)),
    test: writeStatements(join(scratch, 'test.sql'), tested),
  };
}
