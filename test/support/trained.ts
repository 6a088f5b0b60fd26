import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import type { ServerOptions } from '../../services/harness/postgres/local-server.js';
import { loadModel } from '../../services/models/model.js';
import { loadParser, sqlToQuery } from '../../services/query/sql/parse.js';
import { connect } from '../../services/trainer/database/connection.js';
import { type TrainOptions, train } from '../../services/trainer/train.js';
import { type Server, startPostgres } from './postgres.js';

/** One server for a test file, with as many databases and models as its tests make. */
export function useDatabases(options?: ServerOptions) {
  let server: Server;
  let [folder, made] = ['', 0];
  const clients: { end(): Promise<void> }[] = [];
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
    [server] = await Promise.all([startPostgres(options), loadParser()]);
  });
  afterAll(async () => {
    await Promise.all(clients.map((client) => client.end()));
    await server?.stop();
    rmSync(folder, { recursive: true });
  });

  return async (setUp: string) => {
    const url = await server.createDatabase(`db${made++}`);
    const client = await connect(url);
    clients.push(client);
    await client.query(setUp);
    const path = (name: string) => join(folder, `${made++}-${name}`);
    return {
      url,
      client,
      path,
      /** These take a FROM clause and what follows it. */
      count: async (from: string) => Number((await client.query(`SELECT count(*) FROM ${from}`)).rows[0].count),
      planned: async (from: string) =>
        (await client.query(`EXPLAIN (FORMAT JSON) SELECT FROM ${from}`)).rows[0]['QUERY PLAN'][0].Plan['Plan Rows'],
      async train(trainOptions: Partial<TrainOptions> = {}) {
        const result = await train({ db: url, out: path('model.rowcast'), ...trainOptions });
        const model = await loadModel(result.file);
        const query = (from: string) => sqlToQuery(`SELECT * FROM ${from}`, model.schema);
        return { ...result, model, query, rows: (from: string) => model.rows(query(from)) };
      },
    };
  };
}
