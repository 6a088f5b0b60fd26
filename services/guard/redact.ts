import { tokensOf } from '../query/sql/tokens.js';

export const MAX_TEXT_LENGTH = 2000;

/** A statement's text with `?` for each constant, and without its comments, which may hold data too. */
export function redact(sql: string): string {
  let text = '';
  let end = 0;
  for (const token of tokensOf(sql)) {
    const source = sql.slice(token.start, token.end);
    const isConstant = token.kind === 'quoted' ? source[0] !== '"' : token.kind === 'word' && /^\d/.test(source);
    if (token.start > end || token.kind === 'comment') text = `${text.trimEnd()} `;
    end = token.end;
    if (token.kind === 'comment') continue;
    // A decimal number, and a string with a doubled quote, come as several tokens.
    text = isConstant ? `${text.replace(/\?[.+-]?$/, '')}?` : text + source;
    // With standard_conforming_strings off, such a string would go on, and its rest would read as names.
    if (text.length > MAX_TEXT_LENGTH || (source[0] === "'" && source.endsWith("\\'"))) {
      return `${text.slice(0, MAX_TEXT_LENGTH).trim()} ...`;
    }
  }
  return text.trim();
}
