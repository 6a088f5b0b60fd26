/** Accounts of the operating system. */
import { spawnSync } from 'node:child_process';

export interface Account {
  readonly name: string;
  readonly uid: number;
  readonly gid: number;
}

/** The number of the group nogroup, which owns nothing. */
const NO_GROUP = 65_534;

export const currentUid = (): number => process.geteuid?.() ?? -1;

export const isRoot = (): boolean => currentUid() === 0;

export function findAccount(nameOrUid: string | number): Account | undefined {
  const [name, uid, gid] = ['-un', '-u', '-g'].map((flag) => {
    const { status, stdout } = spawnSync('id', [flag, String(nameOrUid)], { encoding: 'utf8' });
    return status === 0 ? stdout.trim() : undefined;
  });
  return name && uid && gid ? { name, uid: Number(uid), gid: Number(gid) } : undefined;
}

/** A container may run a process under a number that has no name. */
export function accountOf(uid: number, gid: number): Account {
  return { name: findAccount(uid)?.name ?? String(uid), uid, gid };
}

/** With its own group, not a file's, which may be one that it is no member of. */
export const accountOfOwner = (uid: number): Account => findAccount(uid) ?? accountOf(uid, NO_GROUP);

/** Takes the account's user and groups as the effective ones, and returns what gives root's back. */
function become({ name, uid, gid }: Account): () => void {
  const [ownGroup, ownGroups] = [process.getegid?.() ?? 0, process.getgroups?.() ?? []];
  // Node has initgroups wherever it has seteuid, but its types leave it out.
  (process as unknown as { initgroups(user: string, group: number): void }).initgroups(name, gid);
  process.setegid?.(gid);
  process.seteuid?.(uid);
  return () => {
    process.seteuid?.(0);
    process.setegid?.(ownGroup);
    process.setgroups?.(ownGroups);
  };
}

const mustSwitchTo = (account: Account | undefined): account is Account => isRoot() && Boolean(account?.uid);

/** As root, runs `work` with the rights of `account` alone. Any other user keeps its own. */
export function asAccount<T>(account: Account | undefined, work: () => T): T {
  const restore = mustSwitchTo(account) ? become(account) : undefined;
  try {
    return work();
  } finally {
    restore?.();
  }
}

/** The same for work that waits, such as a login by peer authentication. The whole process changes its user. */
export async function actingAs<T>(account: Account | undefined, work: () => Promise<T>): Promise<T> {
  const restore = mustSwitchTo(account) ? become(account) : undefined;
  try {
    return await work();
  } finally {
    restore?.();
  }
}

/** For good, before a long wait on a network port. */
export function giveUpRoot(account: Account): void {
  if (!mustSwitchTo(account)) return;
  process.setgroups?.([account.gid]);
  process.setgid?.(account.gid);
  process.setuid?.(account.uid);
}
