/** What root does with paths that the server's account controls. The account nobody plays that part. */
import { execFileSync, spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import type { Account } from '../../../services/operations/enable/accounts.js';
import { asAccount, findAccount, isRoot } from '../../../services/operations/enable/accounts.js';
import { readBytes } from '../../../services/operations/enable/files.js';
import { checkNewFolder, holdFolder, removeFolder } from '../../../services/operations/enable/folder.js';
import { planLibrary } from '../../../services/operations/enable/library.js';
import { controllerOf, withRightsOver } from '../../../services/operations/enable/path-owners.js';
import type { Server } from '../../../services/operations/enable/server.js';
import { putLineFirst, readServerFile, removeLine } from '../../../services/operations/enable/server-files.js';
import type { Context, Recorder } from '../../../services/operations/enable/step.js';

describe.skipIf(!isRoot())('as root', () => {
  const nobody = findAccount('nobody') as Account;
  const server = { account: nobody } as Server;
  const made: string[] = [];
  afterAll(() => {
    for (const folder of made) fs.rmSync(folder, { recursive: true });
  });

  /** A folder of root's with a postgresql.conf, and one of nobody's. */
  function folders() {
    const top = fs.mkdtempSync('/tmp/rowcast-root-');
    made.push(top);
    const [ours, theirs] = [join(top, 'ours'), join(top, 'theirs')];
    for (const folder of [ours, theirs]) fs.mkdirSync(folder);
    for (const folder of [top, ours, theirs]) fs.chmodSync(folder, 0o755);
    fs.chownSync(theirs, nobody.uid, nobody.gid);
    const victim = join(ours, 'postgresql.conf');
    fs.writeFileSync(victim, '# root\n');
    fs.chmodSync(victim, 0o644);
    return { ours, theirs, victim, config: join(theirs, 'postgresql.conf') };
  }
  const link = (target: string, path: string) => asAccount(nobody, () => fs.symlinkSync(target, path));

  test("no kind of link makes root edit or read a file that the server's account may not", () => {
    const { ours, theirs, victim, config } = folders();
    link(victim, config);
    link(ours, join(theirs, 'folder'));
    expect(() => putLineFirst(server, config, 'x = 1')).toThrow(/Make this its first line.*\nx = 1/);
    expect(() => putLineFirst(server, join(theirs, 'folder', 'postgresql.conf'), 'x = 1')).toThrow('Cannot edit');
    expect(() => removeLine(server, config, '# root')).toThrow('Cannot edit');
    fs.linkSync(victim, join(theirs, 'pg_hba.conf'));
    expect(() => putLineFirst(server, join(theirs, 'pg_hba.conf'), 'x = 1')).toThrow('another name');
    expect(fs.readFileSync(victim, 'utf8')).toBe('# root\n');

    fs.chmodSync(victim, 0o640);
    expect(() => readServerFile(server, config)).toThrow('EACCES');
    expect(() => withRightsOver(config, () => readBytes(config))).toThrow('EACCES');
    expect([process.geteuid?.(), process.getegid?.()]).toEqual([0, 0]);
  });

  test("the server cannot name another of root's files as its configuration, or a pipe", () => {
    const { ours, config } = folders();
    fs.copyFileSync(join(ours, 'postgresql.conf'), join(ours, 'profile'));
    expect(() => putLineFirst(server, join(ours, 'profile'), 'x = 1')).toThrow('Cannot edit');
    execFileSync('mkfifo', ['-m', '644', config]);
    expect(() => readServerFile(server, config)).toThrow('no plain file');
  });

  test.skipIf(spawnSync('setfacl', ['--version']).error)("root's own postgresql.conf keeps its owner and ACL", () => {
    const { config } = folders();
    fs.writeFileSync(config, 'a = 1\r\nb = 2', { mode: 0o600 });
    execFileSync('setfacl', ['-m', 'u:nobody:r', config]);
    const rights = () => execFileSync('getfacl', ['-p', config], { encoding: 'utf8' });
    const before = rights();
    putLineFirst(server, config, 'x = 1');
    expect([readServerFile(server, config), rights()]).toEqual(['x = 1\na = 1\r\nb = 2', before]);
    removeLine(server, config, 'x = 1');
    expect([readServerFile(server, config), rights()]).toEqual(['a = 1\r\nb = 2', before]);
  });

  test('a path is controlled by the owner of any part of it, through links too', () => {
    const { ours, theirs, victim } = folders();
    fs.symlinkSync('../theirs', join(ours, 'link'));
    expect([victim, join(ours, 'link', 'x')].map((path) => controllerOf(path)?.name)).toEqual([undefined, 'nobody']);
    expect(() => checkNewFolder(join(theirs, 'daemon'))).toThrow(`Another account can change ${theirs}`);
    fs.chmodSync(ours, 0o777);
    expect(() => controllerOf(victim)).toThrow(`Several accounts can change ${ours}`);
  });

  test("a pg_config that the server's account controls runs as that account", async () => {
    const { ours, theirs } = folders();
    const seen = join(theirs, 'seen');
    fs.writeFileSync(join(theirs, 'pg_config'), `#!/bin/sh\nid -un >>${seen}\n`, { mode: 0o755 });
    fs.mkdirSync(join(ours, 'extension'));
    const settings = { shared_preload_libraries: '' };
    const lying = { ...server, settings, major: 15, binFolder: theirs, libraryFolder: ours, shareFolder: ours };
    const [build] = await planLibrary({ server: lying } as unknown as Context);
    await expect(build.apply({ onFailure() {} } as unknown as Recorder)).rejects.toThrow('The build ran as nobody');
    // Where nobody cannot read this checkout, the program does not run at all.
    expect(fs.existsSync(seen) ? fs.readFileSync(seen, 'utf8') : 'nobody\n').toBe('nobody\n');
  });

  test("a folder that release 0.2 made inside another account's is removed, whatever takes its place", () => {
    const { ours, theirs, victim } = folders();
    const [folder, moved] = [join(theirs, 'daemon'), join(theirs, 'moved')];
    fs.mkdirSync(join(folder, 'data'), { recursive: true, mode: 0o755 });
    fs.chownSync(join(folder, 'data'), nobody.uid, nobody.gid);
    link(ours, join(folder, 'data', 'link'));
    const held = holdFolder(folder);
    asAccount(nobody, () => fs.renameSync(folder, moved));
    link(ours, folder);
    expect(() => holdFolder(folder)).toThrow('does not trust the record');
    removeFolder(folder, held);
    expect([fs.readdirSync(moved), fs.existsSync(victim)]).toEqual([[], true]);
  });
});
