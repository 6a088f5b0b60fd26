/** Three members of a real Patroni cluster. It needs Debian's patroni, python3-etcd and etcd-server. */
import type { ChildProcess } from 'node:child_process';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { freePort, serverAccount } from '../../../services/harness/postgres/local-server.js';
import { diagnose } from '../../../services/operations/doctor/doctor.js';
import { enable } from '../../../services/operations/enable/enable.js';
import { pathsOf } from '../../../services/operations/enable/journal.js';
import { copyInstallation, query } from './private-server.js';

const isInstalled = (program: string): boolean => spawnSync(program, ['--version']).status === 0;
const eventually = <T>(check: () => Promise<T>) => vi.waitFor(check, { timeout: 90_000, interval: 500 });

/** PostgreSQL expects one row on each side, finds 2,000, and nests two loops. */
const SLOW = `SELECT count(*)::int FROM stock x JOIN stock y ON x.id % 2000 = y.id % 2000
  WHERE (x.a, x.b, x.c) = (1, 1, 1) AND (y.a, y.b, y.c) = (2, 2, 2)`;
const PINNED = 'SELECT count(*) FROM stock x JOIN stock y USING (id)';
const STOCK = `CREATE TABLE stock AS SELECT id, id / 2000 AS a, id / 2000 AS b, id / 2000 AS c FROM generate_series(0, 99999) id;
  CREATE INDEX ON stock (a, b, c); ANALYZE stock`;

describe.skipIf(!isInstalled('patroni') || !isInstalled('etcd'))('under Patroni', { timeout: 300_000 }, () => {
  const members: { name: string; db: string; api: string; data: string; process: ChildProcess }[] = [];
  const processes: ChildProcess[] = [];
  let root: string;

  const folderOf = ({ name }: { name: string }) => join(root, `rowcast-${name}`);
  const enableOn = (member: (typeof members)[0]) => enable({ db: member.db, folder: folderOf(member), detached: true });
  const explain = async (db: string, sql: string) => (await query(db, sql)).map((row) => row['QUERY PLAN']).join('\n');
  const reconfigure = (postgresql: object) =>
    fetch(`${members[0].api}/config`, { method: 'PATCH', body: JSON.stringify({ postgresql }) });
  const untilWritten = (file: string, text: string) =>
    eventually(async () => {
      for (const { data } of members) expect(fs.readFileSync(join(data, file), 'utf8')).toContain(text);
    });

  function start(program: string, args: string[], log: string): ChildProcess {
    const output = fs.openSync(join(root, `${log}.log`), 'w');
    const env = { PATH: process.env.PATH, HOME: join(root, 'cluster'), LC_ALL: 'C' };
    const child = spawn(program, args, { ...serverAccount(), cwd: root, env, stdio: ['ignore', output, output] });
    processes.push(child);
    return child;
  }

  const RULES = ['local all postgres trust', 'host all,replication postgres 127.0.0.1/32 trust'];

  async function addMember(name: string, bin: string, etcd: string): Promise<void> {
    const [api, listen] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
    const [config, data] = [join(root, `${name}.yaml`), join(root, 'cluster', name)];
    const parameters = { unix_socket_directories: join(root, 'cluster'), fsync: 'off' };
    const postgres = { username: 'postgres' };
    const settings = {
      scope: 'shop',
      name,
      restapi: { listen: api, connect_address: api },
      etcd3: { host: etcd },
      bootstrap: {
        dcs: { ttl: 20, loop_wait: 1, retry_timeout: 9, postgresql: { parameters, pg_hba: RULES } },
        initdb: ['no-sync', 'no-locale', { encoding: 'UTF8' }],
      },
      postgresql: {
        ...{ listen, connect_address: listen, data_dir: data, bin_dir: bin },
        authentication: { superuser: postgres, replication: postgres },
        basebackup: ['no-sync', { checkpoint: 'fast' }],
      },
      watchdog: { mode: 'off' },
    };
    fs.writeFileSync(config, JSON.stringify(settings), { mode: 0o644 });
    const db = `postgres://postgres@${listen}/postgres`;
    members.push({ name, db, api: `http://${api}`, data, process: start('patroni', [config], name) });
    await eventually(() => query(db, 'SELECT'));
  }

  beforeAll(async () => {
    root = fs.mkdtempSync('/tmp/rowcast-patroni-');
    fs.chmodSync(root, 0o755);
    fs.mkdirSync(join(root, 'cluster'), { mode: 0o755 });
    const account = serverAccount();
    if (account) fs.chownSync(join(root, 'cluster'), account.uid, account.gid);
    const { bin } = await copyInstallation(join(root, 'installation'));
    const [clients, peers] = [`127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
    const etcd = [
      ...[`--data-dir=${root}/cluster/etcd`, `--initial-cluster=default=${peers}`],
      ...[`--listen-client-urls=http://${clients}`, `--advertise-client-urls=http://${clients}`],
      ...[`--listen-peer-urls=${peers}`, `--initial-advertise-peer-urls=${peers}`],
    ];
    start('etcd', etcd, 'etcd');
    await eventually(() => fetch(`http://${clients}/health`));
    for (const name of ['a', 'b', 'c']) await addMember(name, bin, clients);
    await query(members[0].db, STOCK);
  });

  afterAll(async () => {
    const { pid } = pathsOf({ folder: folderOf({ name: 'a' }) });
    if (fs.existsSync(pid)) process.kill(-Number(fs.readFileSync(pid, 'utf8')), 'SIGKILL');
    // Patroni stops its server, and needs etcd until then.
    for (const child of processes.toReversed()) if (child.kill()) await once(child, 'exit');
    fs.rmSync(root, { recursive: true });
  });

  test("enable names the entry that Patroni's pg_hba lacks, and then works on each member", async () => {
    const refusal = await enableOn(members[0]).then(String, (error: Error) => error.message);
    const rule = /^ {2}- (.*rowcast_daemon.*)$/m.exec(refusal)?.[1] ?? refusal;
    expect(rule).toBe('local "postgres" rowcast_daemon scram-sha-256');
    await reconfigure({ pg_hba: [rule, ...RULES] });
    await untilWritten('pg_hba.conf', rule);
    await eventually(() => query(members[0].db, 'SELECT pg_reload_conf()'));
    for (const member of members) {
      const [{ position }] = await query(members[0].db, 'SELECT pg_current_wal_lsn() AS position');
      const isBehind = `SELECT WHERE pg_last_wal_replay_lsn() < '${position}' AND pg_is_in_recovery()`;
      await eventually(async () => expect(await query(member.db, isBehind)).toEqual([]));
      expect(await enableOn(member)).toMatchObject({ model: 'ready' });
    }
  });

  test('a rewritten configuration leaves Rowcast loaded', async () => {
    await reconfigure({ parameters: { log_temp_files: '12345' } });
    await untilWritten('postgresql.conf', '12345');
    for (const { db } of members) {
      await eventually(async () =>
        expect(await query(db, 'SHOW log_temp_files')).toEqual([{ log_temp_files: '12345kB' }]),
      );
      expect((await diagnose(db)).filter(({ status }) => status === 'fault')).toEqual([]);
    }
  });

  test("after the leader's crash, the new one has its verdicts and pins, and its new tables are learned", async () => {
    const [leader, ...others] = members;
    await eventually(async () => {
      await query(leader.db, SLOW);
      await query(leader.db, `SET rowcast.watch_min_duration = 0; ${PINNED}`);
      const verdicts = await query(
        leader.db,
        "SELECT FROM rowcast_statements WHERE query ~ '%' AND choice <> 'postgres'",
      );
      const pin = "SELECT rowcast_pin(queryid, 'no_seqscan') FROM rowcast_statements WHERE query ~ 'USING'";
      expect([verdicts.length, (await query(leader.db, pin)).length]).toEqual([1, 1]);
    });

    leader.process.kill('SIGKILL');
    process.kill(Number.parseInt(fs.readFileSync(join(leader.data, 'postmaster.pid'), 'utf8'), 10), 'SIGQUIT');
    const { db } = await eventually(() =>
      Promise.any(
        others.map((member) => query(member.db, 'CREATE TABLE later (id int, a int, b int)').then(() => member)),
      ),
    );

    // SLOW has never run on this member, and EXPLAIN teaches nothing.
    await eventually(async () => expect(await explain(db, `EXPLAIN ${SLOW}`)).toMatch(/auto, choice (?!postgres)/));
    expect(await explain(db, `EXPLAIN ${PINNED}`)).toContain('It is pinned.');
    expect(await query(db, SLOW)).toEqual([{ count: 2000 }]);
    await query(db, 'INSERT INTO later SELECT id, id % 20, id % 20 FROM generate_series(1, 6000) id; ANALYZE later');
    const counted = 'SET rowcast.mode = on; SET rowcast.probes = off; EXPLAIN SELECT FROM later WHERE a = 1 AND b = 1';
    await eventually(async () => expect(await explain(db, counted)).toContain('rows=300 '));
  });
});
