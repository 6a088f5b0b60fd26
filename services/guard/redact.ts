import { tokensOf } from '../query/sql/tokens.js';

export const MAX_TEXT_LENGTH = 2000;

const GAP = ' ... ';
const KEPT_COLUMNS_LENGTH = 500;

/** An ORM's statements begin with the same long list of columns. So a long text loses most of that, and then its middle. */
function shortened(whole: string): string {
  if (whole.length <= MAX_TEXT_LENGTH) return whole;
  const from = whole.search(/(?<= )FROM /i);
  const text =
    from > KEPT_COLUMNS_LENGTH ? whole.slice(0, KEPT_COLUMNS_LENGTH).trim() + GAP + whole.slice(from) : whole;
  if (text.length <= MAX_TEXT_LENGTH) return text;
  return text.slice(0, MAX_TEXT_LENGTH - KEPT_COLUMNS_LENGTH - GAP.length) + GAP + text.slice(-KEPT_COLUMNS_LENGTH);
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
