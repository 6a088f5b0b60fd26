import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import type { Query } from '../../services/query/query.js';
import { connect } from '../../services/trainer/database/connection.js';
import { train } from '../../services/trainer/train.js';
import { startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';

/** Model files of the shop (2,000 customers), of the shop later on (3,000), and of another database (7). */
export function useShopModels() {
  const folder = mkdtempSync(join(tmpdir(), 'rowcast-daemon-'));
  chmodSync(folder, 0o755);
  const files = { folder, shop: join(folder, 'shop'), grown: join(folder, 'grown'), kiosk: join(folder, 'kiosk') };
  beforeAll(async () => {
    const server = await startPostgres();
    try {
      const [shop, kiosk] = [await server.createDatabase('shop'), await server.createDatabase('kiosk')];
      for (const [db, out, sql] of [
        [shop, files.shop, SHOP_SQL],
        [shop, files.grown, 'INSERT INTO customers (id) SELECT generate_series(2001, 3000); ANALYZE'],
        [kiosk, files.kiosk, 'CREATE TABLE customers AS SELECT generate_series(1, 7) id; ANALYZE'],
      ]) {
        const client = await connect(db);
        await client.query(sql).finally(() => client.end());
        await train({ db, out });
      }
    } finally {
      await server.stop();
    }
  });
  afterAll(() => rmSync(folder, { recursive: true }));
  return files;
}

/** A star of `tables` customers joined on id, whose every sub-plan has as many rows as the table. */
export function customers(tables = 1, database = 'shop'): Query {
  const all = [...Array(tables).keys()];
  return {
    database: { name: database },
    tables: all.map((i) => ({ alias: `c${i}`, schema: 'public', name: 'customers', filters: [] })),
    joins: all.slice(1).map((table) => ({ left: { table: 0, column: 'id' }, right: { table, column: 'id' } })),
  };
}

export function filtered(predicate: object, extra: object = {}) {
  const query = customers();
  return { ...query, tables: [{ ...query.tables[0], filters: [{ predicate }], ...extra }] };
}
