/** Small edits of files that belong to other accounts. Each replaces its file whole. */
import { chmodSync, existsSync, lchownSync, mkdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { writeFileAtomically } from '../../support/atomic-file.js';
import { isRoot } from './accounts.js';

interface Owner {
  readonly uid: number;
  readonly gid: number;
}

export function readIfPresent(path: string, encoding: BufferEncoding = 'utf8'): string | undefined {
  return existsSync(path) ? readFileSync(path, encoding) : undefined;
}

export function writeOwned(path: string, content: string | Uint8Array, mode: number, owner?: Owner): void {
  // The umask is cleared, and the owner is set afterwards: a server that reloads just then keeps its settings.
  const umask = process.umask(0);
  try {
    writeFileAtomically(path, content, mode);
  } finally {
    process.umask(umask);
  }
  if (owner && isRoot()) lchownSync(path, owner.uid, owner.gid);
}

/** Parents that it makes are open to all, whatever the umask, since the server must pass through them. */
export function makeFolder(path: string, mode: number, owner?: Owner): void {
  const umask = process.umask(0o022);
  try {
    mkdirSync(path, { recursive: true });
  } finally {
    process.umask(umask);
  }
  chmodSync(path, mode);
  if (owner && isRoot()) lchownSync(path, owner.uid, owner.gid);
}

/** Keeps the file's owner, its mode, a link to it, and its bytes in whatever encoding they are. */
function editFile(link: string, edit: (text: string) => string): void {
  const path = realpathSync(link);
  const before = readFileSync(path, 'latin1');
  const after = edit(before);
  const stats = statSync(path);
  if (after !== before) writeOwned(path, Buffer.from(after, 'latin1'), stats.mode & 0o7777, stats);
}

const asBytes = (line: string): string => Buffer.from(line).toString('latin1');

export function hasLine(path: string, line: string): boolean {
  return readFileSync(path, 'latin1').split(/\r?\n/).includes(asBytes(line));
}

export function addLine(path: string, line: string, where: 'first' | 'last'): void {
  if (hasLine(path, line)) return;
  editFile(path, (text) => {
    if (where === 'first') return `${asBytes(line)}\n${text}`;
    // A file without a last newline stays so, which lets removeLine restore it exactly.
    return text === '' || text.endsWith('\n') ? `${text}${asBytes(line)}\n` : `${text}\n${asBytes(line)}`;
  });
}

export function removeLine(path: string, line: string): void {
  const isOther = (other: string): boolean => other.replace(/\r$/, '') !== asBytes(line);
  editFile(path, (text) => text.split('\n').filter(isOther).join('\n'));
}
