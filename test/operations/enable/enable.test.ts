import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { diagnose } from '../../../services/operations/doctor/doctor.js';
import { ask } from '../../../services/operations/enable/ask.js';
import { disable } from '../../../services/operations/enable/disable.js';
import { enable } from '../../../services/operations/enable/enable.js';
import { pathsOf, readJournal } from '../../../services/operations/enable/journal.js';
import { ownVersion } from '../../../services/operations/enable/library.js';
import { openPage } from '../../../services/operations/enable/page.js';
import { unitText } from '../../../services/operations/enable/systemd.js';
import { connect } from '../../../services/trainer/database/connection.js';
import { runCli } from '../../fixtures/cli.js';
import type { PrivateServer } from './private-server.js';
import { copyInstallation, query, startPrivateServer } from './private-server.js';

const root = fs.mkdtempSync('/tmp/rowcast-enable-');
const folder = join(root, 'daemon');
const ODD_NAME = `Bob's "shop" / 100%`;
let installation: Awaited<ReturnType<typeof copyInstallation>>;
let server: PrivateServer;
let original: Awaited<ReturnType<typeof snapshot>>;

const options = (database = 'shop') => ({ db: server.url(database), folder, detached: true });

const asAdmin = (sql: string, database = 'shop') => query(server.url(database), sql);

/** Undefined in a session without the library. */
const modeAt = async (url: string) =>
  (await query(url, "SELECT setting FROM pg_settings WHERE name = 'rowcast.mode'"))[0]?.setting;

const childrenOf = (pid: number | string): number[] =>
  fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);

/** All that `disable` promises to put back. */
async function snapshot() {
  const files = fs.readdirSync(server.data).filter((name) => name.endsWith('.conf'));
  const [catalog] = await asAdmin(`SELECT
    (SELECT array_agg(rolname::text ORDER BY 1) FROM pg_roles) AS roles,
    (SELECT array_agg(extname || extversion ORDER BY 1) FROM pg_extension) AS extensions,
    (SELECT array_agg(setconfig::text ORDER BY setdatabase, setrole) FROM pg_db_role_setting) AS settings,
    (SELECT array_agg(datacl::text ORDER BY oid) FROM pg_database) AS rights,
    current_setting('local_preload_libraries') AS local, current_setting('session_preload_libraries') AS session`);
  const texts = files.map((name) => [name, fs.readFileSync(join(server.data, name), 'latin1')]);
  return { ...catalog, files: Object.fromEntries(texts), hasFolder: fs.existsSync(folder) };
}

beforeAll(async () => {
  fs.chmodSync(root, 0o755);
  installation = await copyInstallation(join(root, 'installation'));
  server = await startPrivateServer(installation.bin, join(root, 'server'), {
    settings: '# café, and no last newline',
  });
  fs.writeFileSync(join(server.data, 'pg_hba.conf'), 'local all,replication postgres,app trust\n');
  for (const sql of [
    'CREATE ROLE app LOGIN',
    'CREATE DATABASE shop',
    `CREATE DATABASE "${ODD_NAME.replaceAll('"', '""')}"`,
    'REVOKE CONNECT ON DATABASE shop FROM PUBLIC; GRANT CONNECT ON DATABASE shop TO app',
    "ALTER DATABASE shop SET session_preload_libraries = 'auto_explain'; ALTER DATABASE shop SET rowcast.mode = shadow",
    'SELECT pg_reload_conf()',
  ]) {
    await asAdmin(sql, 'postgres');
  }
  await asAdmin(`CREATE TABLE orders AS SELECT id, id % 10 AS a, id % 10 AS b FROM generate_series(1, 5000) id;
    GRANT SELECT ON orders TO app; ANALYZE`);
  original = await snapshot();
});

afterAll(async () => {
  const { pid } = pathsOf({ folder });
  if (fs.existsSync(pid)) process.kill(-Number(fs.readFileSync(pid, 'utf8')), 'SIGKILL');
  await server?.stop();
  fs.rmSync(root, { recursive: true });
});

test('a dry run lists the changes and makes none', async () => {
  const { code, stdout } = await runCli([
    'enable',
    '--db',
    server.url('shop'),
    '--folder',
    folder,
    '--detached',
    '--dry-run',
  ]);
  expect(code).toBe(0);
  expect(stdout).toMatch(/would:.*Build the extension.*Create the role.*Start the daemon.*rowcast.mode = auto/s);
  expect(await snapshot()).toEqual(original);
  expect(fs.existsSync(join(installation.lib, 'rowcast.so'))).toBe(false);
});

test('says what to do instead for a role that is no superuser, as on a managed server', async () => {
  await expect(enable({ ...options(), db: server.url('shop', 'app') })).rejects.toThrow(
    /not a superuser.*rowcast hints/,
  );
});

test('refuses a folder that holds other files, since disable removes it', async () => {
  await expect(enable({ ...options(), folder: root })).rejects.toThrow('is in use');
});

test('a failure with the daemon already running undoes everything', async () => {
  const interruption = new AbortController();
  const enabling = enable({ ...options(), signal: interruption.signal, progress: () => interruption.abort() });
  await expect(enabling).rejects.toThrow('Every change of this run was undone');
  expect(await snapshot()).toEqual(original);
  expect(fs.existsSync(join(installation.lib, 'rowcast.so'))).toBe(false);
  await expect(disable(options())).resolves.toMatchObject({ changes: [] });
});

test('takes the database to auto without a restart, and keeps its other library', async () => {
  const startedAt = 'SELECT pg_postmaster_start_time()';
  const before = await asAdmin(startedAt);
  const { model, findings } = await enable(options());
  expect(model).toBe('ready');
  // On a loaded machine, the check of the daemon warns of its speed.
  expect(findings?.filter(({ check, status }) => status !== 'ok' && check !== 'daemon')).toEqual([]);
  expect(await asAdmin(startedAt)).toEqual(before);
  expect(await modeAt(server.url('shop', 'app'))).toBe('auto');
  expect(await modeAt(server.url('postgres'))).toBe('off');
  expect(await asAdmin("SELECT FROM pg_settings WHERE name = 'auto_explain.log_analyze'")).toHaveLength(1);

  const explain = 'SET rowcast.mode = on; SET rowcast.timeout = 9000; EXPLAIN SELECT FROM orders WHERE a = 1 AND b = 1';
  expect((await query(server.url('shop', 'app'), explain))[0]['QUERY PLAN']).toContain('rows=500 ');
  // PostgreSQL starts the library a second time for these.
  expect(await asAdmin("LOAD 'rowcast'; SET rowcast.timeout = 9000; TABLE rowcast_statements")).toBeInstanceOf(Array);
});

test("the daemon's role can only read, and its password is in no log or open file", async () => {
  const { journal, config, socket } = pathsOf({ folder });
  const { password } = JSON.parse(fs.readFileSync(journal, 'utf8'));
  const url = server.url('shop', `rowcast_daemon:${password}`);
  expect(await query(url, 'SELECT count(*)::int FROM orders')).toEqual([{ count: 5000 }]);
  await expect(query(url, 'BEGIN READ WRITE; DELETE FROM orders')).rejects.toThrow('permission denied');
  expect(server.log()).not.toContain(password);
  const modes = [journal, config, join(socket, '..')].map((path) => fs.statSync(path).mode & 0o777);
  expect(modes).toEqual([0o600, 0o600, 0o750]);
});

test('a second run changes nothing', async () => {
  const [before, pid] = [await snapshot(), fs.readFileSync(pathsOf({ folder }).pid)];
  expect((await enable({ db: server.url('shop') })).changes).toEqual([]);
  expect([await snapshot(), fs.readFileSync(pathsOf({ folder }).pid)]).toEqual([before, pid]);
});

test('a mistake in the configuration is refused, and the daemon keeps running', async () => {
  const paths = pathsOf({ folder });
  const [good, pid] = [fs.readFileSync(paths.config), fs.readFileSync(paths.pid)];
  onTestFinished(() => fs.writeFileSync(paths.config, good));
  fs.appendFileSync(paths.config, 'wrokers: 2\n');
  await expect(enable(options())).rejects.toThrow('has no setting "wrokers"');
  expect(fs.readFileSync(paths.pid)).toEqual(pid);
});

test('a missing or broken library locks nobody out, and breaks no open session', async () => {
  const library = join(installation.lib, 'rowcast.so');
  const good = fs.readFileSync(library);
  const open = await connect(server.url('shop', 'app'));
  onTestFinished(async () => {
    fs.writeFileSync(library, good);
    await open.end();
  });
  const foreign = fs.readFileSync(join(installation.lib, 'auto_explain.so'));
  for (const content of [undefined, '', 'not a library', good.subarray(0, 5000), foreign]) {
    fs.rmSync(library, { force: true });
    if (content !== undefined) fs.writeFileSync(library, content);
    expect(await modeAt(server.url('shop', 'app'))).toBeUndefined();
  }
  fs.rmSync(library);
  await open.query('SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0');
  const { rows } = await open.query('EXPLAIN ANALYZE SELECT count(*) FROM orders');
  expect(JSON.stringify(rows)).toMatch(/Workers Launched: [1-9]/);
  expect(server.log()).toContain('this session runs without rowcast: the file is cut short');
});

test('a standby on a machine without Rowcast lets users in', async () => {
  const elsewhere = await copyInstallation(join(root, 'elsewhere'));
  const plugins = join(installation.lib, 'plugins');
  // The primary's files would not be on that machine.
  fs.renameSync(plugins, `${plugins}.hidden`);
  onTestFinished(() => fs.renameSync(`${plugins}.hidden`, plugins));
  const standby = await startPrivateServer(elsewhere.bin, join(root, 'standby'), { standbyOf: server.url('shop') });
  onTestFinished(async () => void (await standby.stop()));
  expect(await query(standby.url('shop', 'app'), 'SELECT count(*)::int FROM orders')).toEqual([{ count: 5000 }]);
  expect(await diagnose(standby.url('shop'))).toContainEqual(expect.objectContaining({ status: 'fault' }));
});

/** Reloads, and waits until new sessions have the new settings. */
async function reload(url = server.url('shop')) {
  const [{ asked }] = await query(url, 'SELECT clock_timestamp()::text AS asked, pg_reload_conf()');
  await vi.waitFor(
    async () => expect(await query(url, `SELECT WHERE pg_conf_load_time() >= '${asked}'`)).toEqual([{}]),
    20_000,
  );
}

/** Edits the primary's postgresql.conf until the test ends. */
async function configure(edit: (text: string) => string) {
  const path = join(server.data, 'postgresql.conf');
  const before = fs.readFileSync(path, 'latin1');
  onTestFinished(async () => {
    fs.writeFileSync(path, before, 'latin1');
    await reload();
  });
  fs.writeFileSync(path, edit(before), 'latin1');
  await reload();
}

const COUNTED = 'SET rowcast.mode = on; SET rowcast.timeout = 9000; EXPLAIN SELECT FROM orders WHERE a = 1 AND b = 1';
const planAt = async (url: string) => (await query(url, COUNTED))[0]['QUERY PLAN'];

test('a standby on this machine shares the daemon, also once it is promoted', async () => {
  const standby = await startPrivateServer(installation.bin, join(root, 'near'), { standbyOf: server.url('shop') });
  onTestFinished(async () => void (await standby.stop()));
  const own = { db: standby.url('shop'), folder: join(root, 'near-record'), detached: true };
  await expect(enable({ ...own, db: standby.url('postgres') })).rejects.toThrow(/not enabled .* on its primary/);
  expect(await enable(own)).toMatchObject({ model: 'ready', sharedDaemon: folder });
  expect(await planAt(standby.url('shop', 'app'))).toContain('rows=500 ');
  await query(own.db, 'SELECT pg_promote()');
  expect(await enable(own)).toMatchObject({ changes: [], sharedDaemon: folder });
  const config = () => fs.readFileSync(pathsOf({ folder }).config, 'utf8');
  expect(config()).toMatch(/near&port=5432,5432&target_session_attrs=prefer-primary/);
  await disable(own);
  expect(config()).not.toContain('near');
  expect([await modeAt(own.db), await modeAt(server.url('shop'))]).toEqual([undefined, 'auto']);
});

test("a standby on another machine gets a daemon of its own, with the role's one password", async () => {
  const standby = await startPrivateServer(installation.bin, join(root, 'far'), { standbyOf: server.url('shop') });
  // The primary's folder would not be on that machine. Its daemon is stopped, or it would make the folder again.
  const primary = -Number(fs.readFileSync(pathsOf({ folder }).pid, 'utf8'));
  process.kill(primary, 'SIGSTOP');
  fs.renameSync(folder, `${folder}.hidden`);
  const own = { ...options(), db: standby.url('shop') };
  onTestFinished(async () => {
    await disable(own).finally(standby.stop);
    fs.renameSync(`${folder}.hidden`, folder);
    process.kill(primary, 'SIGCONT');
  });
  await expect(enable({ ...own, folder: join(root, 'other') })).rejects.toThrow(`Give --folder ${folder}`);
  expect(await enable(own)).toMatchObject({ model: 'ready', sharedDaemon: undefined });
  expect(await planAt(standby.url('shop', 'app'))).toContain('rows=500 ');
});

test("the DBA's own preload list is never copied, so its libraries can come and go", async () => {
  const mine = join(installation.lib, 'plugins', 'mine.so');
  fs.copyFileSync(join(installation.lib, 'auth_delay.so'), mine);
  const loaded = "SELECT name FROM pg_settings WHERE name IN ('auth_delay.milliseconds', 'rowcast.mode')";
  const path = join(server.data, 'postgresql.conf');
  const before = fs.readFileSync(path);
  fs.appendFileSync(path, "\nlocal_preload_libraries = 'mine'\n");
  await reload();
  expect(await asAdmin(loaded, 'postgres')).toHaveLength(2);
  // This database has its own session_preload_libraries too.
  await expect(enable(options())).rejects.toThrow(/overrides neither.*postgresql.conf, line.*ALTER DATABASE/);
  fs.writeFileSync(path, before);
  await reload();
  fs.rmSync(mine);
  expect(await asAdmin(loaded, 'postgres')).toEqual([{ name: 'rowcast.mode' }]);
});

test('a configuration of release 0.2, whose copy of the list came last, is brought up to date', async () => {
  const plugins = join(installation.lib, 'plugins');
  const preload = join(plugins, fs.readdirSync(plugins).find((name) => name.endsWith('.conf')) as string);
  fs.writeFileSync(preload, "local_preload_libraries = 'frozen, $libdir/plugins/rowcast_loader'\n");
  fs.copyFileSync(join(installation.lib, 'auth_delay.so'), join(plugins, 'frozen.so'));
  await configure((text) => text.replace(/^(.*?)\n(.*)$/s, '$2\n$1'));
  await asAdmin('DROP ROLE rowcast_daemon_key');
  const { changes } = await enable(options());
  expect(changes.join('\n')).toMatch(/ends the preloading of frozen.*Set the password/s);
  fs.rmSync(join(plugins, 'frozen.so'));
  expect(await modeAt(server.url('shop', 'app'))).toBe('auto');
  expect(fs.readFileSync(join(server.data, 'postgresql.conf'), 'latin1')).toMatch(/^include_if_exists/);
});

test("doctor notices a rewritten postgresql.conf, and under Patroni's the line goes in the base file", async () => {
  const base = join(server.data, 'postgresql.base.conf');
  fs.writeFileSync(base, original.files['postgresql.conf'], 'latin1');
  onTestFinished(() => fs.rmSync(base));
  const patroni =
    "# Do not edit this file manually!\n# It will be overwritten by Patroni!\ninclude 'postgresql.base.conf'\n";
  await configure(() => patroni);
  const unloaded = { check: 'mode', status: 'fault', message: expect.stringContaining('do not load the library') };
  expect(await diagnose(server.url('shop'))).toContainEqual(expect.objectContaining(unloaded));
  await enable(options());
  expect(fs.readFileSync(join(server.data, 'postgresql.conf'), 'utf8')).toBe(patroni);
  expect(await modeAt(server.url('shop', 'app'))).toBe('auto');
});

test('sessions get the token, no role can read it, and the page opens without it', async () => {
  const { config } = pathsOf({ folder });
  const before = fs.readFileSync(config);
  onTestFinished(async () => {
    fs.writeFileSync(config, before);
    await enable(options());
  });
  fs.appendFileSync(config, 'token: sesame\n');
  expect((await enable(options())).model).toBe('ready');
  expect((await enable(options())).changes).toEqual([]);
  expect(await planAt(server.url('shop', 'app'))).toContain('rows=500 ');
  for (const skipping of ['', '&options=-c%20local_preload_libraries%3D']) {
    await expect(query(server.url('shop', 'app') + skipping, 'SHOW rowcast.token')).rejects.toThrow(/rowcast.token/);
  }

  const page = await openPage({ db: server.url('shop') });
  onTestFinished(page.close);
  expect(await (await fetch(page.url)).text()).toContain('<title>Rowcast status');
  for (const url of [
    new URL('/status', page.url),
    new URL('metrics', page.url),
    new URL(`/${'0'.repeat(32)}/status`, page.url),
  ]) {
    expect((await fetch(url)).status).toBe(404);
  }
  expect((await fetch(page.url, { method: 'POST' })).status).toBe(404);
});

test('a token in postgresql.conf is hidden without the library too, or doctor says that it is not', async () => {
  await configure((text) => `${text}\nrowcast.token = 'sesame'\n`);
  const skipping = `${server.url('postgres', 'app')}&options=-c%20local_preload_libraries%3D`;
  await expect(query(skipping, 'SHOW rowcast.token')).rejects.toThrow(/superuser|permission denied/);
  // This database's own session_preload_libraries leaves the loader only in the setting that any role can change.
  expect(await diagnose(server.url('shop'))).toContainEqual(
    expect.objectContaining({ check: 'token', status: 'fault' }),
  );
  const library = join(installation.lib, 'rowcast.so');
  fs.renameSync(library, `${library}.hidden`);
  onTestFinished(() => fs.renameSync(`${library}.hidden`, library));
  expect(await query(skipping, 'SHOW rowcast.token')).toEqual([{ 'rowcast.token': '' }]);
});

test('nothing that a dump or a major upgrade carries names a library of Rowcast', async () => {
  const { stdout: dump } = await server.tool('pg_dumpall', '--schema-only', '-d', server.url('postgres'));
  expect(dump).toContain('rowcast.mode');
  const copied = ['postgresql.conf', 'postgresql.auto.conf'].map((name) => fs.readFileSync(join(server.data, name)));
  expect([dump, ...copied].join('\n')).not.toMatch(/preload_libraries.*rowcast/);
});

test('succeeds while the model is of tables that were recreated, as by a restore', async () => {
  const supervisor = fs.readFileSync(pathsOf({ folder }).pid, 'utf8').trim();
  const [daemon] = childrenOf(supervisor);
  // A stopped checker keeps the model as it is.
  const checker = await vi.waitFor(
    () =>
      childrenOf(daemon).find((pid) => fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8').endsWith('\0check\0')) ??
      expect.unreachable(),
    60_000,
  );
  process.kill(checker, 'SIGSTOP');
  onTestFinished(() => void process.kill(checker, 'SIGCONT'));
  await asAdmin(`ALTER TABLE orders RENAME TO earlier; CREATE TABLE orders AS TABLE earlier; DROP TABLE earlier;
    GRANT SELECT ON orders TO app`);
  expect(await enable(options())).toMatchObject({ model: 'outdated', changes: [] });
});

test('another kind is trained in place of the first, and kept by later runs', async () => {
  await enable({ ...options(), kind: 'sampling' });
  const served = async () => JSON.parse((await ask(readJournal(folder), '/v1/models')) ?? '').models;
  await vi.waitFor(async () => expect(await served()).toMatchObject([{ kind: 'sampling' }]), 60_000);
  expect((await enable(options())).changes).toEqual([]);
});

test('a second database shares the daemon, and leaves it to the first', async () => {
  expect((await enable(options(ODD_NAME))).model).toBe('no_tables');
  expect(await modeAt(server.url(ODD_NAME))).toBe('auto');
  expect(fs.readFileSync(join(server.data, 'pg_hba.conf'), 'utf8')).not.toContain('Bob');
  await disable(options(ODD_NAME));
  expect(await modeAt(server.url(ODD_NAME))).toBe('off');
  expect((await enable(options())).changes).toEqual([]);
});

test("disable keeps a user's view, does the rest, and then puts everything back", async () => {
  await asAdmin('CREATE VIEW mine AS TABLE rowcast_stats');
  const supervisor = fs.readFileSync(pathsOf({ folder }).pid, 'utf8').trim();
  await expect(disable(options())).rejects.toThrow('other objects depend on it');
  expect(await modeAt(server.url('shop'))).toBeUndefined();
  expect(fs.existsSync(`/proc/${supervisor}/exe`)).toBe(false);
  await asAdmin('DROP VIEW mine');
  expect(await runCli(['disable', '--db', server.url('shop')])).toMatchObject({ code: 0 });
  expect(await snapshot()).toEqual(original);
});

test('updates an extension of version 1.0, and disable works once the record is lost', async () => {
  await asAdmin("CREATE EXTENSION rowcast VERSION '1.0'");
  await enable({ ...options(), wait: 0 });
  expect((await snapshot()).extensions).toContain(`rowcast${ownVersion()}`);
  process.kill(-Number(fs.readFileSync(pathsOf({ folder }).pid, 'utf8')), 'SIGKILL');
  await vi.waitFor(() => fs.rmSync(folder, { recursive: true }));
  await disable(options());
  const { roles, local, settings, files } = await snapshot();
  expect({ roles, local, files }).toEqual({ roles: original.roles, local: '', files: original.files });
  expect(settings).toEqual(['{session_preload_libraries=auto_explain}']);
});

test.skipIf(spawnSync('systemd-analyze', ['--version']).error)('systemd accepts the unit, whatever its folder', () => {
  const journal = { version: 1, serverId: '', name: 'a', folder: '/srv/a b/50% "$x"', databases: [], undo: [] };
  const unit = join(root, 'rowcast-a.service');
  fs.writeFileSync(unit, unitText(journal, { name: 'rowcast', uid: 1, gid: 1 }));
  expect(fs.readFileSync(unit, 'utf8')).toContain(String.raw`"/srv/a b/50%% \"$$x\"/rowcast.yaml"`);
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', unit], { encoding: 'utf8' });
  expect(stderr).not.toContain('rowcast-a.service');
  expect(status).toBe(0);
});
