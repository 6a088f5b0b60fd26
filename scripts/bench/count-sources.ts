/**
 * What each source of counts adds in mode on. Each statement is planned with all sources, and then without one at a
 * time. Only where the two plans differ are they run.
 *
 *   npx tsx scripts/bench/count-sources.ts (FOLDER | --db URL --workload FILE) [--model FILE|KIND]
 *
 * Times are the backend's CPU time, which a busy machine hardly changes. That needs Linux, and no parallel workers.
 */
import { parseArgs } from 'node:util';
import type pg from 'pg';
import { explain } from '../../services/harness/bench/explain.js';
import { failureOf } from '../../services/harness/bench/session.js';
import type { PlanNode } from '../../services/query/plan.js';
import { planFingerprint } from '../../services/query/plan.js';
import { formatFigure, formatTable } from '../../services/support/figures.js';
import { connect } from '../../services/trainer/database/connection.js';
import { WORKLOAD_OPTIONS, withWorkload } from './planning-workload.js';
import { serveModel } from './served-database.js';

/** The names that the extension passes to uses_source. */
const SOURCES = 'model filters groups having derived keys values scalars recursion temporary order ranges';
const TIMEOUT = '6s';
/** A probe is tried this often before its answer is remembered, and until then plans may differ by chance. */
const WARM_UP_PLANNINGS = 3;

async function planWithout(client: pg.Client, source: string, sql: string): Promise<string> {
  await client.query(`SET rowcast.debug_skip_sources = '${source}'`);
  return planFingerprint((await explain(client, 'COSTS', sql)).plan as PlanNode);
}

async function cpuMs(client: pg.Client): Promise<number> {
  const { rows } = await client.query("SELECT pg_read_file('/proc/self/schedstat', 0, 100) AS line");
  return Number.parseFloat(rows[0].line) / 1e6;
}

/** A statement that is cut off counts for the time that it had. */
async function timeWithout(client: pg.Client, source: string, sql: string): Promise<number> {
  const before = await cpuMs(client);
  await client.query(`SET rowcast.debug_skip_sources = '${source}'; BEGIN READ ONLY`);
  await explain(client, 'ANALYZE, TIMING OFF', sql).catch((error: unknown) => failureOf(error, true));
  await client.query('ROLLBACK');
  return (await cpuMs(client)) - before;
}

const { values, positionals } = parseArgs({ allowPositionals: true, options: WORKLOAD_OPTIONS });

await withWorkload(values, positionals[0], async ({ url, model, statements, socket }) => {
  const daemon = await serveModel(model, socket, []);
  const client = await connect(url);
  const totals = SOURCES.split(' ').map((source) => ({ source, plans: 0, withMs: 0, withoutMs: 0 }));
  try {
    await client.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '10s';
      SET rowcast.mode = on; SET jit = off; SET max_parallel_workers_per_gather = 0; SET statement_timeout = '${TIMEOUT}'`);
    for (const sql of statements) {
      for (let i = 0; i < WARM_UP_PLANNINGS; i++) await planWithout(client, '', sql);
      const whole = await planWithout(client, '', sql);
      const times = new Map<string, number>();
      for (const total of totals) {
        const reduced = await planWithout(client, total.source, sql);
        if (reduced === whole) continue;
        if (!times.has(whole)) times.set(whole, await timeWithout(client, '', sql));
        if (!times.has(reduced)) times.set(reduced, await timeWithout(client, total.source, sql));
        total.plans++;
        total.withMs += times.get(whole) as number;
        total.withoutMs += times.get(reduced) as number;
      }
    }
  } finally {
    await Promise.all([client.end(), daemon.stop()]);
  }
  const rows = totals.map(({ source, plans, withMs, withoutMs }) => [
    source,
    `${plans}`,
    ...[withMs, withoutMs].map(formatFigure),
  ]);
  console.log(formatTable([['source', 'plans changed', 'ms with it', 'ms without'], ...rows], 1));
});
