import { once } from 'node:events';
import { createServer } from 'node:net';
import { RowcastError } from '../../support/errors.js';
import type { Server } from './server.js';

/** Lets one `enable` or `disable` at a time work on a server. Linux frees an abstract socket however its owner ends. */
export async function exclusively<T>(server: Server, work: () => Promise<T>): Promise<T> {
  if (process.platform !== 'linux') return work();
  const lock = createServer((socket) => socket.destroy()).listen(`\0rowcast-enable-${server.id}`);
  await once(lock, 'listening').catch(() => {
    throw new RowcastError('Another "rowcast enable" or "disable" is at work on this server. Wait for it to end.');
  });
  return work().finally(() => lock.close());
}
