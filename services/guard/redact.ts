import { tokensOf } from '../query/sql/tokens.js';

export const MAX_TEXT_LENGTH = 2000;

/** A long text loses its middle. An ORM's statements begin with the same list of columns, and differ near the end. */
function shortened(text: string): string {
  const half = (MAX_TEXT_LENGTH - 6) / 2;
  return text.length > MAX_TEXT_LENGTH ? `${text.slice(0, half).trim()} ... ${text.slice(-half).trim()}` : text;
}

/** A statement's text with `?` for each constant, and without its comments, which may hold data too. */
export function redact(sql: string): string {
  const parts: string[] = [];
  let end = 0;
  for (const token of tokensOf(sql)) {
    const source = sql.slice(token.start, token.end);
    const isConstant = token.kind === 'quoted' ? source[0] !== '"' : token.kind === 'word' && /^\d/.test(source);
    if ((token.start > end || token.kind === 'comment') && parts.at(-1) !== ' ') parts.push(' ');
    end = token.end;
    if (token.kind === 'comment') continue;
    // A decimal number, and a string with a doubled quote, come as several tokens.
    if (isConstant && parts.at(-2) === '?' && /^[.+-]$/.test(parts.at(-1) ?? '')) parts.pop();
    else if (!isConstant || parts.at(-1) !== '?') parts.push(isConstant ? '?' : source);
    // With standard_conforming_strings off, such a string would go on, and its rest would read as names.
    if (source[0] === "'" && source.endsWith("\\'")) return shortened(`${parts.join('').trim()} ...`);
  }
  return shortened(parts.join('').trim());
}
