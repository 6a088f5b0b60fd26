/**
 * The files whose paths the server reports: its configuration and its installation. The server's account can make the
 * server report any path, and can plant links in its own folders, so root uses that account's rights wherever they do.
 */
import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { messageOf, RowcastError } from '../../support/errors.js';
import { asAccount, isRoot } from './accounts.js';
import { readBytes, readIfPresent, rewrite, withOpenFile } from './files.js';
import { tracePath, withRightsOver } from './path-owners.js';
import type { Server } from './server.js';

const { O_NOFOLLOW, O_WRONLY } = fs.constants;

/** The only files that root edits where the server's account may not. */
const CONFIGURATION_NAME = /^(postgresql(\.base)?|pg_hba)\.conf$/;

export const readServerFile = (server: Server, path: string): string | undefined =>
  asAccount(server.account, () => readIfPresent(path));

export const readServerBytes = (server: Server, path: string): Buffer =>
  asAccount(server.account, () => readBytes(path));

/** For `work` that creates, replaces or removes `path`, which must end in a name of Rowcast's choosing. */
export function changeServerFolder(server: Server, path: string, work: () => void): void {
  try {
    asAccount(server.account, work);
  } catch (error) {
    if (!isRoot()) throw error;
    withRightsOver(dirname(path), work);
  }
}

/** A DBA may keep the configuration from the server's account. What was opened is checked, since the path can change. */
function openAsRoot(path: string, work: (descriptor: number) => void): void {
  const { real, hasWeakLink } = tracePath(path);
  if (hasWeakLink || !CONFIGURATION_NAME.test(basename(path))) {
    throw new Error("the server's account may not write it, and may have chosen where it leads");
  }
  withOpenFile(real, O_WRONLY | O_NOFOLLOW, (descriptor) => {
    const isSameFile = fs.readlinkSync(`/proc/self/fd/${descriptor}`) === real && fs.fstatSync(descriptor).nlink === 1;
    if (!isSameFile) throw new Error("the server's account may not write it, and it has another name");
    work(descriptor);
  });
}

/** `byHand` says what the DBA can do instead. */
function openForEditing(server: Server, path: string, byHand: string, work: (descriptor: number) => void): void {
  try {
    try {
      asAccount(server.account, () => withOpenFile(path, O_WRONLY, work));
    } catch (error) {
      if (!isRoot() || (error as NodeJS.ErrnoException).code !== 'EACCES') throw error;
      openAsRoot(path, work);
    }
  } catch (error) {
    throw new RowcastError(`Cannot edit ${path}: ${messageOf(error).replace(/\.$/, '')}. ${byHand}`);
  }
}

const asBytes = (line: string): string => Buffer.from(line).toString('latin1');

/** Read as Latin-1, the bytes stay as they are in any encoding. */
const linesOf = (server: Server, path: string): string[] =>
  readServerBytes(server, path).toString('latin1').split('\n');

const isLine = (text: string, line: string): boolean => text.replace(/\r$/, '') === asBytes(line);

/** Its index, or -1. */
export const findLine = (server: Server, path: string, line: string): number =>
  fs.existsSync(path) ? linesOf(server, path).findIndex((text) => isLine(text, line)) : -1;

function editLines(server: Server, path: string, byHand: string, edit: (lines: string[]) => string[]): void {
  const lines = linesOf(server, path);
  const [before, after] = [lines, edit(lines)].map((each) => Buffer.from(each.join('\n'), 'latin1'));
  if (!after.equals(before)) openForEditing(server, path, byHand, (descriptor) => rewrite(descriptor, before, after));
}

const toPutFirst = (line: string): string => `Make this its first line yourself, and run this again:\n${line}`;

/** Fails as `putLineFirst` would, and changes nothing. */
export function checkEditable(server: Server, path: string, line: string): void {
  if (findLine(server, path, line) !== 0) openForEditing(server, path, toPutFirst(line), () => {});
}

export function putLineFirst(server: Server, path: string, line: string): void {
  if (findLine(server, path, line) === 0) return;
  editLines(server, path, toPutFirst(line), (lines) => [asBytes(line), ...lines.filter((text) => !isLine(text, line))]);
}

export function removeLine(server: Server, path: string, line: string): void {
  const byHand = `Remove this line yourself: ${line}`;
  editLines(server, path, byHand, (lines) => lines.filter((text) => !isLine(text, line)));
}
