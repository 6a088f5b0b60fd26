/**
 * The daemon's folder. It belongs to whoever ran `enable`, and only its two subfolders belong to the daemon's account.
 * Root works inside those with that account's rights.
 */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { RowcastError, UsageError } from '../../support/errors.js';
import { accountOfOwner, asAccount } from './accounts.js';
import { tracePath, weakPartOf } from './path-owners.js';

/** The most that rowcast.daemon takes, and that fits a socket's address on every system. */
const LONGEST_SOCKET_PATH = 100;
export const SOCKET_IN_FOLDER = '/socket/rowcast.sock';

export function checkNewFolder(folder: string): void {
  if (Buffer.byteLength(folder + SOCKET_IN_FOLDER) > LONGEST_SOCKET_PATH || /\p{Cc}/u.test(folder)) {
    throw new UsageError(`${folder} is too long for a socket's path, or has a line break. Give another --folder.`);
  }
  // Disabling removes the folder, so it must hold nothing else.
  if (fs.existsSync(folder) && !(fs.statSync(folder).isDirectory() && fs.readdirSync(folder).length === 0)) {
    throw new UsageError(`${folder} is in use. Give a new or empty --folder.`);
  }
  const weak = weakPartOf(folder);
  if (weak) {
    throw new UsageError(
      `Another account can change ${weak}, so root keeps no files there. Give a --folder that only root controls.`,
    );
  }
}

/**
 * A path to the existing `folder` that no lesser account can redirect. Release 0.2 accepted a folder inside another
 * account's, which that account can swap. Such a folder is held open, and reached through its descriptor.
 */
export function holdFolder(folder: string): string {
  const weak = weakPartOf(folder);
  if (!weak) return folder;
  const { real, hasWeakLink } = tracePath(folder);
  if (!hasWeakLink && fs.existsSync('/proc/self/fd')) {
    const descriptor = fs.openSync(real, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY);
    const [held, { uid, mode }] = [`/proc/self/fd/${descriptor}`, fs.fstatSync(descriptor)];
    if (fs.readlinkSync(held) === real && uid === 0 && (mode & 0o022) === 0) return held;
    fs.closeSync(descriptor);
  }
  throw new RowcastError(
    `Another account can change ${weak}, so root does not trust the record in ${folder}. Check it, and make root ` +
      'its only owner, with no symbolic link on the way.',
  );
}

/** `held` is from `holdFolder`. A subfolder's owner could swap its contents for links while root removed them. */
export function removeFolder(folder: string, held: string): void {
  if (!fs.existsSync(held)) return;
  // The record goes last, so that a second run can finish.
  const names = fs.readdirSync(held).sort((a, b) => Number(a === 'journal.json') - Number(b === 'journal.json'));
  for (const name of names) {
    const path = join(held, name);
    const stats = fs.lstatSync(path);
    if (!stats.isDirectory() || stats.uid === 0) {
      fs.rmSync(path, { recursive: true });
      continue;
    }
    asAccount(accountOfOwner(stats.uid), () => {
      for (const inner of fs.readdirSync(path)) fs.rmSync(join(path, inner), { recursive: true, force: true });
    });
    fs.rmdirSync(path);
  }
  // Inside another account's folder, that account removes it. If it may not, the empty folder stays.
  const owner = held === folder ? undefined : tracePath(folder).weakParts.at(-1)?.uid;
  try {
    if (held === folder || owner) asAccount(owner ? accountOfOwner(owner) : undefined, () => fs.rmdirSync(folder));
  } catch (error) {
    if (!owner) throw error;
  }
}
