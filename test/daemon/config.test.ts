import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Command } from 'commander';
import { validate } from 'dockerfile-utils';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { define as defineServe } from '../../services/cli/commands/serve.js';
import { readSettings } from '../../services/daemon/config.js';
import { DEFAULTS } from '../../services/daemon/settings.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { UsageError } from '../../services/support/errors.js';
import { packagePath } from '../../services/support/package-files.js';

const folder = mkdtempSync(join(tmpdir(), 'rowcast-config-'));
afterAll(() => rmSync(folder, { recursive: true }));

function saved(name: string, content: string) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

test('flags override the environment, which overrides the file', async () => {
  const config = saved(
    'all.yaml',
    '\ufeffmodel: [a, /b]\r\nworkers: 2\r\nmax-tables: 2\r\ncacheMb: 2\r\ntoken: 0123\r\n',
  );
  const env = { ROWCAST_CONFIG: config, ROWCAST_WORKERS: '3', ROWCAST_MAX_TABLES: '3', ROWCAST_LOG_QUERIES: 'on' };
  expect(await readSettings({ workers: '4' }, env)).toEqual({
    ...DEFAULTS,
    model: [join(folder, 'a'), '/b'],
    token: '0123',
    cacheMb: 2,
    maxTables: 3,
    workers: 4,
    logQueries: true,
  });
});

test('a token from the environment overrides a token file in the config', async () => {
  saved('token', 'from-file\n');
  const config = saved('token.json', '{"model": "a", "token-file": "token"}');
  expect((await readSettings({ config }, {})).token).toBe('from-file');
  expect((await readSettings({ config }, { ROWCAST_TOKEN: 'from-env' })).token).toBe('from-env');
});

test('each database gets a model file of its own, which a new password does not move', async () => {
  const filesOf = async (ROWCAST_DB: string) => (await readSettings({}, { ROWCAST_DB, XDG_STATE_HOME: folder })).model;
  const files = await filesOf('postgres://u:old@a,b/shop, postgres://u@a/crm\nhost=a dbname=wiki');
  expect(new Set(files).size).toBe(3);
  for (const file of files) expect(dirname(file)).toBe(join(folder, 'rowcast'));
  expect(await filesOf('postgres://u:new@a,b/shop')).toEqual([files[0]]);
});

test.each(['127.8.0.1:1', 'localhost:1', '[::1]:1', '/run/rowcast.sock'])('%s needs no token', async (listen) => {
  expect((await readSettings({ model: 'a', listen }, {})).listen).toBe(listen);
});

test.each(['0.0.0.0:1', '[::]:1', '192.0.2.1:1', '127.example.com:1'])('%s needs a token', async (listen) => {
  await expect(readSettings({ model: 'a', listen }, {})).rejects.toThrow('needs a token');
  expect((await readSettings({ model: 'a', listen, token: 't' }, {})).listen).toBe(listen);
});

test.each([
  [{ model: undefined }, {}, 'Name a model'],
  [{ db: ['x', 'y'] }, {}, 'its own --model'],
  [{ db: ['x', 'y'], model: ['a', './a'] }, {}, 'its own --model'],
  [{ db: ['x', 'dbname=x'], model: undefined }, {}, 'a different database'],
  [{ db: ['x'], readFrom: ['y', 'z'] }, {}, 'one --read-from for each --db'],
  [{ db: ['mysql://h/x'] }, {}, 'must start with postgres://'],
  [{ alsoListen: '127.0.0.1:1' }, {}, "give --listen a socket's path"],
  [{ listen: '/s.sock', alsoListen: '0.0.0.0:1' }, {}, '0.0.0.0:1 needs a token'],
  [{ workers: '0' }, {}, '--workers must be a whole number from 1 to 64'],
  [{}, { ROWCAST_MAX_WAIT_MS: '5ms' }, 'ROWCAST_MAX_WAIT_MS must be'],
  [{}, { ROWCAST_LOG_QUERIES: 'maybe' }, 'true or false'],
  [{ listen: 'http://localhost:1' }, {}, 'Give HOST:PORT'],
  [{ listen: 'localhost:70000' }, {}, 'Give HOST:PORT'],
  [{ listen: `/${'x'.repeat(110)}` }, {}, 'shorter'],
  [{ socketMode: '999' }, {}, 'octal'],
  [{ token: 'a', tokenFile: 'b' }, {}, 'not both'],
  [{ tokenFile: saved('empty', '\n') }, {}, 'must be 1 to 512'],
  [{ config: saved('unknown.yaml', 'lisen: x') }, {}, 'has no setting "lisen"'],
  [{ config: saved('broken.yaml', 'model: a\nworkers: [') }, {}, 'Line 2 of'],
  [{ config: saved('list.yaml', '- a') }, {}, 'settings by name'],
])('refuses %j %j', async (flags, env, reason) => {
  const reading = readSettings({ model: 'a', ...flags }, env);
  await expect(reading).rejects.toThrow(reason);
  await expect(reading).rejects.toThrow(UsageError);
});

const shipped = (...path: string[]) => readFileSync(packagePath(...path), 'utf8');

describe('the deployment files', () => {
  const variablesIn = (text: string) =>
    Object.fromEntries([...text.matchAll(/(ROWCAST_\w+)=(\S+)/g)].map(([, k, v]) => [k, v]));
  const imageEnv = variablesIn(shipped('docker', 'daemon.Dockerfile'));

  function settingsOf(args: string[], env: NodeJS.ProcessEnv) {
    const program = new Command().exitOverride();
    defineServe(program.command('serve'));
    const serve = program.commands[0].action(() => {});
    program.parse(args, { from: 'user' });
    return readSettings(serve.opts(), env);
  }

  test.each(['daemon', 'postgres'])('%s.Dockerfile is valid, and copies files that exist', (name) => {
    const text = shipped('docker', `${name}.Dockerfile`);
    expect(validate(text)).toEqual([]);
    const copied = [...text.matchAll(/^COPY (?!--from)(.*) \S+$/gm)].flatMap(([, sources]) => sources.split(' '));
    expect(copied.length).toBeGreaterThan(0);
    expect(copied.filter((path) => !existsSync(packagePath(path)))).toEqual([]);
  });

  test('compose starts the daemon where PostgreSQL and Prometheus look for it', async () => {
    const { daemon, postgres } = parse(shipped('docker', 'compose.yaml')).services;
    const args = daemon.command.map((arg: string) => arg.replace('/run/secrets/token', saved('secret', 't')));
    const { listen, db } = await settingsOf(args, { ...imageEnv, ...daemon.environment });
    const address = listen.replace('0.0.0.0', 'daemon');
    expect(postgres.command).toContain(`--rowcast.daemon=${address}`);
    expect(
      parse(shipped('docker', 'prometheus', 'prometheus.yml')).scrape_configs[0].static_configs[0].targets,
    ).toEqual([address]);
    expect(db).toEqual([postgres.environment.POSTGRES_DB]);
    expect(daemon.environment).toMatchObject({
      PGUSER: 'rowcast',
      PGPASSWORD: postgres.environment.ROWCAST_ROLE_PASSWORD,
    });
  });

  test("the sidecar listens on the extension's default port, and never holds up the pod", async () => {
    const [service, set] = parseAllDocuments(shipped('docker', 'kubernetes', 'sidecar.yaml')).map((document) =>
      document.toJS(),
    );
    const sidecar = set.spec.template.spec.containers.find(({ name }: { name: string }) => name === 'rowcast');
    const env = Object.fromEntries(sidecar.env.map(({ name }: { name: string }) => [name, 'secret']));
    const settings = await settingsOf(sidecar.args, { ...imageEnv, ...env });
    expect(settings).toMatchObject({ listen: DEFAULTS.listen.replace('127.0.0.1', '0.0.0.0'), allowMissing: true });
    expect(sidecar.readinessProbe).toBeUndefined();
    expect(service.spec.publishNotReadyAddresses).toBe(true);
    expect(sidecar.env).toContainEqual({ name: 'PGUSER', value: 'rowcast' });
  });

  test("the unit's settings are the daemon's", async () => {
    const env = variablesIn(shipped('docker', 'systemd', 'rowcast.service').replace(/^#.*/gm, ''));
    expect(await settingsOf(['serve'], env)).toEqual({ ...DEFAULTS, model: ['/var/lib/rowcast/model.rowcast'] });
  });

  test("the image's role can read tables made later, and cannot write", async () => {
    const server = await startLocalServer();
    onTestFinished(server.stop);
    const { port, password } = new URL(server.url);
    const env = {
      PATH: `${server.installation.binFolder}:${process.env.PATH}`,
      ...{ PGHOST: '127.0.0.1', PGPORT: port, PGPASSWORD: password, ROWCAST_ROLE_PASSWORD: `it's "$odd"` },
    };
    for (const _ of ['first', 'again']) execFileSync(packagePath('docker', 'create-role.sh'), { env });
    const psql = (user: string, sql: string) => spawnSync('psql', ['-XtU', user, '-c', sql, 'postgres'], { env });
    psql('postgres', 'CREATE SCHEMA later; CREATE TABLE later.t AS SELECT 42 AS n');
    expect(String(psql('rowcast', 'TABLE later.t').stdout)).toContain('42');
    expect(String(psql('rowcast', 'BEGIN READ WRITE; DELETE FROM later.t').stderr)).toContain('permission denied');
  });

  test.skipIf(spawnSync('systemd-analyze', ['--version']).error)('systemd accepts the unit', () => {
    const unit = packagePath('docker', 'systemd', 'rowcast.service');
    const { status, stderr } = spawnSync('systemd-analyze', ['verify', unit], { encoding: 'utf8' });
    expect(stderr).not.toContain('rowcast.service');
    expect(status).toBe(0);
  });
});
