import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { Server, ServerOptions } from '../../services/harness/postgres/local-server.js';
import { createDatabase, startLocalServer } from '../../services/harness/postgres/local-server.js';

export type { Server };

const IMAGE = process.env.ROWCAST_TEST_IMAGE || 'postgres:15';

function dockerAnswers() {
  return promisify(execFile)('docker', ['info'], { timeout: 5000 }).then(
    () => true,
    () => false,
  );
}

async function startContainer({ settings = {} }: ServerOptions): Promise<Server> {
  const { PostgreSqlContainer } = await import('@testcontainers/postgresql');
  const flags = Object.entries({ fsync: false, ...settings }).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const container = await new PostgreSqlContainer(IMAGE)
    .withUsername('postgres')
    .withDatabase('postgres')
    .withEnvironment({ POSTGRES_INITDB_ARGS: '-E UTF8 --no-locale', POSTGRES_HOST_AUTH_METHOD: 'trust' })
    .withCommand(['postgres', ...flags])
    .start();
  const url = container.getConnectionUri();
  return {
    url,
    createDatabase: (name) => createDatabase(url, name),
    stop: async () => void (await container.stop()),
  };
}

/**
 * A disposable server: a container where a Docker engine answers, else this machine's binaries. The extension is
 * built for those binaries and calls a daemon on this host, so its tests are always local.
 * ROWCAST_TEST_SERVER=local keeps every test local.
 */
export async function startPostgres(options: ServerOptions = {}): Promise<Server> {
  const needsLocal = options.extension || options.pgConfig || options.standbyOf || process.env.PG_CONFIG;
  if (needsLocal || process.env.ROWCAST_TEST_SERVER === 'local' || !(await dockerAnswers())) {
    return startLocalServer(options);
  }
  return startContainer(options).catch((error) => {
    console.warn(`The container did not start, so local binaries are used: ${error.message}`);
    return startLocalServer(options);
  });
}
