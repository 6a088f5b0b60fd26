/** The package write-file-atomic does not notice a short write, so on a full disk it would replace a file with a part. */
import { randomBytes } from 'node:crypto';
import { accessSync, constants, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { rename, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { messageOf, RowcastError } from './errors.js';

function partialBeside(path: string): string {
  return join(dirname(path), `.${basename(path)}.${randomBytes(4).toString('hex')}.partial`);
}

function abandon(path: string, partial: string, error: unknown): never {
  rmSync(partial, { force: true });
  throw new RowcastError(
    `Cannot write ${path}: ${messageOf(error)}. Any earlier file is unchanged. Check the folder and its free space.`,
  );
}

/** Replaces `path` whole or not at all: an interrupt or a full disk leaves the earlier file as it was. */
export function writeFileAtomically(path: string, content: string | Uint8Array, mode = 0o666): void {
  const partial = partialBeside(path);
  try {
    writeFileSync(partial, content, { flag: 'wx', mode, flush: true });
    renameSync(partial, path);
  } catch (error) {
    abandon(path, partial, error);
  }
}

/** The same, for a process that must go on answering while the disk works. */
export async function writeFileAtomicallyAsync(path: string, content: Uint8Array, mode = 0o666): Promise<void> {
  const partial = partialBeside(path);
  try {
    await writeFile(partial, content, { flag: 'wx', mode, flush: true });
    await rename(partial, path);
  } catch (error) {
    abandon(path, partial, error);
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
