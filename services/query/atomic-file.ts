import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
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
