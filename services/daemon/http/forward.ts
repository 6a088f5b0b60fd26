/** A second address, for browsers and Prometheus, which cannot reach a Unix socket. */
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import type { Logger } from 'pino';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Address } from './address.js';
import { formatAddress } from './address.js';

/** Passes each connection to `from` on to `to`. Returns a function that stops accepting new ones. */
export async function forward(from: Address, to: Address, log: Logger): Promise<() => void> {
  const server = createServer({ allowHalfOpen: true }, (client) =>
    pipeline(client, connect(to), client, () => client.destroy()),
  );
  await once(server.listen(from), 'listening').catch((error: unknown) => {
    throw new RowcastError(`Cannot listen on ${formatAddress(from)}: ${messageOf(error)}. Change --also-listen.`);
  });
  const { address: host, port } = server.address() as AddressInfo;
  log.info({ address: formatAddress({ host, port }) }, 'also listening');
  server.on('error', (error) => log.error({ reason: messageOf(error) }, 'cannot accept a connection'));
  server.on('connection', (client) => client.unref());
  return () => server.close();
}
