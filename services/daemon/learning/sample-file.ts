/** The workload's sample on disk, beside its model. It holds constants, so only its owner may read it. */
import { readFileSync } from 'node:fs';
import { writeFileAtomicallyAsync } from '../../support/atomic-file.js';
import type { SampledQuery } from './sample.js';

const FORMAT = 'rowcast-sample';
const VERSION = 1;

export interface StoredSample {
  /** The number of the last query that a training has had. */
  readonly trainedUpTo: number;
  /** The checksums of the models before and after that training. */
  readonly models: readonly string[];
  readonly queries: readonly SampledQuery[];
}

export const sampleFileOf = (modelFile: string): string => `${modelFile}.sample`;

/** Throws if the file is damaged or too new. The message never quotes it. */
export function readSampleFile(path: string): StoredSample {
  const text = readFileSync(path, 'utf8');
  let stored: (StoredSample & { format?: string; version?: number }) | undefined;
  try {
    stored = JSON.parse(text);
  } catch {
    // Reported below.
  }
  const isQuery = (each?: SampledQuery): boolean => Array.isArray(each?.query?.tables) && Number.isFinite(each.stake);
  if (stored?.format === FORMAT && stored.version === VERSION && stored.models && stored.queries?.every(isQuery)) {
    return stored;
  }
  throw new Error('it is damaged, or from a newer Rowcast');
}

export function writeSampleFile(path: string, sample: StoredSample): Promise<void> {
  return writeFileAtomicallyAsync(
    path,
    Buffer.from(JSON.stringify({ format: FORMAT, version: VERSION, ...sample })),
    0o600,
  );
}
