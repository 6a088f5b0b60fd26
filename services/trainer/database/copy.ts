import type pg from 'pg';
import { to as copyTo } from 'pg-copy-streams';

const ESCAPES: Readonly<Record<string, string>> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

function decodeCell(cell: string): string | null {
  return cell === '\\N' ? null : cell.replace(/\\(.)/g, (_, character: string) => ESCAPES[character] ?? character);
}

/** Streams a SELECT's rows as text, in constant memory. The array is reused between calls. */
export async function copyRows(
  client: pg.Client,
  select: string,
  onRow: (cells: readonly (string | null)[]) => void,
): Promise<void> {
  const stream = client.query(copyTo(`COPY (${select}) TO STDOUT`)).setEncoding('utf8');
  const cells: (string | null)[] = [];
  let pending = '';
  for await (const chunk of stream) {
    const text = pending + chunk;
    let lineStart = 0;
    let [start, count] = [0, 0];
    let hasEscape = false;
    for (let at = 0; at < text.length; at++) {
      const code = text.charCodeAt(at);
      if (code === 92) hasEscape = true;
      else if (code === 9 || code === 10) {
        const cell = text.slice(start, at);
        cells[count++] = hasEscape ? decodeCell(cell) : cell;
        start = at + 1;
        hasEscape = false;
        if (code === 10) {
          onRow(cells);
          lineStart = start;
          count = 0;
        }
      }
    }
    pending = text.slice(lineStart);
  }
}
