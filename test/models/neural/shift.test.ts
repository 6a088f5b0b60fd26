import { beforeAll, describe, expect, it } from 'vitest';
import { sqlToQuery } from '../../../services/query/sql/parse.js';
import { qError, quantile } from '../../../services/support/figures.js';
import { Random } from '../../../services/support/random.js';
import { readSchema } from '../../../services/trainer/database/catalog.js';
import { fitModel } from '../../../services/trainer/fit.js';
import { createCounter } from '../../../services/trainer/labels/counter.js';
import { prepareQueries } from '../../../services/trainer/queries/prepare.js';
import { useDatabases } from '../../fixtures/trained.js';

const createDatabase = useDatabases();
const random = new Random(1);
const SEED = 1;

/** Grade follows age, and hours and job follow grade, so a product of the columns' shares is far off. */
const PEOPLE = Array.from({ length: 5000 }, () => {
  const age = Math.floor(100 * random.next() ** 1.5);
  const grade = Math.floor(age / 25 + 3 * random.next());
  return { age, grade, hours: 10 * grade + random.below(15), job: 'abcd'[(grade + random.below(2)) >> 1] };
});

/** The ranges of age that are trained on, and those after each shift. */
const SHIFTS = {
  granularity: {
    inside: () => `age BETWEEN ${random.below(5)} AND ${95 + random.below(5)}`,
    shifted: (age) => `age BETWEEN ${age - random.below(10)} AND ${age + random.below(10)}`,
  },
  centre: {
    inside: () => random.pick([`age <= ${random.below(50)}`, `age >= ${50 + random.below(50)}`]),
    shifted: () => random.pick([`age >= ${1 + random.below(49)}`, `age <= ${50 + random.below(49)}`]),
  },
};

function drawQuery(ageFilter: (age: number) => string): string {
  const { age, grade, hours, job } = random.pick(PEOPLE);
  const others = [
    `grade ${random.pick(['=', '<=', '>='])} ${grade}`,
    `hours ${random.pick(['<=', '>='])} ${hours}`,
    `job = '${job}'`,
  ].filter(() => random.next() < 0.8);
  return `people WHERE ${[ageFilter(age), ...others].join(' AND ')}`;
}

let database: Awaited<ReturnType<typeof createDatabase>>;
beforeAll(async () => {
  database = await createDatabase(`
    CREATE TABLE people AS
      SELECT * FROM json_to_recordset('${JSON.stringify(PEOPLE)}') AS person(age int, grade int, hours int, job text);
    ANALYZE;`);
  await database.client.query('BEGIN');
});

/** Gives PostgreSQL's median q-error, and a function that trains a model and gives its medians. */
async function scenario(shift: keyof typeof SHIFTS) {
  const { client, planned } = database;
  const schema = await readSchema(client);
  const counter = createCounter(client, schema);
  const parse = (from) => sqlToQuery(`SELECT * FROM ${from}`, schema);
  const draw = (length, side) => Array.from({ length }, () => drawQuery(SHIFTS[shift][side]));
  const training = draw(1200, 'inside');
  const shared = { client, schema, seed: SEED, progress: () => {} };
  const queries = await prepareQueries({ ...shared, counter, workload: training.map(parse), generate: 0 });
  const testSet = async (side) => {
    const tests = [];
    for (const from of draw(200, side).filter((each) => !training.includes(each))) {
      const query = parse(from);
      tests.push({ query, rows: await counter.countQuery(query), planned: await planned(from) });
    }
    return tests.filter(({ rows }) => rows > 0);
  };
  const [inside, shifted] = [await testSet('inside'), await testSet('shifted')];
  const median = (tests, estimate) =>
    quantile(
      tests.map((each) => qError(estimate(each), each.rows)),
      0.5,
    );
  return {
    postgres: median(inside, (each) => each.planned),
    async errorsOf(kind: string, settings: object = {}, seed = SEED) {
      const small = { prior: false, width: 64, batch: 48, maxSteps: 600, epochs: 100, threads: 1, ...settings };
      const { model } = await fitModel({ ...shared, seed, kind, settings: small, queries: async () => queries });
      const estimate = ({ query }) => model.rows(query);
      return { inside: median(inside, estimate), shifted: median(shifted, estimate) };
    },
  };
}

describe('without its prior, after a granularity shift', () => {
  let made: Awaited<ReturnType<typeof scenario>>;
  let backbone: { inside: number; shifted: number };
  beforeAll(async () => {
    made = await scenario('granularity');
    backbone = await made.errorsOf('mscn');
  });

  it('MSCN learns correlated columns from queries alone', async () => {
    const untrained = await made.errorsOf('mscn', { maxSteps: 1 });
    expect(untrained.inside).toBeGreaterThan(1.5);
    expect(made.postgres).toBeGreaterThan(1.5);
    expect(backbone.inside).toBeLessThan(1.15);
  });

  it('SeConCDF-MSCN beats its backbone, and matches it in distribution', async () => {
    const seconcdf = await made.errorsOf('seconcdf-mscn');
    expect(seconcdf.shifted).toBeLessThan(backbone.shifted / 1.5);
    expect(seconcdf.inside).toBeLessThan(1.1 * backbone.inside);
  });

  it.each(['mscn', 'seconcdf-mscn', 'lwnn', 'seconcdf-lwnn'])("%s learns by the authors' recipe", async (kind) => {
    const smaller = { rate: 0.01, ...(kind.startsWith('seconcdf') && { cdfBatch: 16 }) };
    const { inside } = await made.errorsOf(kind, { preset: 'paper-census', ...smaller });
    expect(inside).toBeLessThan(made.postgres);
  });
});

it('after a centre move, SeConCDF-MSCN is no worse than its backbone', async () => {
  const { errorsOf } = await scenario('centre');
  // Networks this small differ more by seed than by loss, and their runs are too short to choose ω by.
  const totals = { backbone: 0, seconcdf: 0 };
  for (const seed of [1, 2, 3, 4]) {
    totals.backbone += (await errorsOf('mscn', {}, seed)).shifted;
    totals.seconcdf += (await errorsOf('seconcdf-mscn', { omega1: '1', omega2: '1' }, seed)).shifted;
  }
  expect(totals.seconcdf).toBeLessThan(totals.backbone);
});
