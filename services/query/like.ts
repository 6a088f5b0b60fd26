const ANY_ONE = -1;
const ANY_RUN = -2;

function tokensOf(pattern: string): number[] {
  const tokens: number[] = [];
  let escaped = false;
  for (const character of pattern) {
    if (!escaped && character === '\\') escaped = true;
    else {
      const wildcard = escaped ? 0 : character === '%' ? ANY_RUN : character === '_' ? ANY_ONE : 0;
      tokens.push(wildcard || (character.codePointAt(0) as number));
      escaped = false;
    }
  }
  return tokens;
}

/** Only the latest % is ever retried, so no pattern costs more than its length times the text's. */
function matches(tokens: readonly number[], text: string): boolean {
  let [token, at, retryToken, retryAt] = [0, 0, -1, 0];
  while (at < text.length) {
    const point = text.codePointAt(at) as number;
    if (tokens[token] === ANY_RUN) {
      retryToken = ++token;
      retryAt = at;
      if (token === tokens.length) return true;
    } else if (tokens[token] === point || tokens[token] === ANY_ONE) {
      token++;
      at += point > 0xffff ? 2 : 1;
    } else if (retryToken >= 0) {
      token = retryToken;
      retryAt += (text.codePointAt(retryAt) as number) > 0xffff ? 2 : 1;
      at = retryAt;
    } else return false;
  }
  while (tokens[token] === ANY_RUN) token++;
  return token === tokens.length;
}

/** Most patterns are one literal with % at either end, which the engine's own search finds much faster. */
function matcherOf(pattern: string): (text: string) => boolean {
  const [, start, literal, end] = /^(%?)([^%_\\]*)(%?)$/.exec(pattern) ?? [];
  if (literal === undefined) {
    const tokens = tokensOf(pattern);
    return (text) => matches(tokens, text);
  }
  if (start) return end ? (text) => text.includes(literal) : (text) => text.endsWith(literal);
  return end ? (text) => text.startsWith(literal) : (text) => text === literal;
}

/** LIKE, or ILIKE, with backslash as the escape. */
export function likeMatcher(pattern: string, ignoreCase: boolean): (text: string) => boolean {
  const matcher = matcherOf(ignoreCase ? pattern.toLowerCase() : pattern);
  return ignoreCase ? (text) => matcher(text.toLowerCase()) : matcher;
}
