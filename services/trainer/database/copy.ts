/** Streams the rows of COPY TO in its text format. */
import { isUtf8 } from 'node:buffer';
import type pg from 'pg';

const ESCAPES: Readonly<Record<string, string>> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };
/** A private-use block of Unicode, which keeps bytes of no known encoding apart from each other and from real text. */
const UNKNOWN_BYTES = 0xf700;
/** The server's encodings that have bytes which it refuses to convert, by their names on the web. */
const WEB_NAMES: readonly [RegExp, string][] = [
  [/^WIN(\d+)$/, 'windows-$1'],
  [/^ISO_8859_(\d)$/, 'iso-8859-$1'],
  [/^LATIN3$/, 'iso-8859-3'],
  [/^EUC_J.*/, 'euc-jp'],
  [/^EUC_KR$/, 'euc-kr'],
  [/^EUC_CN$/, 'gbk'],
];

export type TextReader = (bytes: Buffer, start: number, end: number) => string;

/** Reads text that COPY sent in `encoding`, which is one of PostgreSQL's names. */
export function textReader(encoding: string): TextReader {
  if (encoding === 'UTF8') return (bytes, start, end) => bytes.toString('utf8', start, end);
  const known = WEB_NAMES.find(([pattern]) => pattern.test(encoding));
  if (known) {
    const decoder = new TextDecoder(encoding.replace(...known));
    // Without `stream`, some versions of Node.js read windows-1252 as Latin-1.
    return (bytes, start, end) => decoder.decode(bytes.subarray(start, end), { stream: true }) + decoder.decode();
  }
  return (bytes, start, end) => {
    const cell = bytes.subarray(start, end);
    if (isUtf8(cell)) return cell.toString();
    return Array.from(cell, (byte) => String.fromCharCode(byte < 0x80 ? byte : UNKNOWN_BYTES + byte)).join('');
  };
}

export function unescapeCell(text: string): string {
  return text.replace(/\\(.)/gs, (_, character: string) => ESCAPES[character] ?? character);
}

/**
 * Calls `onRow` with each row's bytes, which end in a newline and are valid during the call only. Rows are handled
 * as they arrive, so the server never waits for this process while it holds a lock.
 */
export function copyRows(client: pg.Client, statement: string, onRow: (row: Buffer) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    let failure: unknown;
    const query = {
      submit: (connection: pg.Connection) => connection.query(statement),
      handleCopyData({ chunk }: { chunk: Buffer }) {
        try {
          if (failure === undefined) onRow(chunk);
        } catch (error) {
          failure = error;
        }
      },
      handleCommandComplete() {},
      handleError: reject,
      handleReadyForQuery: () => (failure === undefined ? resolve() : reject(failure)),
    };
    client.query(query);
  });
}
