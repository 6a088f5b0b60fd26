import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { importKind } from '../../services/models/kinds.js';
import { loadModel } from '../../services/models/model.js';
import { evaluate } from '../../services/research/accuracy/evaluate.js';
import { evaluationToCsv } from '../../services/research/accuracy/format.js';
import { scoresOf } from '../../services/research/accuracy/scores.js';
import { countViolations } from '../../services/research/accuracy/violations.js';
import { loadGaussian } from '../../services/research/scenarios/gaussian.js';
import { makeScenario } from '../../services/research/scenarios/make.js';
import { ARMS, PAPER_ARMS } from '../../services/research/study/arms.js';
import { readEvaluation } from '../../services/research/study/store.js';
import { runStudy } from '../../services/research/study/study.js';
import { summarise } from '../../services/research/study/summary.js';
import { connect, inSnapshot } from '../../services/trainer/database/connection.js';
import { resolveSettings } from '../../services/trainer/settings.js';
import { train } from '../../services/trainer/train.js';
import { runCli } from '../fixtures/cli.js';
import { startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';

const folder = mkdtempSync(join(tmpdir(), 'rowcast-accuracy-'));
const progress = () => {};
let server: Awaited<ReturnType<typeof startPostgres>>;
let db: string;

beforeAll(async () => {
  server = await startPostgres();
  db = await server.createDatabase('shop');
  const client = await connect(db);
  await client.query(SHOP_SQL).finally(() => client.end());
});
afterAll(async () => {
  await server?.stop();
  rmSync(folder, { recursive: true });
});

async function scenario(name, options) {
  const out = join(folder, name);
  await inSnapshot(db, (client) => makeScenario(client, { out, seed: 1, train: 200, test: 40, progress, ...options }));
  const read = (part) =>
    readFileSync(join(out, `${part}.sql`), 'utf8')
      .trim()
      .split('\n');
  return { out, train: read('train'), inside: read('in-distribution'), ood: read('ood') };
}

/** Ages run from 18 to 78. */
function ageRange(line) {
  const bound = (op, fallback) => Number(new RegExp(`age ${op} (\\d+)`).exec(line)?.[1] ?? fallback);
  const [low, high] = [(bound('>=', 18) - 18) / 61, (bound('<=', 78) - 17) / 61];
  return { centre: (low + high) / 2, width: high - low };
}

describe('scenario', () => {
  test('a centre move keeps the middle for the shifted queries, with exact counts under the cap', async () => {
    const made = await scenario('centre', { shift: 'centre', column: 'customers.age', maxRows: 5000 });
    expect([made.train, made.inside, made.ood].map((lines) => lines.length)).toEqual([200, 40, 40]);
    const all = [...made.train, ...made.inside, ...made.ood];
    expect(new Set(all).size).toBe(280);
    expect(all.filter((line) => Math.abs(ageRange(line).centre - 0.5) <= 0.25)).toEqual(made.ood);
    expect(Math.max(...all.map((line) => Number.parseInt(line, 10)))).toBeLessThanOrEqual(5000);
    await inSnapshot(db, async (client) => {
      for (const [rows, sql] of made.ood.map((line) => line.split('||')))
        expect((await client.query(sql)).rows[0].count).toBe(rows);
    });
    expect((await scenario('again', { shift: 'centre', column: 'customers.age', maxRows: 5000 })).ood).toEqual(
      made.ood,
    );
  });

  test('a granularity shift splits a workload by width, either way round', async () => {
    const workload = join(folder, 'ages.sql');
    const statements = [18, 19, 20, 21, 40, 70, 72, 74].map((age) => `SELECT * FROM customers WHERE age >= ${age};`);
    writeFileSync(
      workload,
      [...statements, statements[0], 'SELECT * FROM orders;', 'SELECT nonsense FROM;'].join('\n'),
    );
    const ages = (lines) => lines.map((line) => Number(/\d+(?=;)/.exec(line)[0])).sort();
    const made = await scenario('wide', { shift: 'granularity', column: 'age', workload });
    expect([ages([...made.train, ...made.inside]), ages(made.ood)]).toEqual([
      [18, 19, 20, 21],
      [70, 72, 74],
    ]);
    const reversed = await scenario('narrow', { shift: 'granularity', column: 'age', workload, reverse: true });
    expect(ages(reversed.ood)).toEqual([18, 19, 20, 21]);
  });

  test("the authors' join shift trains with a filter on the column and tests without, on uniform queries", async () => {
    const workload = join(folder, 'template.sql');
    writeFileSync(
      workload,
      "SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE age > 1 AND tier = '' AND quantity = 1;",
    );
    const made = await scenario('presence', { shift: 'presence', column: 'age', workload, uniform: true });
    expect([made.train.length, made.ood.length]).toEqual([200, 40]);
    expect([...made.train, ...made.inside].filter((line) => !line.includes('.age '))).toEqual([]);
    expect(made.ood.filter((line) => line.includes('.age '))).toEqual([]);
    const filters = [...made.train, ...made.ood].flatMap((line) => [...line.matchAll(/\.(\w+ [<>=]+) ['\d]/g)]);
    expect([...new Set(filters.map((match) => match[1]))].sort()).toEqual([
      'age <=',
      'age >=',
      'quantity <=',
      'quantity =',
      'quantity >=',
      'tier =',
    ]);
    expect(new Set(made.ood.map((line) => line.match(/public\./g).length))).toEqual(new Set([1, 2]));
    const drawn = await scenario('absence', { shift: 'presence', column: 'age', reverse: true, train: 20, test: 5 });
    expect([drawn.train, drawn.ood].map((lines) => lines.filter((line) => line.includes('.age ')).length)).toEqual([
      0, 5,
    ]);
  });

  test('a point shift trains on ranges of the column, and tests on its single values', async () => {
    const made = await scenario('point', { shift: 'point', column: 'age', train: 40, test: 10 });
    expect(made.train.filter((line) => !/\.age [<>]=/.test(line) || /\.age = /.test(line))).toEqual([]);
    expect(made.ood.filter((line) => /\.age = /.test(line))).toHaveLength(10);
  });

  test('a text column shifts by rank', async () => {
    const made = await scenario('text', { shift: 'centre', column: 'country', train: 30, test: 10 });
    const named = (lines) => lines.flatMap((line) => /country = 'country (\d)'/.exec(line)?.[1] ?? []);
    expect(named(made.train).join('')).toMatch(/^[0189]+$/);
    expect(named(made.ood).join('')).toMatch(/^[2-7]+$/);
  });

  test('unseen join shapes are in no training query', async () => {
    const workload = join(folder, 'shapes.sql');
    const joins = [
      'orders o ON o.customer_id = c.id',
      'reviews o ON o.customer_id = c.id',
      'products o ON o.id = c.id',
    ];
    writeFileSync(
      workload,
      joins
        .flatMap((on) => [20, 30, 40].map((age) => `SELECT 1 FROM customers c JOIN ${on} WHERE age > ${age};`))
        .join('\n'),
    );
    const made = await scenario('shapes', { shift: 'shapes', workload });
    const joined = (lines) => new Set(lines.map((line) => /JOIN (\w+)/.exec(line)[1]));
    expect([joined(made.ood).size, joined([...made.train, ...made.inside]).size]).toEqual([1, 2]);
    expect(joined([...made.train, ...made.inside, ...made.ood]).size).toBe(3);
  });

  test('the Gaussian has ten highly correlated columns', async () => {
    const url = await server.createDatabase('gaussian');
    await loadGaussian(url);
    const { rows } = await inSnapshot(url, (client) => client.query('SELECT corr(x1, x10), stddev(x5) FROM gaussian'));
    expect(rows[0].corr).toBeCloseTo(0.9, 2);
    expect(rows[0].stddev).toBeCloseTo(1, 1);
  });

  test.each([
    [{ shift: 'centre' }, /Name it with --column/],
    [{ shift: 'presence', column: 'age', uniform: true }, /Give --workload/],
    [{ shift: 'presence', column: 'age', bounds: [0, 1] }, /has no bounds/],
    [{ shift: 'centre', column: 'id' }, /4 columns match id/],
    [{ shift: 'centre', column: 'orders.nope' }, /No column .* matches orders.nope/],
    [{ shift: 'granularity', column: 'age', bounds: [0, 1], train: 1, test: 1 }, /Too few queries/],
  ])('refuses %j', (options, message) => expect(scenario('bad', options)).rejects.toThrow(message));
});

describe('evaluate', () => {
  test('computes RMSE, q-errors and stars, for joins and tables apart', () => {
    const outcome = (estimate, isJoin) => ({
      estimate,
      rows: 10,
      unfiltered: 100,
      isJoin,
      wasNegative: estimate === 1,
    });
    const [all, tables, joins] = scoresOf('ood', [outcome(13, false), outcome(1, true), outcome(50, true)]);
    expect(all.rmse).toBeCloseTo(Math.sqrt((0.03 ** 2 + 0.09 ** 2 + 0.4 ** 2) / 3));
    expect([all.qError.p50, all.negatives, all.stars]).toEqual([5, 1, { rmse: 0, qError: 1 }]);
    expect([tables.stars, joins.qError.max, joins.qErrorCurve[0]]).toEqual([{ rmse: 2, qError: 2 }, 10, 5]);
  });

  test('tells a broken sum from a half that is larger than the whole', async () => {
    const cuts = [
      [100, 40, 60],
      [100, 70, 70],
      [100, 130, -30],
    ].map(([whole, ...halves]) => ({ whole, halves }));
    expect(await countViolations(cuts, (rows) => rows)).toEqual({ checks: 3, additivity: 1, monotonicity: 1 });
  });

  test('trains kinds on a scenario and prints a table', async () => {
    const { out } = await scenario('scored', { shift: 'centre', column: 'orders.placed' });
    const { code, stdout } = await runCli([
      'evaluate',
      '--db',
      db,
      '--scenario',
      out,
      '--kind',
      'quadhist:buckets=50,queries=500',
    ]);
    expect(code).toBe(0);
    expect(stdout).toMatch(/^ood +joins +postgres +\d+ +\d\.\d{4}.*[★☆]{2}/m);
    expect(stdout).toMatch(/^quadhist:buckets=50,queries=500 +0 of \d\d +0 of/m);
    expect(stdout).toMatch(/count base tables only/);
  });

  test('scores a model file on a plain workload, as CSV too', async () => {
    const [model, workload] = [join(folder, '=shop.rowcast'), join(folder, 'plain.sql')];
    await train({ db, out: model });
    writeFileSync(
      workload,
      `1||SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold' AND o.quantity >= 10;
       2||SELECT * FROM customers c LEFT JOIN reviews r ON r.customer_id = c.id WHERE c.age % 2 = 0;`,
    );
    const evaluation = await evaluate({
      db,
      workloads: [workload],
      models: [model],
      subplans: true,
      seed: 1,
      progress,
    });
    const [postgres, ours] = evaluation.models.map(({ scores }) => scores.find(({ queries }) => queries === 'joins'));
    expect(postgres.qErrorCurve[0]).toBeGreaterThan(10);
    expect(ours.qErrorCurve[0]).toBeLessThan(1.5);
    const rows = parse(evaluationToCsv({ ...evaluation, models: [{ ...evaluation.models[1], name: '=1+1' }] }), {
      columns: true,
    });
    expect(rows.map((row) => [row.model, row.split, row.queries, row.count])).toEqual(
      [
        ['all', '4'],
        ['tables', '2'],
        ['joins', '2'],
      ].map((rest) => ["'=1+1", 'plain', ...rest]),
    );
  });

  test.each([
    [{}, /either --scenario FOLDER or --workload FILE/],
    [{ scenario: folder }, /is not a scenario: it has no train.sql/],
    [{ workloads: ['x'], kinds: ['leo:nope=1'] }, /has no setting "nope"/],
    [{ workloads: ['x'], kinds: ['leo:1'] }, /KIND:NAME=VALUE/],
  ])('refuses %j', (options, message) =>
    expect(evaluate({ db, seed: 1, progress, ...options })).rejects.toThrow(message),
  );
});

describe('study', () => {
  test('resumes, trains only what is missing, and does not mix designs', async () => {
    const trained = [];
    const out = join(folder, 'study');
    const run = (options) =>
      runStudy({
        data: [],
        db,
        out,
        columns: ['no.such', 'age'],
        seeds: 1,
        train: 40,
        test: 10,
        kinds: ['leo'],
        ...options,
        progress: (message) => message.startsWith('Training ') && trained.push(message.slice(9)),
      });
    expect(await run({ minutes: 0 })).toMatchObject({ complete: false, experiments: [] });
    const first = await run({});
    expect(first.experiments.map(({ shift, arms }) => [shift, arms.map(({ name }) => name)])).toEqual(
      ['centre', 'granularity'].map((shift) => [shift, ['postgres', 'leo']]),
    );
    expect(existsSync(join(out, 'shop', 'centre-1', 'ood.sql'))).toBe(true);
    expect(await run({})).toEqual(first);
    expect(await run({ kinds: ['leo', 'quadhist:buckets=9'] })).toMatchObject({ complete: true });
    expect(trained).toEqual(['leo', 'leo', 'quadhist:buckets=9', 'quadhist:buckets=9']);
    await expect(run({ train: 41 })).rejects.toThrow(/other options/);
  });

  test("with the paper's preset, shifts joins as its authors do and keeps the models", async () => {
    const [out, workload] = [join(folder, 'paper'), join(folder, 'paper.sql')];
    writeFileSync(
      workload,
      'SELECT 1 FROM customers c JOIN reviews r ON r.customer_id = c.id WHERE age = 1 AND stars = 1;',
    );
    const name = "seconcdf-mscn, authors' recipe";
    const sizes = { seeds: 1, train: 40, test: 10, settings: { width: 64, maxSteps: 2 } };
    const run = (options) =>
      runStudy({ data: [], db, out, workload, columns: ['age'], preset: 'paper', progress, ...sizes, ...options });
    const { experiments, complete } = await run({ only: [name], keepModels: true });
    expect(experiments.map(({ shift, arms }) => [shift, arms.length])).toEqual([
      ['centre', 2],
      ['presence', 2],
    ]);
    expect(complete).toBe(false);
    const model = await loadModel(join(out, 'shop', 'presence-1', 'seconcdf-mscn-authors-recipe.rowcast'));
    expect(model.settings).toMatchObject({ encoding: 'operator', width: 64 });
    await expect(run({ only: ['nope'] })).rejects.toThrow('no model "nope"');
    await expect(run({ settings: { nope: 1 } })).rejects.toThrow('has the setting "nope"');
    await expect(run({ preset: undefined })).rejects.toThrow('other options');
  });

  test('reads an older study, whose models had another name', () => {
    const models = [{ name: 'mscn, as published', scores: [1] }];
    writeFileSync(join(folder, 'evaluation.json'), JSON.stringify({ version: 1, models }));
    expect(readEvaluation(folder).models).toEqual([{ name: 'mscn, min-max and absolute errors', scores: [1] }]);
  });

  test.each([...Object.entries(ARMS), ...Object.entries(PAPER_ARMS)])(
    'every model for %s has a name of its own and settings that its kind takes',
    async (_, arms) => {
      expect(new Set(arms.map(({ name }) => name)).size).toBe(arms.length);
      for (const { kind, settings } of arms) {
        const { preset: _preset, ...own } = settings;
        expect(resolveSettings(kind, (await importKind(kind)).defaults, settings)).toMatchObject(own);
      }
    },
  );

  test('judges the claims on medians, and counts the seeds', () => {
    const model = (name, rmse, p50) => ({
      name,
      violations: { checks: 1, additivity: 0, monotonicity: 0 },
      scores: ['in-distribution', 'ood'].map((split) => ({ split, queries: 'all', rmse, qError: { p50, p90: 9 } })),
    });
    const runs = [0.1, 0.2, 0.9].map((rmse) => ({
      models: [model('mscn', 0.5, 2), model('seconcdf-mscn', rmse, 2.5)],
    }));
    expect(summarise('d', 'centre', runs).claims.map(({ held, seedsHeld }) => [held, seedsHeld])).toEqual([
      [true, 2],
      [false, 0],
      [false, 0],
    ]);
  });
});
