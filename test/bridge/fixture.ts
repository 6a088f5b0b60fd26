import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type pg from 'pg';
import { afterAll, afterEach, beforeAll, beforeEach } from 'vitest';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import type { LocalServer, ServerOptions } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { connect } from '../../services/trainer/database/connection.js';
import type { MockDaemon } from './mock-daemon.js';
import { answering, startMockDaemon } from './mock-daemon.js';

// biome-ignore lint/suspicious/noExplicitAny: EXPLAIN's JSON has no fixed shape
export type PlanNode = Record<string, any>;

export const PRELOADED = { shared_preload_libraries: 'rowcast' };

/** What CREATE EXTENSION would run, if the server's own folders could be written. */
export const STATISTICS_SQL = ['rowcast--1.0.sql', 'rowcast--1.0--1.1.sql', 'rowcast--1.1--1.2.sql']
  .map((name) => readFileSync(join(EXTENSION_SOURCE, name), 'utf8').replace(/^\\echo.*/, ''))
  .join('')
  .replaceAll('MODULE_PATHNAME', 'rowcast');

function nodesOf(node: PlanNode): PlanNode[] {
  return [node, ...(node.Plans ?? []).flatMap(nodesOf)];
}

export class Session {
  readonly notices: { severity?: string; message?: string; detail?: string }[] = [];

  constructor(readonly client: pg.Client) {
    client.on('notice', (notice) => this.notices.push(notice));
  }

  async rows(sql: string, values?: unknown[]) {
    const result = await this.client.query(sql, values);
    return (Array.isArray(result) ? result.at(-1) : result).rows;
  }

  async value(sql: string) {
    return Object.values((await this.rows(sql))[0])[0] as PlanNode[string];
  }

  async explain(sql: string, options = '') {
    const [{ Plan: plan, Rowcast: rowcast }] = await this.value(
      `EXPLAIN (FORMAT JSON ${options && `, ${options}`}) ${sql}`,
    );
    const nodes = nodesOf(plan);
    return {
      plan,
      rowcast,
      nodes,
      rows: plan['Plan Rows'],
      types: nodes.map((node) => node['Node Type']),
      scanOf: (alias: string) => nodes.find((node) => node.Alias === alias) as PlanNode,
    };
  }

  async natively<T>(work: () => Promise<T>) {
    const mode = await this.value('SHOW rowcast.mode');
    await this.rows('SET rowcast.mode = off');
    return work().finally(() => this.rows(`SET rowcast.mode = ${mode}`));
  }
}

/** One server for the file. Each test gets a new mock daemon, and a new session that has Rowcast on. */
export function useBridge(setUp: string, settings: ServerOptions['settings'] = PRELOADED) {
  const sessions: Session[] = [];
  const bridge = {
    server: undefined as unknown as LocalServer,
    daemon: undefined as unknown as MockDaemon,
    db: undefined as unknown as Session,
    async open(url?: string): Promise<Session> {
      const session = new Session(await connect(url ?? bridge.server.url));
      sessions.push(session);
      if (!settings.shared_preload_libraries) await session.rows("LOAD 'rowcast'");
      await session.rows(`SET rowcast.daemon = '${bridge.daemon.address}'; SET rowcast.mode = on`);
      return session;
    },
    answer(rows: Parameters<typeof answering>[0]) {
      bridge.daemon.behaviour = answering(rows);
    },
    /** What the daemon is asked while `sql` is planned. */
    async requestsFor(sql: string, session?: Session) {
      bridge.daemon.requests.length = 0;
      await (session ?? bridge.db).explain(sql);
      return [...bridge.daemon.requests];
    },
  };
  beforeAll(async () => {
    // Tests of the timeout set their own. The others must not depend on the machine's load.
    const defaults = { 'rowcast.timeout': '20s', autovacuum: false, jit: false };
    bridge.server = await startLocalServer({ extension: true, settings: { ...defaults, ...settings } });
    const client = await connect(bridge.server.url);
    await client.query(setUp).finally(() => client.end());
  });
  beforeEach(async () => {
    bridge.daemon = await startMockDaemon();
    bridge.db = await bridge.open();
  });
  afterEach(async () => {
    await Promise.all(sessions.splice(0).map((session) => session.client.end()));
    await bridge.daemon.stop();
  });
  afterAll(() => bridge.server?.stop());
  return bridge;
}
