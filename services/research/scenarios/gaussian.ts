/** The paper's synthetic table: a 10-dimensional, highly correlated Gaussian. It gives neither size nor correlation. */
import { Random } from '../../support/random.js';
import { connect } from '../../trainer/database/connection.js';

const ROWS = 50_000;
const DIMENSIONS = 10;
const CORRELATION = 0.9;

/** Creates `gaussian (x1, ..., x10)` in an empty database. The rows are the same every time. */
export async function loadGaussian(url: string): Promise<void> {
  const random = new Random(0, 'gaussian');
  const shared = Array.from({ length: ROWS }, () => random.normal() * Math.sqrt(CORRELATION));
  const names = Array.from({ length: DIMENSIONS }, (_, i) => `x${i + 1}`);
  const columns = names.map(() =>
    shared.map((part) => (part + random.normal() * Math.sqrt(1 - CORRELATION)).toFixed(4)),
  );
  const client = await connect(url);
  try {
    await client.query(`BEGIN; CREATE TABLE gaussian (${names.map((name) => `${name} float8`)})`);
    await client.query(
      `INSERT INTO gaussian SELECT * FROM unnest(${names.map((_, i) => `$${i + 1}::float8[]`)})`,
      columns,
    );
    await client.query('ANALYZE gaussian; COMMIT');
  } finally {
    await client.end();
  }
}
