/** Splits SQL text into statements: at semicolons, and where a line starts a new statement without one. */
import { RowcastError } from '../../support/errors.js';
import { parseStatements, parses, SqlSyntaxError } from '../sql/syntax.js';
import type { Token } from '../sql/tokens.js';
import { nextToken, tokensOf } from '../sql/tokens.js';
import { parametersOf, withLegalParameters } from './parameters.js';
import { PsqlVariables } from './psql-variables.js';
import type { Statement } from './statement.js';
import { lineCounter } from './statement.js';

const VERB = String.raw`(?:select|with|update|delete|insert|merge|explain)(?![\w$])`;
const COUNT = String.raw`(\d[\d,]*(?:\.\d+)?(?:e\+?\d+)?)[ \t]*\|\|`;
const COUNT_PREFIX = new RegExp(COUNT, 'iy');
const OPENING = new RegExp(String.raw`(?:${COUNT}[ \t]*)?${VERB}`, 'iy');
const OPENING_LINE = new RegExp(String.raw`\n(?:${COUNT}[ \t]*)?${VERB}`, 'i');
/** STATS-CEB's sub-plan files follow each statement with the number of its query. */
const TRAILER = /\|\|\d+[ \t]*(?=\n|$)/y;
const LEADS_ON = /^(?:\(|,|union|all|distinct|intersect|except|as|for|key|do|then|explain|analyze|verbose)$/i;

interface Script {
  readonly text: string;
  /** No line ends with a semicolon, so a line that cannot continue a statement is a broken one of its own. */
  readonly byLine: boolean;
}

function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}

function endOfLine(text: string, from: number): number {
  const end = text.indexOf('\n', from);
  return end < 0 ? text.length : end;
}

/** Whether the text from `start` to the end of the line at `through` is a statement, or the beginning of one. */
function readsOn(text: string, start: number, through: number): boolean {
  try {
    parseStatements(text.slice(start, endOfLine(text, through)));
    return true;
  } catch (error) {
    if (!(error instanceof RowcastError)) throw error;
    return error instanceof SqlSyntaxError && error.incomplete;
  }
}

function isWhole(text: string, start: number, last: Token): boolean {
  return parses(text.slice(start, last.end));
}

/** Asked of a word that is first on its line. */
function startsAnother({ text, byLine }: Script, start: number, previous: Token, token: Token, depth: number): boolean {
  const opening = matchAt(OPENING, text, token.start);
  if (!opening) {
    const followsOneLine = byLine && endOfLine(text, start) >= previous.end && text[token.start - 1] === '\n';
    return followsOneLine && !readsOn(text, start, token.start) && isWhole(text, start, previous);
  }
  if (opening[1] !== undefined) return true;
  const before = text.slice(previous.start, previous.end);
  const verb = text.slice(start, start + 6).toLowerCase();
  if (LEADS_ON.test(before)) return false;
  // The rest of a broken WITH must not pass for a statement of its own.
  if (before === ')' && verb.startsWith('with') && !isWhole(text, start, previous)) return false;
  // Only WITH can go on from a SELECT, which spares the parser a call for most lines.
  return (depth === 0 && verb === 'select' && !/^with/i.test(opening[0])) || !readsOn(text, start, token.start);
}

/** Where the statement that begins with `first` ends, and where the search for the next resumes. */
function scanStatement(script: Script, first: Token): { end: number; resume: number } {
  const { text } = script;
  let [previous, depth] = [first, 0];
  for (let token: Token | undefined = first; token; token = nextToken(text, token.end)) {
    const symbol = token.kind === 'symbol' ? text[token.start] : '';
    if (symbol === ';')
      return { end: previous.end, resume: token.end + (matchAt(TRAILER, text, token.end)?.[0].length ?? 0) };
    if (symbol === '\\') return { end: previous.end, resume: token.start };
    const leadsLine = token.kind === 'word' && text.slice(previous.end, token.start).includes('\n');
    if (leadsLine && startsAnother(script, first.start, previous, token, depth)) {
      return { end: previous.end, resume: token.start };
    }
    if (token.kind === 'quoted' || (token.kind === 'comment' && token.end === text.length)) {
      // One quote left open must not swallow the statements after it.
      const swallowed = text.slice(token.start, token.end).search(OPENING_LINE);
      if (swallowed >= 0 && !readsOn(text, first.start, token.end)) {
        return { end: token.start + swallowed, resume: token.start + swallowed };
      }
    }
    depth += symbol === '(' ? 1 : symbol === ')' ? -1 : 0;
    if (token.kind !== 'comment') previous = token;
  }
  return { end: previous.end, resume: text.length };
}

/** SQL copied from a web page has no-break spaces, which PostgreSQL would take for letters. */
function withPlainSpaces(text: string): string {
  if (!text.includes('\u00a0')) return text;
  let [plain, copied] = ['', 0];
  for (const { start, end } of tokensOf(text)) {
    plain += text.slice(copied, start).replaceAll('\u00a0', ' ') + text.slice(start, end);
    copied = end;
  }
  return plain;
}

function withValues(source: string, variables: PsqlVariables): Pick<Statement, 'sql' | 'unbound'> {
  const { sql, names } = variables.interpolate(source);
  const unbound = parametersOf(sql).map((parameter) => names.get(parameter) ?? parameter);
  return unbound.length > 0 ? { sql: withLegalParameters(sql), unbound } : { sql };
}

/** Needs the parser loaded. Fills in psql's variables. Skips its commands, and comments between statements but for hints. */
export function splitStatements(source: string): Statement[] {
  const text = withPlainSpaces(source);
  const statements: Statement[] = [];
  const script = { text, byLine: !/;[ \t]*$/m.test(text) };
  const lineOf = lineCounter(text);
  let count: number | undefined;
  let hint = '';
  const variables = new PsqlVariables();
  for (let at = 0, token = nextToken(text, 0); token; token = nextToken(text, at)) {
    const prefix = matchAt(COUNT_PREFIX, text, token.start);
    const lead = text[token.start];
    const isOpenComment = lead === '/' && token.end === text.length && !text.endsWith('*/');
    if (prefix) [count, at] = [Number(prefix[1].replaceAll(',', '')), token.start + prefix[0].length];
    else if (token.kind === 'comment' && !isOpenComment) {
      if (text.startsWith('/*+', token.start)) hint = `${text.slice(token.start, token.end)} `;
      at = token.end;
    } else if (lead === ';') [count, hint, at] = [undefined, '', token.end];
    else if (lead === '\\') {
      at = endOfLine(text, token.start);
      variables.run(text.slice(token.start, at), statements.at(-1)?.sql);
    } else {
      const { end, resume } = scanStatement(script, token);
      statements.push({
        ...withValues(hint + text.slice(token.start, end), variables),
        line: lineOf(token.start),
        ...(count !== undefined && { count }),
      });
      [count, hint, at] = [undefined, '', resume];
    }
  }
  return statements;
}
