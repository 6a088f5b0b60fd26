/** Finds where quotes and comments end, which is all that splitting a file or filling in parameters needs. */

export interface Token {
  readonly kind: 'word' | 'parameter' | 'quoted' | 'comment' | 'symbol';
  readonly start: number;
  /** The text's length for a quote or comment that is never closed. */
  readonly end: number;
}

const START =
  /(--|\/\*|[eE]?'|"|\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$)|(\$\d+)|([\w\u00a1-\uffff][\w$\u00a1-\uffff]*)|\S/g;
const COMMENT_EDGE = /\/\*|\*\//g;
const ESCAPED_EDGE = /\\.|''|'/gs;

function after(text: string, closer: string, from: number): number {
  const at = text.indexOf(closer, from);
  return at < 0 ? text.length : at + closer.length;
}

function endOfComment(text: string, from: number): number {
  COMMENT_EDGE.lastIndex = from;
  for (let depth = 1; depth > 0; ) {
    const edge = COMMENT_EDGE.exec(text);
    if (!edge) return text.length;
    depth += edge[0] === '/*' ? 1 : -1;
  }
  return COMMENT_EDGE.lastIndex;
}

function endOfEscapedString(text: string, from: number): number {
  ESCAPED_EDGE.lastIndex = from;
  for (let edge = ESCAPED_EDGE.exec(text); edge; edge = ESCAPED_EDGE.exec(text)) {
    if (edge[0] === "'") return ESCAPED_EDGE.lastIndex;
  }
  return text.length;
}

/** The first token at or after `from`. A doubled quote reads as two adjacent tokens. */
export function nextToken(text: string, from: number): Token | undefined {
  START.lastIndex = from;
  const match = START.exec(text);
  if (!match) return undefined;
  const [start, end, opener] = [match.index, START.lastIndex, match[1]];
  if (!opener) return { kind: match[2] ? 'parameter' : match[3] ? 'word' : 'symbol', start, end };
  if (opener === '--') return { kind: 'comment', start, end: after(text, '\n', end) };
  if (opener === '/*') return { kind: 'comment', start, end: endOfComment(text, end) };
  const isEscaped = opener === "e'" || opener === "E'";
  return { kind: 'quoted', start, end: isEscaped ? endOfEscapedString(text, end) : after(text, opener, end) };
}

export function* tokensOf(text: string): Generator<Token> {
  for (let token = nextToken(text, 0); token; token = nextToken(text, token.end)) yield token;
}
