import { createHash } from 'node:crypto';
import pg from 'pg';

const { FLOAT4, FLOAT8 } = pg.types.builtins;
/** A sum of floats depends on the order of its terms, and so on the plan. */
const COMPARED_DIGITS: Readonly<Record<number, number>> = { [FLOAT4]: 3, [FLOAT8]: 9 };

export const TEXT_CELLS = {
  getTypeParser(type: number): (text: string) => string {
    const digits = COMPARED_DIGITS[type];
    return digits ? (text) => (Number(text) + 0).toPrecision(digits) : (text) => text;
  },
};

/**
 * Runs the statement and hashes its rows as they arrive, in a way that ignores their order but not their number.
 * For a write, `rows` is how many it changed.
 */
export function hashResult(client: pg.Client, sql: string): Promise<{ rows: number; hash: string }> {
  const config = { text: sql, rowMode: 'array', queryMode: 'extended', types: TEXT_CELLS };
  let [rows, total] = [0, 0n];
  return new Promise((resolve, reject) => {
    client
      .query(new pg.Query(config))
      .on('row', (row) => {
        rows++;
        total = BigInt.asUintN(64, total + createHash('sha1').update(JSON.stringify(row)).digest().readBigUInt64LE());
      })
      .on('error', reject)
      .on('end', ({ rowCount }) => resolve({ rows: rowCount ?? rows, hash: total.toString(16) }));
  });
}
