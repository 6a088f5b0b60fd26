import { beforeAll, describe, expect, it } from 'vitest';
import { sqlToQuery } from '../../../services/query/sql/parse.js';
import { qError, quantile } from '../../../services/support/figures.js';
import { Random } from '../../../services/support/random.js';
import { readSchema } from '../../../services/trainer/database/catalog.js';
import { fitModel } from '../../../services/trainer/fit.js';
import { prepareQueries } from '../../../services/trainer/queries/prepare.js';
import { useDatabases } from '../../fixtures/trained.js';

const createDatabase = useDatabases();

/** Grade rises with age, and hours with grade, so a product of the columns' shares is far off. */
const PEOPLE_SQL = `
  SELECT setseed(0.1);
  CREATE TABLE people AS
    SELECT age, grade, (grade * 8 + random() * 25)::int AS hours, chr(97 + (random() ^ 2 * 4)::int) AS job
    FROM (SELECT age, (age / 14.0 + random() * 2)::int AS grade
      FROM (SELECT (40 * (random() + random()))::int AS age FROM generate_series(1, 8000)) ages) graded;
  ANALYZE;`;

/** Training bounds age from the nearer end of 0 to 80. A centre move bounds it from the farther one. */
function drawFilter(random: Random, isMoved: boolean): string {
  const age = 10 + random.below(60);
  const others = [
    `grade = ${1 + random.below(6)}`,
    `hours ${random.pick(['<=', '>='])} ${20 + random.below(50)}`,
    `job = '${random.pick([...'abcde'])}'`,
  ].filter(() => random.next() < 0.5);
  return [`age ${age < 40 === isMoved ? '>=' : '<='} ${age}`, ...others].join(' AND ');
}

type Errors = Record<'inside' | 'moved' | 'postgres', number>;
let medianErrors: (kind: string, settings: object) => Promise<Errors>;

beforeAll(async () => {
  const { client, count, planned } = await createDatabase(PEOPLE_SQL);
  await client.query('BEGIN');
  const schema = await readSchema(client);
  const random = new Random(1);
  const draw = (length, isMoved) => Array.from({ length }, () => `people WHERE ${drawFilter(random, isMoved)}`);
  const parse = (from) => sqlToQuery(`SELECT * FROM ${from}`, schema);
  const training = draw(2000, false);
  const shared = { client, schema, seed: 1, progress: () => {} };
  const queries = await prepareQueries({ ...shared, workload: training.map(parse), generate: 0 });
  const labelled = async (froms) => {
    const tests = [];
    for (const from of froms) tests.push({ query: parse(from), rows: await count(from), planned: await planned(from) });
    return tests.filter(({ rows }) => rows > 0);
  };
  const inside = await labelled(draw(250, false).filter((from) => !training.includes(from)));
  const moved = await labelled(draw(120, true));
  const median = (tests, estimate) =>
    quantile(
      tests.map((each) => qError(estimate(each), each.rows)),
      0.5,
    );
  medianErrors = async (kind, settings) => {
    const small = { width: 64, maxSteps: 600, epochs: 100, threads: 1, ...settings };
    const { model } = await fitModel({ ...shared, kind, settings: small, queries: async () => queries });
    const estimate = ({ query }) => model.rows(query);
    return {
      inside: median(inside, estimate),
      moved: median(moved, estimate),
      postgres: median(inside, (each) => each.planned),
    };
  };
});

describe('without its prior', () => {
  let backbone: Errors;
  beforeAll(async () => {
    backbone = await medianErrors('mscn', { prior: false });
  });

  it('MSCN learns correlated columns from queries alone', async () => {
    const untrained = await medianErrors('mscn', { prior: false, maxSteps: 1 });
    console.log(backbone, untrained);
    expect(backbone.inside).toBeLessThan(1.25);
    expect(backbone.postgres).toBeGreaterThan(1.5);
    expect(untrained.inside).toBeGreaterThan(2);
  });

  it('SeConCDF-MSCN beats its backbone after a centre move, and matches it before', async () => {
    const seconcdf = await medianErrors('seconcdf-mscn', { prior: false });
    console.log(seconcdf, await medianErrors('seconcdf-mscn', { prior: false, anchors: 0 }));
    expect(seconcdf.moved - 1).toBeLessThan((backbone.moved - 1) / 1.5);
    expect(seconcdf.inside).toBeLessThan(1.1 * backbone.inside);
  });
});

it.each(['mscn', 'seconcdf-mscn', 'lwnn', 'seconcdf-lwnn'])("%s learns by the authors' recipe", async (kind) => {
  const batches = { batch: 48, ...(kind.startsWith('seconcdf') && { cdfBatch: 16 }) };
  const errors = await medianErrors(kind, { preset: 'paper-census', rate: 0.01, ...batches });
  console.log(kind, errors);
  expect(errors.inside).toBeLessThan(errors.postgres);
});
