import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { kind as seconcdfMscn } from '../../../services/models/kinds/seconcdf-mscn.js';
import { decodeModel } from '../../../services/models/model-file.js';
import { sqlToQuery } from '../../../services/query/sql/parse.js';
import { qError, quantile } from '../../../services/support/figures.js';
import { readSchema } from '../../../services/trainer/database/catalog.js';
import { fitModel } from '../../../services/trainer/fit.js';
import { prepareQueries } from '../../../services/trainer/queries/prepare.js';
import { runCli } from '../../fixtures/cli.js';
import { SHOP_SQL } from '../../fixtures/shop.js';
import { useDatabases } from '../../fixtures/trained.js';

const createDatabase = useDatabases();
const QUICK = { width: 64, maxSteps: 400 };

const JOINS = [
  "customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'",
  "customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'basic' AND c.age BETWEEN 30 AND 50",
  'orders o JOIN reviews r USING (customer_id) WHERE o.quantity >= 11',
  "customers c, orders o, reviews r WHERE o.customer_id = c.id AND r.customer_id = c.id AND c.tier = 'silver'",
  "products p JOIN orders o ON o.product_id = p.id WHERE p.price < 20 AND p.name LIKE 'red%'",
];
const TABLES = [
  'orders WHERE quantity BETWEEN 3 AND 8 AND paid',
  "orders WHERE quantity > 10 AND placed >= '2021-01-01'",
  "customers WHERE age > 40 AND tier = 'basic'",
  'reviews WHERE stars <= 3',
  'products WHERE price BETWEEN 50 AND 250',
];

/** A database whose training queries are labelled once, for all the models that are trained on it. */
async function labelledDatabase(setUp: string, generate: number) {
  const database = await createDatabase(setUp);
  const { client } = database;
  await client.query('BEGIN');
  const schema = await readSchema(client);
  const queries = await prepareQueries({ client, schema, seed: 1, workload: [], generate, progress: () => {} });
  const query = (from) => sqlToQuery(`SELECT * FROM ${from}`, schema);
  async function train(kind, settings, seed = 1) {
    const messages = [];
    const progress = (line) => messages.push(line);
    const { file, model } = await fitModel({
      client,
      schema,
      kind,
      seed,
      settings,
      progress,
      queries: async () => queries,
    });
    const rows = (from) => model.rows(query(from));
    const errors = async (all) => {
      const found = [];
      for (const from of all) found.push(qError(rows(from), await database.count(from)));
      return found;
    };
    return { file, model, messages, rows, errors, query, state: decodeModel(file, kind).state };
  }
  return { ...database, train };
}
type Database = Awaited<ReturnType<typeof labelledDatabase>>;

let shop: Database;
beforeAll(async () => {
  shop = await labelledDatabase(SHOP_SQL, 1500);
});

describe('seconcdf-mscn', () => {
  let trained: Awaited<ReturnType<Database['train']>>;
  beforeAll(async () => {
    trained = await shop.train('seconcdf-mscn', { ...QUICK, maxSteps: 1200 });
  });

  it('counts the joins that PostgreSQL misjudges', async () => {
    expect(Math.max(...(await trained.errors([...JOINS, ...TABLES])))).toBeLessThan(1.6);
    expect(qError(await shop.planned(JOINS[0]), await shop.count(JOINS[0]))).toBeGreaterThan(10);
  });

  it('keeps the ω that did best on the shifted queries, and names its engine', async () => {
    const trials = trained.messages.flatMap(
      (line) =>
        line
          .match(/^With ω = ([\d.]+),.* ([\d.]+)$/)
          ?.slice(1)
          .map(Number) ?? [],
    );
    const scores = new Map(trials.flatMap((value, i) => (i % 2 ? [] : [[value, trials[i + 1]]])));
    expect(scores.size).toBeGreaterThan(1);
    expect(scores.get(Number(trained.state.details.settings.omega1))).toBe(Math.min(...scores.values()));
    expect(trained.messages.join('\n')).toMatch(/steps with (native|TensorFlow\.js) \(\w+\)/);
  });

  it('gives a sub-plan the same rows alone as among the others, in any order of tables', () => {
    const { subplans } = trained.model.estimate(trained.query(JOINS[3]));
    expect(subplans).toHaveLength(7);
    const pair = "orders o, customers c WHERE c.tier = 'silver' AND c.id = o.customer_id";
    expect(subplans.find(({ tables }) => tables === 0b011).rows / trained.rows(pair)).toBeCloseTo(1, 3);
  });

  it('answers alike from its file without the native kernels', async () => {
    const path = shop.path('model.rowcast');
    writeFileSync(path, trained.file);
    const args = ['estimate', '--model', path, `SELECT * FROM ${JOINS[1]}`];
    const { stdout } = await runCli(args, { env: { ROWCAST_KERNELS: 'portable' } });
    expect(Number(stdout) / trained.rows(JOINS[1])).toBeCloseTo(1, 2);
  });

  it('refuses a network in a newer format', () => {
    const state = { ...trained.state, details: { ...trained.state.details, format: 2 } };
    expect(() => seconcdfMscn.load(state, trained.model.schema)).toThrow('Upgrade Rowcast');
  });

  it('answers a shape that it never saw, and passes on a join that it does not know', async () => {
    const aliases = ['a', 'b', 'c', 'd', 'e', 'f', 'g'];
    const chain = `orders o ${aliases.map((alias) => `JOIN customers ${alias} ON ${alias}.id = o.customer_id`).join(' ')}`;
    expect(qError(trained.rows(`${chain} WHERE o.paid`), await shop.count(`${chain} WHERE o.paid`))).toBeLessThan(3);
    const { subplans } = trained.model.estimate(trained.query('orders o JOIN reviews r ON o.quantity = r.stars'));
    expect(subplans.map(({ tables }) => tables)).toEqual([1, 2]);
  });
});

describe('every other kind', () => {
  it.each([
    ['mscn', JOINS, 1.3],
    ['robust-mscn', JOINS, 1.3],
    ['lwnn', TABLES, 1.5],
    ['seconcdf-lwnn', TABLES, 1.5],
    ['neurocdf-lwnn', TABLES, 1.5],
    ['neurocdf-mscn', TABLES, 1.5],
  ])('%s learns', async (kind, queries, median) => {
    const trained = await shop.train(kind, QUICK);
    expect(quantile(await trained.errors(queries), 0.5)).toBeLessThan(median);
    if (!kind.startsWith('neurocdf')) return;
    const [left, right, both] = ['BETWEEN 2 AND 5', 'BETWEEN 6 AND 14', 'BETWEEN 2 AND 14'].map((range) =>
      trained.rows(`orders WHERE quantity ${range} AND placed >= '2020-06-01'`),
    );
    expect((left + right) / both).toBeCloseTo(1, 4);
  });
});

it.each([
  [{ prior: false, sampleBitmaps: true }, 1.5],
  [{ preset: 'paper', batch: 64, rate: 0.003, subplans: true, schedule: true }, 3.5],
])('mscn learns joins without its prior, with %o', async (settings, median) => {
  const trained = await shop.train('mscn', { ...QUICK, ...settings });
  expect(quantile(await trained.errors(JOINS.slice(0, 4)), 0.5)).toBeLessThan(median);
});

describe('settings', () => {
  const BRIEF = { width: 64, maxSteps: 8, omega1: 1, omega2: 1, sampleRows: 256, fanoutRows: 64 };
  let small: Database;
  const briefly = (settings, seed = 1) => small.train('seconcdf-mscn', { ...BRIEF, ...settings }, seed);
  beforeAll(async () => {
    small = await labelledDatabase(`${SHOP_SQL} DROP TABLE orders, products;`, 100);
  });

  const digestOf = async (settings, seed = 1) =>
    createHash('sha256')
      .update((await briefly(settings, seed)).state.tensors.weights)
      .digest('hex');

  it('repeats from a seed, with any number of threads', async () => {
    const first = await digestOf({ threads: 1 });
    expect(await digestOf({ threads: 3 })).toBe(first);
    expect(await digestOf({ threads: 1 }, 2)).not.toBe(first);
  });

  it('each change what is learned', async () => {
    const changes = [
      {},
      { cdfLoss: false },
      { consistencyLoss: false },
      { cdfError: 'absolute' },
      { spareNegative: true },
      { corners: 16 },
      { extraCorners: 'sample' },
      { sampleBitmaps: true },
      { joinBitmaps: true },
      { masking: 0.2 },
      { prior: false },
      { fanoutRows: 0 },
      { encoding: 'minmax' },
      { pooling: 'mean' },
      { scale: 'global', prior: false },
      { loss: 'rmse' },
      { headLayers: 0 },
      { schedule: false },
      { anchors: 0 },
      { knots: 'never' },
      { cdfQueries: 'fresh' },
      { consistencyDraws: 2 },
      { nullCorners: false },
      { encoding: 'operator' },
      { sampleBitmaps: true, plainBitmaps: true },
      { output: 'log', prior: false },
      { output: 'selectivity', prior: false },
      { init: 'fanIn' },
      { subplans: false },
    ];
    const seen = new Set();
    for (const change of changes) {
      const weights = await digestOf(change);
      expect(seen.has(weights), JSON.stringify(change)).toBe(false);
      seen.add(weights);
    }
  });

  it('trains the same network through TensorFlow.js', async () => {
    const portable = await briefly({ engine: 'tfjs' });
    expect(portable.messages.join('\n')).toContain('with TensorFlow.js');
    const join = 'customers c JOIN reviews r ON r.customer_id = c.id WHERE c.age > 30 AND r.stars < 4';
    expect(portable.rows(join) / (await briefly({})).rows(join)).toBeCloseTo(1, 2);
  });

  it('trains on the engine that is named, or says why it cannot', async () => {
    expect((await briefly({ engine: 'tfjs-wasm' })).messages.join('\n')).toContain('with TensorFlow.js (wasm)');
    const outcome = await briefly({ engine: 'tfjs-node' }).then(({ messages }) => messages.join('\n'), String);
    expect(outcome).toMatch(/with TensorFlow\.js \(tensorflow\)|Cannot load @tensorflow\/tfjs-node.*Install it/);
  });

  it("lays a preset under the user's own settings", async () => {
    const { model } = await briefly({ preset: 'paper', omega1: 3 });
    expect(model.settings).toMatchObject({ encoding: 'operator', consistencyDraws: 2, width: 64, omega1: '3' });
    await expect(small.train('synopsis', { preset: 'paper' })).rejects.toThrow('no settings for the kind synopsis');
  });

  it.each([
    [{ preset: 'toString' }, 'Choose from: paper, paper-census'],
    [{ width: 100 }, 'a multiple of 64'],
    [{ batch: 0 }, 'a whole number from 1'],
    [{ encoding: 'onehot' }, 'minmax or quantile'],
    [{ omega1: 'high' }, 'auto or a number'],
  ])('refuses %o', async (settings, advice) => {
    await expect(briefly(settings)).rejects.toThrow(advice);
  });
});

describe('an awkward database', () => {
  let awkward: Database;
  beforeAll(async () => {
    awkward = await labelledDatabase(
      `
      CREATE TABLE teams (code text, year smallint, league char(4), notes text, extra jsonb, PRIMARY KEY (code, year));
      INSERT INTO teams SELECT 'T' || t, y, CASE WHEN t < 3 THEN 'big' ELSE 'tiny' END, repeat(md5(t::text), 20), '{}'
        FROM generate_series(1, 20) t, generate_series(2000, 2009) y;
      CREATE TABLE games (code text, year smallint, score float8, ticket uuid, huge bigint, unknown integer,
        FOREIGN KEY (code, year) REFERENCES teams);
      INSERT INTO games SELECT CASE WHEN i % 50 > 0 THEN 'T' || CASE WHEN i % 5 > 0 THEN 1 + i % 2 ELSE 1 + i / 5 % 20 END END,
        2000 + i / 7 % 10, CASE i % 100 WHEN 0 THEN 'NaN' WHEN 1 THEN '-Infinity' ELSE i / 7.0::float8 END,
        md5(i::text)::uuid, 9000000000000000000 + i, NULL FROM generate_series(1, 6000) i;
      CREATE TABLE nothing (code text, year smallint, FOREIGN KEY (code, year) REFERENCES teams);
      CREATE TABLE single (only_one integer); INSERT INTO single VALUES (1);
      CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES;
      CREATE TABLE wide AS SELECT ${Array.from({ length: 300 }, (_, i) => `i % ${i + 2} AS c${i}`)} FROM generate_series(1, 200) i;
      ANALYZE;`,
      400,
    );
  });

  it('is learned, with text and composite keys, NULLs, and wide, tiny and empty tables', async () => {
    const trained = await awkward.train('seconcdf-mscn', { ...QUICK, omega1: 1, omega2: 1 });
    const queries = [
      "teams JOIN games USING (code, year) WHERE league = 'big'",
      "teams JOIN games USING (code, year) WHERE league = 'tiny' AND score > 100",
      'games WHERE code IS NULL',
      'games WHERE unknown IS NULL AND huge > 9000000000000003000',
      "games WHERE score = 'NaN'",
      'wide WHERE c298 < 50 AND c0 = 1',
      'single WHERE only_one = 1',
      'bare',
    ];
    expect(Math.max(...(await trained.errors(queries)))).toBeLessThan(1.6);
    expect(trained.rows('teams JOIN nothing USING (code, year)')).toBe(1);
  });

  it.each(['robust-mscn', 'neurocdf-mscn', 'seconcdf-lwnn'])('gives %s finite answers', async (kind) => {
    const trained = await awkward.train(kind, { ...QUICK, maxSteps: 30 });
    const query = trained.query("teams JOIN games USING (code, year) WHERE score < 'Infinity' AND notes LIKE 'c%'");
    const { subplans } = trained.model.estimate(query);
    expect(subplans).toHaveLength(trained.model.singleTable ? 2 : 3);
    expect(subplans.every(({ rows }) => rows >= 1 && rows < 1e5)).toBe(true);
  });
});
