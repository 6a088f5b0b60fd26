/** What a stream must know of a statement's text: whether it may be replayed, and which calls are of one statement. */
import { tokensOf } from '../../../query/sql/tokens.js';

const QUERY = /^(?:\( )*(?:select|with|values|table|insert|update|delete|merge)\b/;

/** The text without its constants, comments, spacing, case and lengths of lists. */
export function shapeOf(sql: string): string {
  const words: string[] = [];
  for (const { kind, start, end } of tokensOf(sql)) {
    if (kind === 'comment') continue;
    const text = sql.slice(start, end);
    if (text.startsWith('"')) words.push(text);
    else words.push(kind === 'quoted' || /^(?:\d|true$|false$)/i.test(text) ? '?' : text.toLowerCase());
  }
  return words
    .join(' ')
    .replace(/(?:[-.] )*\?(?: (?:[-.,] )*\?)*/g, '?')
    .replace(/\( \? \)(?: , \( \? \))+/g, '( ? )');
}

/** COMMIT, SET, CALL, DDL and their like could outlast the transaction that a call is rolled back with. */
export function isQuery(shape: string): boolean {
  return QUERY.test(shape);
}
