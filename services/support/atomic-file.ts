import { randomBytes } from 'node:crypto';
import {
  accessSync,
  closeSync,
  constants,
  fsyncSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { messageOf, RowcastError } from './errors.js';

/** Replaces `path` whole or not at all: an interrupt or a full disk leaves the earlier file as it was. */
export function writeFileAtomically(path: string, content: string | Uint8Array, mode = 0o666): void {
  const partial = join(dirname(path), `.${basename(path)}.${randomBytes(4).toString('hex')}.partial`);
  try {
    const descriptor = openSync(partial, 'wx', mode);
    try {
      writeFileSync(descriptor, content);
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
    renameSync(partial, path);
  } catch (error) {
    rmSync(partial, { force: true });
    throw new RowcastError(
      `Cannot write ${path}: ${messageOf(error)}. Any earlier file is unchanged. Check the folder and its free space.`,
    );
  }
}

/** Finds out before long work, not after it, that its result cannot be saved. */
export function checkWritable(out: string): void {
  try {
    accessSync(dirname(out), constants.W_OK);
    if (statSync(out, { throwIfNoEntry: false })?.isDirectory()) throw new Error('it is a folder');
  } catch (error) {
    throw new RowcastError(`Cannot write ${out}: ${messageOf(error)}. Name a file in a folder that you may write to.`);
  }
}
