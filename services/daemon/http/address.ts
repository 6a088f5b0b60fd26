import { BlockList, isIP } from 'node:net';
import { UsageError } from '../../support/errors.js';

export type Address = { readonly path: string } | { readonly host: string; readonly port: number };

/** sockaddr_un holds 104 bytes on macOS and 108 on Linux, and Node cuts a longer path without a word. */
const MAX_SOCKET_PATH = process.platform === 'linux' ? 107 : 103;

export function parseAddress(text: string): Address {
  if (text.includes('/') ? !text.includes('://') : /\.sock(?:et)?$/.test(text)) {
    if (Buffer.byteLength(text) <= MAX_SOCKET_PATH) return { path: text };
    throw new UsageError(
      `A socket's path can have at most ${MAX_SOCKET_PATH} bytes. Choose a shorter one than ${text}.`,
    );
  }
  const match = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(text);
  if (match && Number(match[3]) <= 65_535) return { host: match[1] ?? match[2], port: Number(match[3]) };
  throw new UsageError(`Cannot listen on "${text}". Give HOST:PORT, such as 127.0.0.1:7654, or a socket's path.`);
}

export function formatAddress(address: Address): string {
  if ('path' in address) return address.path;
  return `${isIP(address.host) === 6 ? `[${address.host}]` : address.host}:${address.port}`;
}

/** Any name but localhost counts as beyond loopback, since what it resolves to can change. */
export function isLoopback(address: Address): boolean {
  if ('path' in address || address.host === 'localhost') return true;
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return isIP(address.host) > 0 && loopback.check(address.host, isIP(address.host) === 6 ? 'ipv6' : 'ipv4');
}
