/** Reads the head of a request for the direct path, and turns down any but the plainest. */
import { timingSafeEqual } from 'node:crypto';
import type { Service } from '../service.js';

export const WARM_UP_HEADER = 'x-rowcast-warm-up';
/** A client sends this to ask whether it may reuse replies. The answer is for how many seconds. */
export const CACHE_HEADER = 'rowcast-cache';
/** On a reply with counts, it invites POST /v1/observations, which another server of counts may not know. */
export const OBSERVATIONS_HEADER = 'rowcast-observations';

const MAX_HEAD_BYTES = 2048;
const LENGTH_LAST = /\r\ncontent-length: (\d+)\r\n\r\n$/;
const HEAD_END = 0x0d0a0d0a;
const REQUEST_LINE = /^POST \/v1\/(estimate|guard|observations) HTTP\/1\.1$/;
const HEADER = new RegExp(
  `^(host|content-length|content-type|authorization|connection|${CACHE_HEADER}|${WARM_UP_HEADER}): ([!-~][ -~]*)$`,
  'i',
);

export interface RequestHead {
  readonly route: 'estimate' | 'guard' | 'observations';
  readonly bodyStart: number;
  readonly bodyEnd: number;
  readonly isWarmUp: boolean;
  readonly asksToCache: boolean;
}

function hasToken(authorization: string | undefined, token: string): boolean {
  const [given, wanted] = [Buffer.from(/^Bearer (\S+)$/i.exec(authorization ?? '')?.[1] ?? ''), Buffer.from(token)];
  return given.length === wanted.length && timingSafeEqual(given, wanted);
}

/** Undefined for a head that is incomplete or refused, or that has an unknown or repeated header. */
function readHead(bytes: Buffer, { settings, warmUpMark }: Service): RequestHead | undefined {
  const length = bytes.indexOf('\r\n\r\n');
  if (length < 0 || length > MAX_HEAD_BYTES) return undefined;
  const lines = bytes.toString('latin1', 0, length).split('\r\n');
  const route = REQUEST_LINE.exec(lines[0])?.[1] as RequestHead['route'] | undefined;
  if (!route) return undefined;
  const headers = new Map<string, string>();
  for (let i = 1; i < lines.length; i++) {
    const header = HEADER.exec(lines[i]);
    if (!header || headers.set(header[1].toLowerCase(), header[2]).size < i) return undefined;
  }
  const bodyLength = headers.get('content-length') ?? '';
  if (!headers.has('host') || !/^\d{1,8}$/.test(bodyLength) || Number(bodyLength) > settings.maxBodyBytes)
    return undefined;
  if ((headers.get('connection')?.toLowerCase() ?? 'keep-alive') !== 'keep-alive') return undefined;
  if (settings.token && !hasToken(headers.get('authorization'), settings.token)) return undefined;
  return {
    route,
    bodyStart: length + 4,
    bodyEnd: length + 4 + Number(bodyLength),
    isWarmUp: headers.get(WARM_UP_HEADER) === warmUpMark,
    asksToCache: headers.has(CACHE_HEADER),
  };
}

/** Reads one connection's heads. A backend's differ only in the length at their end, so the rest is parsed once. */
export class HeadReader {
  readonly #service: Service;
  #known?: { readonly start: Buffer; readonly head: RequestHead };

  constructor(service: Service) {
    this.#service = service;
  }

  read(bytes: Buffer): RequestHead | undefined {
    const repeated = this.#readRepeated(bytes);
    if (repeated) return repeated;
    const head = readHead(bytes, this.#service);
    const digits = head && LENGTH_LAST.exec(bytes.toString('latin1', 0, head.bodyStart))?.[1];
    if (head && digits)
      this.#known = { start: Buffer.from(bytes.subarray(0, head.bodyStart - 4 - digits.length)), head };
    return head;
  }

  #readRepeated(bytes: Buffer): RequestHead | undefined {
    if (!this.#known) return undefined;
    const { start, head } = this.#known;
    let at = 0;
    for (; at < start.length; at++) if (bytes[at] !== start[at]) return undefined;
    let length = 0;
    for (; at < start.length + 8 && bytes[at] >= 0x30 && bytes[at] <= 0x39; at++)
      length = length * 10 + bytes[at] - 0x30;
    if (at === start.length || at + 4 > bytes.length || bytes.readUInt32BE(at) !== HEAD_END) return undefined;
    if (length > this.#service.settings.maxBodyBytes) return undefined;
    const { route, isWarmUp, asksToCache } = head;
    return { route, bodyStart: at + 4, bodyEnd: at + 4 + length, isWarmUp, asksToCache };
  }
}
