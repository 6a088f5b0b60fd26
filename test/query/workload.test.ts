import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { stringify } from 'csv-stringify/sync';
import { afterAll, describe, expect, test } from 'vitest';
import { parses } from '../../services/query/sql/syntax.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { readTextFile } from '../../services/support/text-file.js';

const folder = mkdtempSync(join(tmpdir(), 'rowcast-workload-'));
afterAll(() => rmSync(folder, { recursive: true }));

function saved(content: string | Buffer) {
  const path = join(folder, 'workload');
  writeFileSync(path, content);
  return path;
}

const read = (content: string | Buffer) => readWorkload(saved(content));
const sqlOf = async (content: string | Buffer) => (await read(content)).statements.map(({ sql }) => sql);

describe('text files', () => {
  const text = "SELECT 'é😀';\nSELECT 2;\n";
  const utf16 = (from: string) => Buffer.from(from, 'utf16le');

  test.each([
    ['a byte-order mark', `\ufeff${text}`],
    ['a second mark, from cat', `\ufeff${text.replace('\n', '\n\ufeff')}`],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['UTF-16LE', utf16(`\ufeff${text}`)],
    ['UTF-16BE', utf16(`\ufeff${text}`).swap16()],
    ['UTF-16 without a mark', utf16(text)],
    ['gzip', gzipSync(utf16(`\ufeff${text}`))],
  ])('reads %s', async (_name, content) => {
    expect(await readTextFile(saved(content))).toBe(text);
  });

  test.each([
    [Buffer.from("SELECT 1;\nSELECT 'é';", 'latin1'), /Line 2 .* is not UTF-8/],
    [Buffer.from('PK\x03\x04\0\0'), /not a text file/],
    [gzipSync(text).subarray(0, 20), /damaged gzip/],
    [Buffer.concat(Array(257).fill(gzipSync(Buffer.alloc(2 ** 20, ' ')))), /more than 256 MB/],
  ])('refuses what it cannot read (%#)', async (content, reason) => {
    await expect(readTextFile(saved(content))).rejects.toThrow(reason);
  });

  test('names a missing file and a folder', async () => {
    await expect(readTextFile(join(folder, 'absent'))).rejects.toThrow(/absent: there is no such file/);
    await expect(readTextFile(folder)).rejects.toThrow(/is a folder/);
  });
});

describe('SQL files', () => {
  test('statements keep their lines and counts', async () => {
    const file =
      "-- it's; a comment\n\\timing on\n12||SELECT 1;\n/* a /* nested; */ one */ SELECT\n  2; SELECT 3 -- end\n;;\n1,200 || SELECT 4;||7\n0||SELECT 5";
    expect(await read(file)).toEqual({
      statements: [
        { sql: 'SELECT 1', line: 3, count: 12 },
        { sql: 'SELECT\n  2', line: 4 },
        { sql: 'SELECT 3', line: 5 },
        { sql: 'SELECT 4', line: 7, count: 1200 },
        { sql: 'SELECT 5', line: 8, count: 0 },
      ],
      problems: [],
    });
  });

  const STATEMENTS = [
    String.raw`SELECT 'a;''b', "c;", E'\';', $x$;$$$x$, '\'`,
    'select 1\nunion all\nselect 2',
    'WITH a AS (\nSELECT 1\n)\nSELECT * FROM a',
    'SELECT * FROM t WHERE (x = 1)',
    'WITH a AS (SELECT 1) SELECT * FROM a WHERE (true)',
    'INSERT INTO t (x)\nSELECT 1',
    'EXPLAIN (ANALYZE)\nSELECT 1 FROM t FOR\nUPDATE',
    'SELECT * FROM unnest(x)\nWITH ORDINALITY',
    "SELECT 'one;\nSELECT two'",
    "SELECT 'a' ||\n1||'b'",
    "SELECT 'LOG:  statement: no log'",
    'SELEC broken',
    'UPDATE t SET x = 1',
    'WITH a AS (not a query)\nSELECT 1 FROM a',
    'DELETE FROM t',
  ];

  test.each([
    ['semicolons', ';\n'],
    ['no semicolons', '\n'],
    ['blank lines and comments', '\n\n-- next\n'],
  ])('splits with %s', async (_name, glue) => {
    const whole = STATEMENTS.filter((sql) => glue.includes(';') || !sql.startsWith('SELEC '));
    expect(await sqlOf(whole.join(glue))).toEqual(whole);
  });

  test.each(["SELECT 'open", 'SELECT "open', 'SELECT (1', 'SELECT 1 /* open', 'SELECT 1 WHERE', 'SELEC 1', 'a title'])(
    '%j costs no other statement',
    async (broken) => {
      for (const end of ['', ';']) {
        const { statements } = await read([broken, "SELECT 'a'", "SELECT 'b'"].map((sql) => `${sql}${end}\n`).join(''));
        expect(statements.slice(1)).toEqual([
          { sql: "SELECT 'a'", line: 2 },
          { sql: "SELECT 'b'", line: 3 },
        ]);
      }
    },
  );

  test.each(['SELEC 2', 'this is not SQL', 'VACUUM', 'oops||SELECT 2'])(
    '%j does not join the line before it in a file of one statement a line',
    async (broken) => {
      const lines = ['SELECT * FROM t WHERE x = 1', broken, 'SELECT * FROM t WHERE x = 3'];
      expect(await sqlOf(lines.join('\n'))).toEqual(lines);
    },
  );

  test('a broken statement of several lines stays one', async () => {
    const statements = ['SELECT *\nFROM t\nWHER x = 1 AND\ny = 2', 'SELECT 2'];
    expect(await sqlOf(`${statements.join(';\n')};`)).toEqual(statements);
  });

  test('no-break spaces count as spaces outside quotes', async () => {
    expect(await sqlOf("SELECT\u00a0'a\u00a0b'")).toEqual(["SELECT 'a\u00a0b'"]);
  });

  test('only the statement that is not UTF-8 is lost', async () => {
    expect(await read(Buffer.from("-- é\nSELECT 'é';\nSELECT 2;", 'latin1'))).toEqual({
      statements: [{ sql: 'SELECT 2', line: 3 }],
      problems: [{ line: 2, reason: expect.stringContaining('not UTF-8') }],
    });
  });
});

describe("a real server's logs", () => {
  // Written by PostgreSQL 15 under log_min_duration_statement, then verbose errors, then log_statement.
  const logOf = (format: string) => readFileSync(new URL(`logs/${format}.txt`, import.meta.url), 'utf8');
  const EXPECTED = [
    'SELECT x\n\tFROM t -- "quoted", here\nWHERE x = 1',
    String.raw`SELECT '$1' FROM t WHERE s = E'it''s, $2 = ''a''\n\\' AND x = '7' AND s <> NULL`,
    'DELETE FROM t WHERE x = 3',
  ];

  test.each(['stderr', 'csvlog', 'jsonlog'])('%s gives each query once, with its parameters', async (format) => {
    const { statements, problems } = await read(logOf(format));
    expect(statements.map(({ sql }) => sql)).toEqual(EXPECTED);
    expect(logOf(format).split('\n')[statements[2].line - 1]).toContain(EXPECTED[2]);
    expect(problems).toEqual([]);
  });

  test.each(['csvlog', 'jsonlog'])('%s that is cut off loses its last record only', async (format) => {
    const { statements, problems } = await read(logOf(format).slice(0, logOf(format).indexOf('COMMIT')));
    expect(statements.map(({ sql }) => sql)).toEqual(EXPECTED.slice(0, 2));
    expect(problems).toEqual([{ line: expect.any(Number), reason: expect.stringContaining('incomplete') }]);
  });

  test('a log without queries says which setting is missing', async () => {
    const { problems } = await read(logOf('stderr').slice(0, logOf('stderr').indexOf('duration')));
    expect(problems[0].reason).toContain('log_min_duration_statement');
  });
});

const fixture = (name: string) => readFileSync(new URL(`logs/${name}`, import.meta.url), 'utf8');

describe("auto_explain's messages", () => {
  // Written by PostgreSQL 17: one statement in each format, then others, the last under log_min_duration_statement too.
  const LOG = fixture('auto_explain.txt');
  const FIRST = `SELECT x\nFROM t WHERE s < 'a & "b"' AND x =`;

  test('give each execution once, with its parameters', async () => {
    expect(await sqlOf(LOG)).toEqual([
      ...Array(4).fill(`${FIRST} '7'`),
      'SELECT 1 FROM t WHERE x = 2',
      'SELECT count(*) FROM t WHERE x IN (SELECT x FROM t)',
      "SELECT s FROM t WHERE x > '2.5'",
      'DELETE FROM t WHERE x = 3',
    ]);
  });

  test('leave the parameters unbound where the server logs no values, as before version 16', async () => {
    const { statements } = await read(LOG.replace(/^.*Query.Parameters.*\n/gm, ''));
    expect(statements.slice(0, 4)).toMatchObject(Array(4).fill({ sql: `${FIRST} $1`, unbound: ['$1'] }));
  });

  test('that are cut short are reported, and not read in part', async () => {
    const { statements, problems } = await read(LOG.slice(0, LOG.indexOf(' WHERE')));
    expect([statements, problems[0].reason]).toEqual([[], expect.stringContaining('incomplete')]);
  });
});

describe('pg_stat_statements', () => {
  // Written by psql --csv from PostgreSQL 17.
  const CSV = fixture('pg_stat_statements.csv');
  const EXPECTED = [
    {
      sql:
        'SELECT x, $1 AS "q, r"\nFROM t -- all\n' +
        'WHERE d > $2::date + $3::interval day AND date_part($4, d) = $5 AND now() AT TIME ZONE $6 > d',
      unbound: ['$1', '$2', '$3', '$4', '$5', '$6'],
    },
    { sql: 'SELECT count(*) FROM t a JOIN t b USING (x)' },
    { sql: 'UPDATE t SET x = $1 WHERE s IN ($2, $3)', unbound: ['$1', '$2', '$3'] },
  ];
  const rows = parse(CSV);

  test.each([
    ['as psql writes it', CSV],
    ['with semicolons, under a title', `Slow queries;;\n;;\n${stringify(rows, { delimiter: ';' })};;\n`],
    ['with tabs', stringify(rows, { delimiter: '\t' })],
    ['with every cell quoted', stringify(rows, { quoted: true }).replace('query', 'Query')],
    ['as one column', stringify(rows.map(([, query]) => [query]))],
  ])('%s gives its queries, as SQL that parses', async (_name, content) => {
    const { statements, problems } = await read(content);
    expect([statements.map(({ line, ...rest }) => rest), problems]).toEqual([EXPECTED, []]);
    expect(statements.every(({ sql }) => parses(sql))).toBe(true);
    expect(content.split('\n')[statements[2].line - 1]).toContain('UPDATE');
  });

  test.each([
    ['1,<insufficient privilege>,1', /pg_read_all_stats/],
    ['1,SELECT a, b FROM t,1', /does not match the header/],
    ['1,SELECT a FROM t\nWHERE x = 1', /does not match the header/],
    ['1,"SELECT a FROM t WHERE', /quote that is not closed/],
  ])('the row %j is reported', async (row, reason) => {
    const { statements, problems } = await read(`${CSV}${row}\n`);
    expect([statements.length, problems]).toEqual([
      3,
      [{ line: CSV.split('\n').length, reason: expect.stringMatching(reason) }],
    ]);
  });

  test("psql's aligned output is refused, since its bars would read as operators", async () => {
    const { statements, problems } = await read('  query   | calls\n----------+-------\n SELECT 1 |     2\n(1 row)\n');
    expect([statements, problems]).toEqual([[], [{ line: 1, reason: expect.stringContaining('--csv') }]]);
  });

  test('SQL that names a column "query" is still SQL', async () => {
    const sql = 'SELECT calls,\nquery,\nrows\nFROM t';
    expect(await sqlOf(`-- calls,query\n${sql}`)).toEqual([sql]);
  });
});

describe("psql's variables", () => {
  test('are filled in as psql does, outside quotes, comments and casts', async () => {
    const script = String.raw`\set n 4 2
\set who 'it''s\x21'
\set name t
\set filter 'x > :n'
\set copy :n
SELECT :n::text, :'who', ':n', a[1:n], a[1:m] /* :n */ FROM :"name" WHERE :filter;
\set n 1
SELECT :n, :copy;`;
    expect(await sqlOf(script)).toEqual([
      `SELECT 42::text, 'it''s!', ':n', a[142], a[1:m] /* :n */ FROM "t" WHERE x > 42`,
      'SELECT 1, 42',
    ]);
  });

  test.each([
    '',
    '\\set v 1\n\\unset v',
    '\\set v `echo 1`',
    '\\set v random(1, 100)',
    '\\set v 1\nSELECT max(x) AS v FROM t \\gset',
    '\\set v :v',
  ])('have no value after %j, and become parameters', async (above) => {
    const { statements } = await read(`${above}\nSELECT FROM t WHERE y = $1 AND x IN (:v, :v) AND d > date :'day';`);
    expect(statements.at(-1)).toMatchObject({
      sql: 'SELECT FROM t WHERE y = $1 AND x IN ($2, $2) AND d > $3::date',
      unbound: ['$1', ':v', ':day'],
    });
  });

  test('one that stands for a name and has no value is reported', async () => {
    const { statements, problems } = await read("SELECT FROM :table;\nSELECT json_object('a':x) FROM t;");
    expect(statements).toEqual([{ sql: "SELECT json_object('a':x) FROM t", line: 2 }]);
    expect(problems).toEqual([{ line: 1, reason: expect.stringMatching(/:table.*\\set/) }]);
  });

  test('one that would grow past the limit of a statement has no value', async () => {
    const levels = [...'abcd'].map((name, i) => `\\set ${name} '${`:${'bcde'[i]} `.repeat(50)}'\n`).join('');
    const { statements } = await read(
      `${levels}\\set e x\nSELECT :a;\n\\set f xx\n${'\\set f :f:f\n'.repeat(19)}SELECT :f;`,
    );
    expect(statements.map(({ unbound }) => unbound)).toEqual([[':a'], [':f']]);
  });
});
