import { execFile, execFileSync } from 'node:child_process';
import {
  chmodSync,
  chownSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { RowcastError } from '../../services/support/errors.js';
import { withDatabase, withoutPassword, withParameters } from '../../services/trainer/connection/connection-string.js';
import { debianClusterPort } from '../../services/trainer/connection/debian-cluster.js';
import { resolveParameters } from '../../services/trainer/connection/parameters.js';
import { connect, connectSafely } from '../../services/trainer/database/connection.js';

const WHERE_AM_I = `SELECT concat_ws(' ', current_user, current_database(),
  CASE WHEN pg_is_in_recovery() THEN 'standby' END, CASE WHEN inet_server_port() IS NULL THEN 'socket' END,
  (SELECT 'tls' FROM pg_stat_ssl WHERE pid = pg_backend_pid() AND ssl), current_setting('app.tag', true)) AS place`;
const ACCESS = `
local all all trust
host all,replication postgres 127.0.0.1/32 password
hostssl all secure 127.0.0.1/32 trust
hostnossl all plain 127.0.0.1/32 trust
hostssl all holder 127.0.0.1/32 cert
host all keeper 127.0.0.1/32 scram-sha-256
host all ann 127.0.0.1/32 trust
`;
const PASSWORD = String.raw`p@s:s \'é`;

/** The primary has TLS, under a self-signed certificate for localhost. The standby has none. */
let [primary, standby, silent, folder, names] = [];

function makeCertificate(name, subject, ...more) {
  const files = ['-keyout', `${name}.key`, '-out', `${name}.crt`, '-subj', `/CN=${subject}`];
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes'];
  execFileSync('openssl', ['req', '-x509', ...key, ...files, ...more], { cwd: folder, stdio: 'pipe' });
}

beforeAll(async () => {
  folder = mkdtempSync('/tmp/rowcast-connection-');
  chmodSync(folder, 0o777);
  makeCertificate('server', 'localhost');
  makeCertificate('other', 'localhost');
  makeCertificate('holder', 'holder');
  const encrypt = 'pkey -in holder.key -aes128 -passout pass:open -out locked.key';
  execFileSync('openssl', encrypt.split(' '), { cwd: folder });
  primary = await startLocalServer({ settings: { unix_socket_directories: folder } });
  const admin = await connect(primary.url);
  for (const name of ['shop', 'ann', 'a b/ü']) await primary.createDatabase(name);
  for (const role of ['ann', 'secure', 'plain', 'holder']) await admin.query(`CREATE ROLE ${role} LOGIN`);
  await admin.query(`SET password_encryption = 'scram-sha-256'`);
  await admin.query(`CREATE ROLE keeper LOGIN PASSWORD ${admin.escapeLiteral(PASSWORD)}`);
  standby = await startLocalServer({ standbyOf: primary.url });

  const data = (await admin.query('SHOW data_directory')).rows[0].data_directory;
  for (const name of ['server.crt', 'server.key', 'holder.crt']) {
    cpSync(join(folder, name), join(data, name));
    chownSync(join(data, name), statSync(data).uid, statSync(data).gid);
  }
  writeFileSync(join(data, 'pg_hba.conf'), ACCESS);
  await admin.query("ALTER SYSTEM SET ssl_ca_file = 'holder.crt'");
  await admin.query('ALTER SYSTEM SET ssl = on');
  await admin.query('SELECT pg_reload_conf()');
  await vi.waitFor(async () => expect((await admin.query('SHOW ssl')).rows[0].ssl).toBe('on'), 20_000);
  await admin.end();

  silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
  await new Promise((resolve) => silent.once('listening', resolve));
  const port = new URL(primary.url).port;
  names = { P: port, S: new URL(standby.url).port, Q: silent.address().port, D: folder, E: encodeURIComponent(folder) };
  const escaped = PASSWORD.replace(/[:\\]/g, '\\$&');
  const passwords = `# note\n*:*:*:ann:no\nlocalhost:1:*:keeper:no\nlocalhost:${port}:shop:keeper:${escaped}\r\n`;
  const services = `[other]\ndbname=ann\n\n[shop]\n# note\n host=localhost\r\nport=${port}\nuser=ann\ndbname=shop\n`;
  mkdirSync(join(folder, 'home', '.postgresql'), { recursive: true });
  for (const path of ['passwords', 'home/.pgpass']) writeFileSync(join(folder, path), passwords, { mode: 0o600 });
  writeFileSync(join(folder, 'open-passwords'), passwords);
  chmodSync(join(folder, 'open-passwords'), 0o644);
  for (const path of ['pg_service.conf', 'home/.pg_service.conf']) writeFileSync(join(folder, path), services);
  const inHome = { 'server.crt': 'root.crt', 'holder.crt': 'postgresql.crt', 'holder.key': 'postgresql.key' };
  for (const [from, to] of Object.entries(inHome)) cpSync(join(folder, from), join(folder, 'home', '.postgresql', to));
});

afterEach(() => vi.unstubAllEnvs());

afterAll(async () => {
  silent?.close();
  await Promise.all([primary?.stop(), standby?.stop()]);
  rmSync(folder, { recursive: true });
});

/** $P and $S are the servers' ports, $Q a port that never answers, and $D the folder of files ($E, for a URL). */
const filled = (text) => text.replace(/\$([PSQDE])/g, (_, name) => names[name]);

function useEnvironment(environment) {
  for (const name of Object.keys(process.env)) if (/^PG[A-Z]/.test(name)) vi.stubEnv(name, undefined);
  const all = { HOME: '$D', PGSYSCONFDIR: '$D/home', ...environment };
  for (const [name, value] of Object.entries(all)) vi.stubEnv(name, filled(value));
}

async function reach(db) {
  const client = await connect(filled(db));
  return (await client.query(WHERE_AM_I).finally(() => client.end())).rows[0].place;
}

function reachByPsql(db) {
  const psql = join(primary.installation.binFolder, 'psql');
  return promisify(execFile)(psql, ['-XwAt', '-d', filled(db), '-c', WHERE_AM_I]).then(
    ({ stdout }) => stdout.trim(),
    () => 'refused',
  );
}

const AT = 'host=localhost port=$P dbname=shop';
const BOTH = 'host=127.0.0.1,127.0.0.1 user=ann';
const VARIABLES = { PGHOST: '127.0.0.1', PGPORT: '$P', PGUSER: 'ann' };

test.each([
  ['postgres://ann@127.0.0.1:$P/shop', {}, 'ann shop tls'],
  ['postgresql://ann@127.0.0.1:$P', {}, 'ann ann tls'],
  ['postgres://ann@127.0.0.1:$P/ann?dbname=shop', {}, 'ann shop tls'],
  ['postgres://ann@127.0.0.1:$P/a%20b%2F%C3%BC', {}, 'ann a b/ü tls'],
  ['postgres:///shop?host=$D&port=$P&user=ann&sslmode=require', {}, 'ann shop socket'],
  ['postgres://ann@$E:$P/shop', {}, 'ann shop socket'],
  ['postgres://ann@:$P/shop', { PGHOST: '$D' }, 'ann shop socket'],
  ['postgres://ann@[::ffff:127.0.0.1]:$P/shop', {}, 'ann shop tls'],
  ['postgres:///shop?options=-c%20app.tag%3Da+b', VARIABLES, 'ann shop tls a+b'],
  ['postgres://', { ...VARIABLES, PGDATABASE: 'shop', PGOPTIONS: '-c app.tag=x' }, 'ann shop tls x'],
  ['shop', { ...VARIABLES, PGDATABASE: 'ann' }, 'ann shop tls'],
  ['a b/ü', VARIABLES, 'ann a b/ü tls'],
  [" dbname = 'a b/ü'  options=-c\\ app.tag=y ", VARIABLES, 'ann a b/ü tls y'],
  ["dbname='' options=''", { ...VARIABLES, PGDATABASE: 'shop', PGOPTIONS: '-c app.tag=x' }, 'ann ann tls'],
  ['dbname=shop dbnam=x', VARIABLES, /unknown keyword "dbnam"/],
  ["dbname='shop", VARIABLES, /cannot be read at its start/],
  ['dbname=shop port=x', VARIABLES, /port must be a number/],

  ['service=shop', { HOME: '$D/home', PGDATABASE: 'ann' }, 'ann shop tls'],
  ['', { PGSERVICE: 'shop', PGSYSCONFDIR: '$D' }, 'ann shop tls'],
  ['postgres:///ann?service=shop', { PGSERVICEFILE: '$D/pg_service.conf', PGSERVICE: 'other' }, 'ann ann tls'],
  ['service=absent', { ...VARIABLES, HOME: '$D/home' }, /service "absent" is not defined/],

  [`postgres://keeper:${encodeURIComponent(PASSWORD)}@localhost:$P/shop`, {}, 'keeper shop tls'],
  [String.raw`${AT} user=keeper password='p@s:s \\\'é'`, { PGPASSWORD: 'no' }, 'keeper shop tls'],
  [`${AT} user=keeper`, { PGPASSWORD: PASSWORD }, 'keeper shop tls'],
  [`${AT} user=keeper`, { HOME: '$D/home' }, 'keeper shop tls'],
  [`${AT} user=keeper passfile=$D/passwords hostaddr=127.0.0.1`, {}, 'keeper shop tls'],
  [`${AT} user=keeper dbname=ann`, { PGPASSFILE: '$D/passwords' }, /asks for a password/],
  [`${AT} user=keeper`, { PGPASSFILE: '$D/open-passwords' }, /others may read it/],
  [`${AT} user=keeper password=wrong`, { PGPASSFILE: '$D/passwords' }, /password authentication failed/],
  [`${AT} user=keeper channel_binding=require`, { PGPASSWORD: PASSWORD }, 'keeper shop tls'],
  [`${AT} user=keeper channel_binding=require sslmode=disable`, { PGPASSWORD: PASSWORD }, /needs SCRAM over TLS/],
  [`${AT} user=ann channel_binding=require`, {}, /needs SCRAM over TLS/],

  [`${AT} user=ann`, { PGSSLMODE: 'disable' }, 'ann shop'],
  [`${AT} user=ann sslmode=allow`, {}, 'ann shop'],
  [`${AT} user=secure sslmode=allow`, {}, 'secure shop tls'],
  [`${AT} user=secure sslmode=disable`, {}, /no pg_hba.conf entry/],
  [`${AT} user=plain`, {}, 'plain shop'],
  [`${AT} user=ann port=$S sslmode=prefer`, {}, 'ann shop standby'],
  [`${AT} user=ann sslmode=require`, { PGSSLMODE: 'disable' }, 'ann shop tls'],
  [`${AT} user=ann port=$S sslmode=require`, {}, /the server has no TLS/],
  [`${AT} user=ann sslmode=require sslrootcert=$D/other.crt`, {}, /self.signed certificate/],
  [`${AT} user=ann sslrootcert=$D/other.crt`, {}, 'ann shop'],
  [`${AT} user=ann host=127.0.0.1 sslmode=verify-ca`, { PGSSLROOTCERT: '$D/server.crt' }, 'ann shop tls'],
  [`${AT} user=ann host=127.0.0.1 sslmode=verify-full`, { PGSSLROOTCERT: '$D/server.crt' }, /not for 127.0.0.1/],
  [`${AT} user=ann hostaddr=127.0.0.1 sslmode=verify-full`, { HOME: '$D/home' }, 'ann shop tls'],
  [`${AT} user=ann sslmode=verify-full`, {}, /self.signed certificate/],
  [`${AT} user=ann sslmode=verify-ca sslrootcert=$D/absent`, {}, /absent does not exist/],
  [`${AT} user=ann sslmode=requir`, {}, /sslmode cannot be "requir"/],
  [`${AT} user=holder`, { HOME: '$D/home' }, 'holder shop tls'],
  [`${AT} user=holder sslcert=$D/holder.crt sslkey=$D/locked.key sslpassword=open`, {}, 'holder shop tls'],
  [
    `${AT} user=holder sslcert=$D/holder.crt sslkey=$D/locked.key sslpassword=shut`,
    {},
    /private key .* cannot be used/,
  ],

  ['postgres://ann@127.0.0.1:$S,127.0.0.1:$P/shop', {}, 'ann shop standby'],
  ['host=$D/home,127.0.0.1 port=$P user=ann', {}, 'ann ann tls'],
  [`${BOTH} port=$Q,$P connect_timeout=2`, {}, 'ann ann tls'],
  [`${BOTH} port=$S,$P target_session_attrs=read-write`, {}, 'ann ann tls'],
  [`${BOTH} port=$S,$S`, { PGTARGETSESSIONATTRS: 'read-write' }, /is not read-write/],
  [`${BOTH} port=$P,$S user=secure sslmode=disable`, {}, /no pg_hba.conf entry/],
  [`${BOTH} port=$P,$S,$P`, {}, /differ in length/],
])('%s with %j reaches what psql reaches', async (db, environment, expected) => {
  useEnvironment(environment);
  const [ours, theirs] = await Promise.all([reach(db).catch((error) => error), reachByPsql(db)]);
  if (typeof expected === 'string') expect([ours, theirs]).toEqual([expected, expected]);
  else {
    expect([ours, theirs]).toEqual([expect.any(RowcastError), 'refused']);
    expect(ours.message).toMatch(expected);
  }
});

test.each([
  [`${BOTH} port=$P,$S target_session_attrs=standby`, 'ann ann standby'],
  [`${BOTH} port=$P,$S target_session_attrs=prefer-standby`, 'ann ann standby'],
  [`${BOTH} port=$P,$P target_session_attrs=prefer-standby load_balance_hosts=random`, 'ann ann tls'],
  [`${AT} user=keeper passfile=$D/passwords require_auth=md5,scram-sha-256`, 'keeper shop tls'],
  [`${AT} user=ann sslrootcert=system`, 'ann shop tls'],
])('%s, which only a newer psql takes, connects', async (db, expected) => {
  useEnvironment({ SSL_CERT_FILE: '$D/server.crt' });
  expect(await reach(db)).toBe(expected);
});

test('prefer-primary, which psql lacks, takes a standby only if there is no primary', async () => {
  useEnvironment({});
  expect(await reach(`${BOTH} port=$S,$P target_session_attrs=prefer-primary`)).toBe('ann ann tls');
  expect(await reach(`${BOTH} port=$S,$S target_session_attrs=prefer-primary`)).toBe('ann ann standby');
});

test('require_auth refuses a server that asks for less', async () => {
  useEnvironment({});
  await expect(reach(`${AT} user=ann require_auth=scram-sha-256`)).rejects.toThrow(/method "none"/);
  await expect(reach(`${primary.url}?require_auth=!password`)).rejects.toThrow(/method "password"/);
});

test.each([
  ['postgres://ann@127.0.0.1:$P/shop?schema=public&pgbouncer=true&', 'ann shop tls'],
  ['postgres://ann@127.0.0.1:$P/shop?sslmode=no-verify&sslrootcert=$D/other.crt', 'ann shop tls'],
  ['postgres://ann@127.0.0.1:$P/shop?ssl=0', 'ann shop'],
  ['postgres://ann@127.0.0.1:$P/shop?options=-c+app.tag%3Dz&statement_timeout=9000', 'ann shop tls z'],
  ['postgres://ann@localhost:$P/shop?sslmode=verify-full', 'ann shop tls'],
  [`postgres://keeper:${PASSWORD}@localhost:$P/shop`, 'keeper shop tls'],
  ['postgres://ann:100%@localhost:$P?application_name=a@b', 'ann ann tls'],
])('%s, which node-postgres takes and psql does not, connects', async (db, expected) => {
  useEnvironment({ SSL_CERT_FILE: '$D/server.crt' });
  expect(await reach(db)).toBe(expected);
});

test('a changed string leads psql and Rowcast to the same place', async () => {
  useEnvironment({});
  const db = withDatabase(
    withParameters(filled('postgres://localhost:$P/x'), { user: 'keeper', password: PASSWORD }),
    'a b/ü',
  );
  expect([await reach(db), await reachByPsql(db)]).toEqual(['keeper a b/ü tls', 'keeper a b/ü tls']);
  expect(withoutPassword(db)).toBe(filled("host=localhost port=$P dbname='a b/ü' user=keeper"));
});

test('no error shows a password', async () => {
  useEnvironment({});
  for (const db of [
    'postgres://ann:hunter/2@localhost/shop',
    'password=a hunter',
    'mysql://ann:hunter@localhost/?a=b',
  ]) {
    await expect(reach(db)).rejects.toSatisfy(
      (error) => error instanceof RowcastError && !/hunter/.test(error.message),
    );
  }
});

test("a safe session does not find another role's function", async () => {
  const client = await connectSafely(primary.url);
  await client.query("CREATE FUNCTION public.to_jsonb(integer) RETURNS text LANGUAGE sql AS $$SELECT 'theirs'$$");
  expect((await client.query('SELECT to_jsonb(1)').finally(() => client.end())).rows).toEqual([{ to_jsonb: 1 }]);
});

test.skipIf(!existsSync('/usr/bin/pg_lsclusters'))("without a host or port, Debian's only cluster is taken", () => {
  const addCluster = (name, port) => {
    const cluster = join(folder, 'clusters', '15', name);
    mkdirSync(cluster, { recursive: true });
    writeFileSync(join(cluster, 'postgresql.conf'), `port = ${port}\ndata_directory = '${cluster}'\n`);
  };
  const portOf = (db) => resolveParameters(db).hosts[0].port;
  vi.stubEnv('PG_CLUSTER_CONF_ROOT', join(folder, 'clusters'));
  addCluster('only', 5999);
  expect(debianClusterPort()).toBe('5999');
  addCluster('second', 5998);
  expect(debianClusterPort()).toBeUndefined();
  vi.stubEnv('PGCLUSTER', '15/second');
  expect(['shop', 'host=localhost', 'port=5001'].map(portOf)).toEqual([5998, 5432, 5001]);
});
