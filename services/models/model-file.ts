/** A model file is a safetensors file; docs/reference/model-file.md gives the layout. */
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import type { Schema } from '../query/schema.js';
import { writeFileAtomically } from '../support/atomic-file.js';
import { messageOf, RowcastError } from '../support/errors.js';
import type { Settings, StoredState, Tensor } from './estimator.js';

export const MODEL_FORMAT_VERSION = 1;
const MAX_MODEL_BYTES = 2 ** 30;
const BLANK_CHECKSUM = '0'.repeat(64);
const CHECKSUM_FIELD = '"sha256":"';

const DTYPES = {
  F64: Float64Array,
  F32: Float32Array,
  I32: Int32Array,
  U32: Uint32Array,
  U16: Uint16Array,
  U8: Uint8Array,
} as const;
type Dtype = keyof typeof DTYPES;

export interface ModelContent {
  readonly kind: string;
  /** ISO 8601. */
  readonly trainedAt: string;
  readonly seed: number;
  readonly settings: Settings;
  readonly schema: Schema;
  readonly state: StoredState;
  /** The trainer's record of its options, which a refresh repeats. JSON. */
  readonly recipe?: unknown;
}

export interface ModelFile extends ModelContent {
  readonly checksum: string;
  readonly bytes: number;
}

interface TensorEntry {
  readonly dtype: Dtype;
  readonly shape: readonly number[];
  readonly data_offsets: readonly [number, number];
}

/** Of the whole file, header included, with the checksum's own digits read as zeros. */
function checksumOf(file: Buffer): { at: number; digest: string } {
  const at = file.indexOf(CHECKSUM_FIELD) + CHECKSUM_FIELD.length;
  const hash = createHash('sha256').update(file.subarray(0, at)).update(BLANK_CHECKSUM);
  return { at, digest: hash.update(file.subarray(at + BLANK_CHECKSUM.length)).digest('hex') };
}

export function encodeModel({ kind, trainedAt, seed, settings, schema, state, recipe }: ModelContent): Buffer {
  // Widest elements first keeps every tensor aligned without gaps, which safetensors forbids.
  const tensors = Object.entries(state.tensors).sort(([, a], [, b]) => b.BYTES_PER_ELEMENT - a.BYTES_PER_ELEMENT);
  const metadata = {
    format: 'rowcast',
    version: String(MODEL_FORMAT_VERSION),
    sha256: BLANK_CHECKSUM,
    kind,
    trainedAt,
    seed: String(seed),
    settings: JSON.stringify(settings),
    schema: JSON.stringify(schema),
    details: JSON.stringify(state.details ?? null),
    recipe: JSON.stringify(recipe),
  };
  // Joined by hand, since an object would put a name such as "0" ahead of the metadata.
  const fields = [`"__metadata__":${JSON.stringify(metadata)}`];
  let offset = 0;
  for (const [name, tensor] of tensors) {
    const dtype = (Object.keys(DTYPES) as Dtype[]).find((candidate) => tensor instanceof DTYPES[candidate]) as Dtype;
    const entry: TensorEntry = { dtype, shape: [tensor.length], data_offsets: [offset, offset + tensor.byteLength] };
    fields.push(`${JSON.stringify(name)}:${JSON.stringify(entry)}`);
    offset += tensor.byteLength;
  }
  const json = Buffer.from(`{${fields}}`);
  const head = Buffer.alloc(8 + Math.ceil(json.length / 8) * 8, ' ');
  head.writeBigUInt64LE(BigInt(head.length - 8));
  json.copy(head, 8);
  const bodies = tensors.map(([, tensor]) => new Uint8Array(tensor.buffer, tensor.byteOffset, tensor.byteLength));
  const file = Buffer.concat([head, ...bodies]);
  const { at, digest } = checksumOf(file);
  file.write(digest, at);
  return file;
}

function damaged(name: string, cause: string): RowcastError {
  return new RowcastError(`${name} is damaged: ${cause}. Restore it from a copy, or run rowcast train again.`);
}

export function decodeModel(file: Buffer, name: string): ModelFile {
  if (!file.subarray(8, 200).includes('"format":"rowcast"')) {
    throw new RowcastError(
      `${name} is not a Rowcast model file, or its start is damaged. Make one with rowcast train.`,
    );
  }
  const dataStart = 8 + Number(file.readBigUInt64LE());
  if (dataStart > file.length) throw damaged(name, 'it is cut short');
  let header: { __metadata__: Record<string, string> };
  try {
    header = JSON.parse(file.toString('utf8', 8, dataStart));
  } catch {
    throw damaged(name, 'its header cannot be read');
  }
  const { __metadata__: meta = {}, ...entries } = header;
  if (Number(meta.version) > MODEL_FORMAT_VERSION) {
    throw new RowcastError(
      `${name} is too new: it has format version ${meta.version}, and this Rowcast reads up to ` +
        `${MODEL_FORMAT_VERSION}. Upgrade Rowcast, or train again with this version.`,
    );
  }
  if (checksumOf(file).digest !== meta.sha256) throw damaged(name, 'its checksum does not match');

  const tensors: Record<string, Tensor> = {};
  for (const [tensorName, { dtype, data_offsets }] of Object.entries<TensorEntry>(entries)) {
    const bytes = new Uint8Array(file.subarray(dataStart + data_offsets[0], dataStart + data_offsets[1]));
    tensors[tensorName] = new DTYPES[dtype](bytes.buffer);
  }
  return {
    kind: meta.kind,
    trainedAt: meta.trainedAt,
    seed: Number(meta.seed),
    settings: JSON.parse(meta.settings),
    schema: JSON.parse(meta.schema),
    state: { details: JSON.parse(meta.details), tensors },
    ...(meta.recipe !== undefined && { recipe: JSON.parse(meta.recipe) }),
    checksum: meta.sha256,
    bytes: file.length,
  };
}

/** Only the owner may read it, since it holds sampled values. */
export function writeModelFile(path: string, file: Buffer): void {
  writeFileAtomically(path, file, 0o600);
}

export async function readModelFile(path: string): Promise<ModelFile> {
  let file: Buffer;
  try {
    const handle = await open(path);
    try {
      if ((await handle.stat()).size > MAX_MODEL_BYTES) throw new Error('it is larger than the limit of 1 GB');
      file = await handle.readFile();
    } finally {
      await handle.close();
    }
  } catch (error) {
    throw new RowcastError(
      `Cannot read the model file ${path}: ${messageOf(error)}. Check the path and its owner, or make one with rowcast train.`,
    );
  }
  return decodeModel(file, path);
}
