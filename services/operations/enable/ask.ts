/** Requests to the daemon that `enable` runs. */
import { get } from 'node:http';
import type { Socket } from 'node:net';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { asAccount } from './accounts.js';
import { readIfPresent } from './files.js';
import type { Journal } from './journal.js';
import { pathsOf } from './journal.js';

const TIMEOUT_MS = 5000;

/** The socket's folder is the daemon's own, so its account could point the name at another service's socket. */
export const connectToDaemon = (journal: Journal): Socket =>
  asAccount(journal.daemon?.account, () => connect(pathsOf(journal).socket));

/** The headers that carry the token with which the daemon was started. */
export function credentials(journal: Journal): Record<string, string> {
  const token = readIfPresent(pathsOf(journal).token);
  return token && /^[!-~]+$/.test(token) ? { authorization: `Bearer ${token}` } : {};
}

/** The body of the daemon's reply, or undefined if it gives none or refuses. */
export function ask(journal: Journal, path: string): Promise<string | undefined> {
  return new Promise((resolve) => {
    const createConnection = (): Socket => connectToDaemon(journal);
    const options = { path, createConnection, headers: credentials(journal), signal: AbortSignal.timeout(TIMEOUT_MS) };
    get(options, (reply) =>
      text(reply).then(
        (body) => resolve(reply.statusCode === 200 ? body : undefined),
        () => resolve(undefined),
      ),
    ).on('error', () => resolve(undefined));
  });
}
