/**
 * Shows the status page of a daemon that listens only on its socket. Any local user can reach a loopback port, so the
 * link holds a secret. Nothing but the page is passed on, and the daemon's token never reaches the browser.
 */
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer, get } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pipeline } from 'node:stream';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Account } from './accounts.js';
import { ask, connectToDaemon, credentials } from './ask.js';
import type { Journal } from './journal.js';
import { readJournal } from './journal.js';
import { withServer } from './server.js';
import { namedFolder } from './standby.js';

export interface OpenPage {
  readonly url: string;
  /** The daemon's account, which has all the rights that showing the page takes. */
  readonly account: Account;
  close(): void;
}

function relay(journal: Journal, path: string): (request: IncomingMessage, response: ServerResponse) => void {
  const headers = credentials(journal);
  const wanted = Buffer.from(path);
  return ({ method, url = '' }, response) => {
    const [, given, query] = /^([^?]*)(\?[!-~]*)?$/.exec(url) ?? [];
    const bytes = Buffer.from(given ?? '');
    if (method !== 'GET' || bytes.length !== wanted.length || !timingSafeEqual(bytes, wanted)) {
      response.writeHead(404).end('Use the link that "rowcast page" printed.\n');
      return;
    }
    get({ path: `/status${query ?? ''}`, headers, createConnection: () => connectToDaemon(journal) }, (reply) => {
      response.writeHead(reply.statusCode ?? 502, { ...reply.headers, 'referrer-policy': 'no-referrer' });
      pipeline(reply, response, () => {});
    }).on('error', () => {
      if (response.headersSent) response.destroy();
      else response.writeHead(502).end('The daemon does not answer. Run "rowcast doctor".\n');
    });
  };
}

/** `port` 0 lets the system choose. */
export async function openPage({ db, port = 0 }: { readonly db?: string; readonly port?: number }): Promise<OpenPage> {
  const folder = await withServer(db, 'page', namedFolder);
  const journal = folder ? readJournal(folder) : undefined;
  if (!journal?.daemon || (await ask(journal, '/health')) === undefined) {
    throw new RowcastError('No daemon of "rowcast enable" runs for this database. Run "rowcast enable" first.');
  }
  const path = `/${randomBytes(16).toString('hex')}/status`;
  const server = createServer(relay(journal, path)).listen(port, '127.0.0.1');
  await once(server, 'listening').catch((error: unknown) => {
    throw new RowcastError(`Cannot listen on port ${port}: ${messageOf(error)}. Give another --port.`);
  });
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`,
    account: journal.daemon.account,
    close: () => server.close().closeAllConnections(),
  };
}
