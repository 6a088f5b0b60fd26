import { expect, test } from 'vitest';
import { useBridge } from './fixture.js';

const bridge = useBridge(`
  CREATE ROLE reader;
  CREATE ROLE monitor IN ROLE pg_monitor;
  CREATE TABLE open AS SELECT i AS id, i % 10 AS x FROM generate_series(1, 100) i;
  CREATE TABLE secret AS TABLE open;
  CREATE TABLE partly AS TABLE open;
  CREATE TABLE guarded AS TABLE open;
  CREATE TABLE split (id integer, x integer) PARTITION BY HASH (id);
  CREATE TABLE split_0 PARTITION OF split FOR VALUES WITH (MODULUS 1, REMAINDER 0);
  ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
  ALTER TABLE split ENABLE ROW LEVEL SECURITY;
  CREATE POLICY few ON guarded USING (id < 10);
  CREATE POLICY few ON split USING (id < 10);
  CREATE VIEW plain AS SELECT * FROM secret WHERE id < 10;
  CREATE VIEW ungranted AS SELECT * FROM secret WHERE id < 10;
  CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM secret WHERE id < 10;
  CREATE VIEW deep WITH (security_barrier) AS
    SELECT * FROM (SELECT * FROM secret WHERE id IN (SELECT max(id) FROM secret WHERE x > 3) OFFSET 0) s;
  CREATE VIEW both_halves WITH (security_barrier) AS SELECT * FROM secret UNION ALL SELECT * FROM secret WHERE id > 3;
  GRANT SELECT, UPDATE ON open, guarded, split, plain, barrier, deep, both_halves TO reader;
  GRANT SELECT (id) ON partly TO reader`);

async function tablesSent(sql: string) {
  await bridge.db.rows('SET ROLE reader');
  await bridge.db.rows(`EXPLAIN ${sql}`).catch((error) => expect(error.message).toMatch('permission denied'));
  return bridge.daemon.requests.flatMap((query) => query.tables.map((table) => table.name));
}

test.each([
  'SELECT * FROM secret WHERE x = 3',
  'SELECT id FROM partly WHERE x = 3',
  'SELECT * FROM ungranted WHERE x = 3',
  'SELECT * FROM guarded WHERE x = 3',
  'SELECT * FROM split WHERE x = 3',
  'UPDATE split SET x = 1 WHERE x = 3',
  'SELECT * FROM barrier WHERE x = 3',
  'UPDATE barrier SET x = 1 WHERE x = 3',
  'SELECT * FROM deep WHERE x = 3',
  'SELECT * FROM both_halves WHERE x = 3',
  'SELECT x FROM barrier UNION ALL SELECT x FROM deep',
  'SELECT max(id) FROM barrier WHERE x = 3',
])('nothing is sent for: %s', async (sql) => {
  expect(await tablesSent(sql)).toEqual([]);
});

test.each([
  ['SELECT id FROM partly WHERE id > 3', ['partly']],
  ['SELECT * FROM plain WHERE x = 3', ['secret']],
  ['SELECT * FROM open JOIN guarded USING (id) JOIN barrier USING (id) WHERE open.x = 3', ['open']],
])('what may be read is sent: %s', async (sql, expected) => {
  expect(await tablesSent(sql)).toEqual(expected);
});

test('row security does not hide a table from a role that it does not apply to', async () => {
  expect(await bridge.requestsFor('SELECT * FROM guarded WHERE x = 3')).toHaveLength(1);
  await bridge.db.rows('SET ROLE reader');
  expect((await bridge.db.explain('SELECT * FROM guarded WHERE x = 3')).rowcast.Outcome).toBe('protected');
});

test('the token is sent, and only superusers see it', async () => {
  await bridge.db.rows("SET rowcast.token = 's3cret'; SELECT * FROM open WHERE x = 3");
  expect(bridge.daemon.headers.authorization).toBe('Bearer s3cret');
  expect(await bridge.db.value('SHOW rowcast.token')).toBe('s3cret');
  await bridge.db.rows('SET ROLE monitor');
  expect(await bridge.db.value('SHOW rowcast.token')).toBe('********');
  expect(JSON.stringify(await bridge.db.rows('SELECT * FROM pg_settings'))).not.toContain('s3cret');
  await bridge.db.rows('SET ROLE reader');
  await expect(bridge.db.rows('SHOW rowcast.token')).rejects.toThrow(/superuser|permission denied|privileges/);
});

test('any role sets the mode, and only superusers say where requests go and what they hold', async () => {
  await bridge.db.rows('SET ROLE reader; SET rowcast.mode = shadow');
  for (const setting of ["daemon = '127.0.0.1:1'", "token = 'x'", 'send_sql = on']) {
    await expect(bridge.db.rows(`SET rowcast.${setting}`)).rejects.toThrow('permission denied');
  }
});

test("the server's log gets no constant, from shadow mode or from a failure", async () => {
  const sql = 'DO $$ BEGIN PERFORM * FROM open WHERE x < 987654; END $$';
  bridge.answer({ open: 1 });
  await bridge.db.rows('SET log_min_error_statement = debug5; SET rowcast.mode = shadow');
  await bridge.db.rows(sql);
  await bridge.daemon.stop();
  await bridge.db.rows(sql);
  await expect.poll(bridge.server.log).toMatch(/rowcast shadow[\s\S]*unreachable/);
  expect(bridge.server.log()).not.toContain('987654');
});
