/** Accounts of the operating system. */
import { spawnSync } from 'node:child_process';

export interface Account {
  readonly name: string;
  readonly uid: number;
  readonly gid: number;
}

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

/** Runs `work` with another effective user, which is what peer authentication sees. Only root can. */
export async function actingAs<T>(account: Account | undefined, work: () => Promise<T>): Promise<T> {
  if (!account) return work();
  process.seteuid?.(account.uid);
  try {
    return await work();
  } finally {
    process.seteuid?.(0);
  }
}
