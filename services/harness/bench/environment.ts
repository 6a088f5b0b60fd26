/** What a timing depends on besides the statement: the server, its settings and the machines. */
import { cpus, totalmem } from 'node:os';
import type pg from 'pg';
import { attempt } from '../../trainer/database/connection.js';
import type { Environment, Hardware } from './records.js';

/** Whatever bears on plans or speed and is not at its default, and the few settings that every reader asks for. */
const SETTINGS = `
  SELECT current_setting('server_version') AS version, current_database() AS database,
    json_object_agg(name, current_setting(name) ORDER BY name) AS settings
  FROM pg_settings
  WHERE name IN ('shared_buffers', 'work_mem', 'effective_cache_size', 'random_page_cost', 'jit',
      'max_parallel_workers_per_gather', 'default_statistics_target')
    OR (category ~ '^(Query Tuning|Resource Usage)' AND source <> 'default' AND setting <> boot_val)
    OR (name IN ('rowcast.min_cost', 'rowcast.skip_query_ids') AND setting <> boot_val)`;

const PROCESSOR_AND_MEMORY = `
  SELECT pg_read_file('/proc/cpuinfo', 0, 2000000) AS cpu, pg_read_file('/proc/meminfo', 0, 1000) AS memory`;

async function serverHardware(client: pg.Client): Promise<Hardware | undefined> {
  const read = await attempt(client, () => client.query<{ cpu: string; memory: string }>(PROCESSOR_AND_MEMORY));
  if (read instanceof Error) return undefined;
  const [{ cpu, memory }] = read.rows;
  return {
    cpu: /^model name\s*: (.*)/m.exec(cpu)?.[1] ?? 'unknown',
    cpus: cpu.match(/^processor\s*:/gm)?.length ?? 0,
    memoryBytes: Number(/^MemTotal:\s*(\d+)/m.exec(memory)?.[1]) * 1024,
  };
}

/** Must be called inside a transaction. */
export async function readEnvironment(client: pg.Client, profile?: string): Promise<Environment> {
  const { rows } = await client.query<Environment['server']>(SETTINGS);
  const own = { cpu: cpus()[0]?.model ?? 'unknown', cpus: cpus().length, memoryBytes: totalmem() };
  return { server: rows[0], hardware: { server: await serverHardware(client), client: own, profile } };
}

export function describeHardware({ cpu, cpus: count, memoryBytes }: Hardware): string {
  return `${count} vCPUs of ${cpu}, ${Math.round(memoryBytes / 2 ** 30)} GB`;
}
