/** Opens and closes the daemon's socket. */
import { once } from 'node:events';
import { chmodSync, lstatSync, statSync, unlinkSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { connect } from 'node:net';
import { dirname, resolve } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Address } from './address.js';
import { formatAddress } from './address.js';

export const DRAIN_MS = 2000;

const FIXES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'it is in use. Stop what listens there, or choose another --listen',
  EADDRNOTAVAIL: 'it is not an address of this machine',
  EACCES: 'permission denied. Check that its folder exists and is writable, or use a port above 1023',
};

/** A killed daemon leaves its socket file behind. Only one that nothing answers on is removed. */
async function removeStaleSocket(path: string): Promise<void> {
  const existing = lstatSync(path, { throwIfNoEntry: false });
  if (!existing) return;
  if (!existing.isSocket()) throw new Error('a file that is not a socket has that name. Choose another path');
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') unlinkSync(path);
  } finally {
    probe.destroy();
  }
}

/** The first folder above the socket that other users, such as postgres, cannot enter. */
export function closedFolderAbove(path: string): string | undefined {
  const folder = dirname(resolve(path));
  if ((statSync(folder).mode & 0o011) === 0) return folder;
  return folder === dirname(folder) ? undefined : closedFolderAbove(folder);
}

/** Returns the address as bound, with the port that the system chose for port 0. */
export async function listen(app: FastifyInstance, address: Address, socketMode: string): Promise<Address> {
  // Every backend of a busy server may connect at once.
  const backlog = 4096;
  try {
    if ('path' in address) {
      await removeStaleSocket(address.path);
      await app.listen({ path: address.path, backlog });
      chmodSync(address.path, Number.parseInt(socketMode, 8));
      return address;
    }
    await app.listen({ ...address, backlog });
    const bound = app.server.address() as AddressInfo;
    return { host: bound.address, port: bound.port };
  } catch (error) {
    const fix = FIXES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new RowcastError(`Cannot listen on ${formatAddress(address)}: ${fix}.`);
  }
}

/** Requests under way are answered. Backends keep their connections for ever, so none is waited for. */
export async function drain(app: FastifyInstance): Promise<void> {
  const sweep = setInterval(() => app.server.closeIdleConnections(), 20);
  const deadline = setTimeout(() => app.server.closeAllConnections(), DRAIN_MS);
  try {
    await app.close();
  } finally {
    clearInterval(sweep);
    clearTimeout(deadline);
  }
}
