import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { afterAll, beforeAll } from 'vitest';
import type { AdviseOptions } from '../../services/advice/context.js';
import { advise } from '../../services/advice/index.js';
import { findInstallation } from '../../services/bridge/installation.js';
import type { Server } from '../fixtures/postgres.js';
import { startPostgres } from '../fixtures/postgres.js';

const { binFolder } = await findInstallation();

/** Three columns that say one thing make 800 orders look like one, and `fee` is read again for each. */
export const ORDERS = `
  CREATE TABLE orders AS SELECT g AS id, g % 35 AS region, g % 35 AS depot, g % 35 AS courier, g % 499::numeric AS fee_no
    FROM generate_series(1, 28000) g;
  CREATE TABLE fee AS SELECT g::numeric AS fee_no, g % 7 AS cents FROM generate_series(1, 499) g;
  ANALYZE orders, fee;`;
export const SLOW_ORDERS =
  'SELECT sum(cents) FROM orders LEFT JOIN fee USING (fee_no) WHERE region = 7 AND depot = 7 AND courier = 7';

/** A server whose databases belong to `dba`, who has only the rights that a managed server gives. */
export function useManagedServer(libraries = 'pg_stat_statements', isSkipped = false) {
  let [server, made]: [Server | undefined, number] = [undefined, 0];
  const clients: pg.Client[] = [];
  const folder = mkdtempSync(join(tmpdir(), 'rowcast-advice-'));

  async function open(url: string): Promise<pg.Client> {
    const client = new pg.Client(url);
    clients.push(client);
    await client.connect();
    return client;
  }

  beforeAll(async () => {
    if (isSkipped) return;
    const settings = { shared_preload_libraries: libraries, autovacuum: 'off', max_parallel_workers_per_gather: 0 };
    server = await startPostgres({ settings });
    await (await open(server.url)).query('CREATE ROLE dba LOGIN IN ROLE pg_read_all_stats; CREATE ROLE reader LOGIN');
  });
  afterAll(async () => {
    await Promise.all(clients.map((client) => client.end()));
    await server?.stop();
    rmSync(folder, { recursive: true });
  });

  return async (setup: string, asProvider = '') => {
    const name = `advice_${++made}`;
    const adminUrl = await server.createDatabase(name);
    const admin = await open(adminUrl);
    await admin.query(`ALTER DATABASE ${name} OWNER TO dba; ALTER SCHEMA public OWNER TO dba; ${asProvider}`);
    const urlOf = (username: string) => Object.assign(new URL(adminUrl), { username, password: '' }).href;
    const url = urlOf('dba');
    /** In a new session, as a user would run a script. */
    const psql = (input: string) =>
      execFileSync(join(binFolder, 'psql'), ['-XqAt', '-v', 'ON_ERROR_STOP=1', url], {
        input,
        encoding: 'utf8',
      }).trim();
    const file = (content: string | Buffer, fileName = 'workload.sql') => {
      const path = join(folder, `${name}-${fileName}`);
      writeFileSync(path, content);
      return path;
    };
    psql(setup);
    return {
      url,
      urlOf,
      admin,
      psql,
      file,
      session: () => open(url),
      advise: (sql: string, options: Partial<AdviseOptions> = {}) =>
        advise({ db: url, workload: file(sql), ...options }),
    };
  };
}
