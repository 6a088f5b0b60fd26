import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { inSnapshot } from '../../services/trainer/database/connection.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';

const SCHEMA = `CREATE TABLE towns (id int PRIMARY KEY);
  CREATE TABLE "Odd ""people" (id int, name text, born date, town int REFERENCES towns);`;
const PEOPLE = 'Odd "people.csv';
const root = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
let server: Server;
let databases = 0;

beforeAll(async () => {
  server = await startPostgres();
});
afterAll(async () => {
  await server?.stop();
  rmSync(root, { recursive: true });
});

async function load(files) {
  const folder = mkdtempSync(join(root, 'data-'));
  const all = { 'schema.sql': SCHEMA, 'towns.csv.gz': gzipSync('id\n7\n'), ...files };
  for (const [name, content] of Object.entries(all)) writeFileSync(join(folder, name), content);
  const url = await server.createDatabase(`data${databases++}`);
  const error = await loadDataFolder(folder, url).catch((failure) => failure);
  const select = (sql) => inSnapshot(url, async (client) => (await client.query({ text: sql, rowMode: 'array' })).rows);
  return { error, select };
}

const plain = 'id,name,born,town\n1,"Zoë\n\nB",2001-02-03,7\n2,"",,\n';

test.each([
  ['plain', plain],
  ['UTF-16 with CRLF', Buffer.from(`\ufeff${plain.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['a title, semicolons and empty rows', 'People\nID; Name;Born;Town\n\n1;"Zoë\n\nB";2001-02-03;7\n;;;\n2;"";;'],
  ['spaces after commas, and one more', 'id, name, born, town,\n1, "Zoë\n\nB", 2001-02-03, 7,\n2, "", , ,\n'],
  ['other column order, all quoted', '"town","born","name","id"\n"7","2001-02-03","Zoë\n\nB","1"\n"","","","2"\n'],
])('loads a table before the one it refers to: %s', async (_, csv) => {
  const { error, select } = await load({ [PEOPLE]: csv });
  expect(error).toBeUndefined();
  expect(await select('SELECT id, name, born::text, town FROM "Odd ""people" ORDER BY id')).toEqual([
    [1, 'Zoë\n\nB', '2001-02-03', 7],
    [2, '', null, null],
  ]);
  expect(await select("SELECT count(*)::int FROM pg_constraint WHERE contype = 'f'")).toEqual([[1]]);
  expect(await select("SELECT reltuples FROM pg_class WHERE relname = 'towns'")).toEqual([[1]]);
});

test.each([
  [{ [PEOPLE]: 'id,born\n1,01/02/2024\n' }, /row 1, column born: "01\/02\/2024".*YYYY-MM-DD/],
  [{ [PEOPLE]: 'id,town\n1,7\nx,7\n' }, /people\.csv.*row 2, column id/],
  [{ [PEOPLE]: 'id,town\n1,8\n' }, /\(town\)=\(8\)/],
  [{ [PEOPLE]: '1,A,2001-02-03,7\n' }, /no header.*id,name,born,town/],
  [{ [PEOPLE]: 'id,age\n1,8\n' }, /column "age" that its table lacks/],
  [{ 'cities.csv': 'id\n' }, /no table for .*cities\.csv/],
  [{ 'towns.csv': 'id\n' }, /second file for table towns/],
])('refuses bad data and loads nothing: %j', async (files, message) => {
  const { error, select } = await load(files);
  expect(error.message).toMatch(message);
  expect(await select("SELECT to_regclass('towns')")).toEqual([[null]]);
});
