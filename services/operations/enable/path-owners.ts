/**
 * Who can change where a path leads. An account that owns a folder on the way can put a symbolic link there at any
 * moment, so no check makes the path safe for root. Root therefore uses such a path only with that account's rights.
 */
import { spawnSync } from 'node:child_process';
import type { Stats } from 'node:fs';
import { lstatSync, readlinkSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { RowcastError } from '../../support/errors.js';
import type { Account } from './accounts.js';
import { accountOfOwner, asAccount, isRoot } from './accounts.js';

/** Linux's own limit. */
const MOST_LINKS = 40;
const [STICKY, GROUP_WRITE, OTHER_WRITE] = [0o1000, 0o020, 0o002];

export interface PathTrace {
  /** The path without links. */
  readonly real: string;
  /** Each part on the way that an account other than root can change. `uid` is absent if several can. */
  readonly weakParts: readonly { readonly path: string; readonly uid?: number }[];
  /** Whether it goes through a link that such an account could have made. */
  readonly hasWeakLink: boolean;
  /** It is missing from a folder such as /tmp, where anyone may yet create it. */
  readonly isUnclaimed: boolean;
}

/** Node cannot read an ACL, and ls marks one with a plus sign. */
const hasAcl = (path: string): boolean => spawnSync('ls', ['-ld', path], { encoding: 'utf8' }).stdout?.[10] === '+';

/** In a sticky folder, others can add names but not replace root's. With an ACL, the group's bits are its mask. */
function isOpenToOthers(path: string, stats: Stats): boolean {
  if (stats.isSymbolicLink() || (stats.isDirectory() && stats.mode & STICKY)) return false;
  return Boolean(stats.mode & OTHER_WRITE || (stats.mode & GROUP_WRITE && (stats.gid !== 0 || hasAcl(path))));
}

export function tracePath(path: string): PathTrace {
  const rest = (isAbsolute(path) ? path : `${process.cwd()}/${path}`).split('/');
  const weakParts: { path: string; uid?: number }[] = [];
  let [real, links, hasWeakLink] = ['/', 0, false];
  for (let name = rest.shift(); name !== undefined; name = rest.shift()) {
    const next = join(real, name);
    const stats = lstatSync(next, { throwIfNoEntry: false });
    if (!stats) {
      const isUnclaimed = Boolean(lstatSync(real).mode & STICKY);
      return { real: join(next, ...rest), weakParts, hasWeakLink, isUnclaimed };
    }
    if (stats.uid !== 0) weakParts.push({ path: next, uid: stats.uid });
    else if (isOpenToOthers(next, stats)) weakParts.push({ path: next });
    real = next;
    if (!stats.isSymbolicLink()) continue;
    if (++links > MOST_LINKS) throw new RowcastError(`${path} leads through a loop of symbolic links. Mend it.`);
    hasWeakLink ||= weakParts.length > 0;
    const target = readlinkSync(next);
    rest.unshift(...target.split('/'));
    real = isAbsolute(target) ? '/' : dirname(next);
  }
  return { real, weakParts, hasWeakLink, isUnclaimed: false };
}

/** The first part of `path` that a lesser account can change. Only root has lesser accounts. */
export const weakPartOf = (path: string): string | undefined =>
  isRoot() ? tracePath(path).weakParts[0]?.path : undefined;

/** The one lesser account that controls any of `paths`, or undefined if none does. */
export function controllerOf(...paths: string[]): Account | undefined {
  if (!isRoot()) return undefined;
  const traces = paths.map(tracePath);
  const missing = traces.find(({ isUnclaimed }) => isUnclaimed);
  if (missing) throw new RowcastError(`${missing.real} does not exist. Check the path.`);
  const parts = traces.flatMap(({ weakParts }) => weakParts);
  const shared = parts.find(({ uid }) => uid === undefined || uid !== parts[0].uid);
  if (shared) {
    throw new RowcastError(
      `Several accounts can change ${shared.path}, so root does not use it. Leave it and the folders above it to ` +
        'root and at most one other account.',
    );
  }
  return parts[0]?.uid === undefined ? undefined : accountOfOwner(parts[0].uid);
}

/** Runs `work` with no more rights than whoever controls `path`. */
export const withRightsOver = <T>(path: string, work: () => T): T => asAccount(controllerOf(path), work);
