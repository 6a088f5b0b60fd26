/** Reading and writing small files, with the rights that the process has at the time. */
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { writeFileAtomically } from '../../support/atomic-file.js';
import { RowcastError } from '../../support/errors.js';
import { isRoot } from './accounts.js';

/** A model is the largest file that is read here. */
const MOST_BYTES = 2 ** 30;

interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** Refuses a pipe or a device, which could be read for ever. */
export function withOpenFile<T>(path: string, flags: number, work: (descriptor: number) => T): T {
  const descriptor = fs.openSync(path, flags | fs.constants.O_NONBLOCK);
  try {
    const stats = fs.fstatSync(descriptor);
    if (!stats.isFile() || stats.size > MOST_BYTES) throw new RowcastError(`${path} is no plain file of up to 1 GB.`);
    return work(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

export const readBytes = (path: string): Buffer =>
  withOpenFile(path, fs.constants.O_RDONLY, (descriptor) => fs.readFileSync(descriptor));

export function readIfPresent(path: string, encoding: BufferEncoding = 'utf8'): string | undefined {
  return fs.existsSync(path) ? readBytes(path).toString(encoding) : undefined;
}

/** Makes a new file of that name. Give an `owner` only in a folder that no other account can change. */
export function writeOwned(path: string, content: string | Uint8Array, mode: number, owner?: Owner): void {
  const umask = process.umask(0);
  try {
    writeFileAtomically(path, content, mode);
  } finally {
    process.umask(umask);
  }
  if (owner && isRoot()) fs.lchownSync(path, owner.uid, owner.gid);
}

/**
 * Changes an open file's text. It stays the same file, so it keeps its owner, ACL, security label and links. Room is
 * claimed first, as blank lines, so that a full disk cannot leave a part of the text.
 */
export function rewrite(descriptor: number, before: Buffer, after: Buffer): void {
  const padded = Buffer.concat([after, Buffer.alloc(Math.max(0, before.length - after.length), '\n')]);
  const writeAt = (position: number, bytes: Buffer): void => {
    if (fs.writeSync(descriptor, bytes, 0, bytes.length, position) < bytes.length) throw new Error('the disk is full');
  };
  try {
    writeAt(before.length, Buffer.alloc(padded.length - before.length, '\n'));
  } catch (error) {
    fs.ftruncateSync(descriptor, before.length);
    throw error;
  }
  writeAt(0, padded);
  fs.ftruncateSync(descriptor, after.length);
  fs.fsyncSync(descriptor);
}

/** Leaves a folder that exists as it is. New parents are open to all, since the server must pass through them. */
export function makeFolder(path: string, mode: number, owner?: Owner): void {
  if (fs.existsSync(path)) return;
  makeFolder(dirname(path), 0o755);
  // Not recursive: that would accept a link which another account has just made under this name.
  fs.mkdirSync(path, 0o700);
  fs.chmodSync(path, mode);
  if (owner && isRoot()) fs.lchownSync(path, owner.uid, owner.gid);
}
