/** PostgreSQL's own parser, behind the limits that keep it within its stack. */
import type { Node } from 'libpg-query';
import { RowcastError } from '../../support/errors.js';
import { tokensOf } from './tokens.js';

export const MAX_STATEMENT_LENGTH = 1_000_000;
const MAX_CHAIN = 3000;

let parser: typeof import('libpg-query') | undefined;

export async function loadParser(): Promise<void> {
  const loaded = await import('libpg-query');
  await loaded.loadModule();
  parser = loaded;
}

export class SqlSyntaxError extends RowcastError {
  /** More text could still make it a statement. */
  readonly incomplete: boolean;

  constructor(message: string) {
    super(message.length > 160 ? `${message.slice(0, 160)}...` : message);
    this.incomplete = message.endsWith('at end of input');
  }
}

function tooDeep(): RowcastError {
  return new RowcastError('the statement is nested too deeply. Simplify it');
}

/** A chain such as 1+1+1+... nests without brackets, and overflowing the parser's stack leaks its memory. */
function checkChains(sql: string): void {
  const levels = [{ run: 0, joined: 0, deepest: 0 }];
  for (const { kind, start, end } of tokensOf(sql)) {
    if (kind === 'comment' || kind === 'quoted') continue;
    const text = sql.slice(start, end).toLowerCase();
    if (text === '(' || text === '[') levels.push({ run: 0, joined: 0, deepest: 0 });
    const inner = (text === ')' || text === ']') && levels.length > 1 ? levels.pop() : undefined;
    const level = levels[levels.length - 1];
    if (/^(?:,|and|or|when)$/.test(text)) level.run = 0;
    else if (/^(?:join|union|intersect|except)$/.test(text)) level.joined++;
    else level.run += 1 + (inner?.deepest ?? 0);
    level.deepest = Math.max(level.deepest, level.run + level.joined);
    if (level.deepest + levels.length > MAX_CHAIN) throw tooDeep();
  }
}

export function parseStatements(sql: string): Node[] {
  if (!parser) throw new Error('Await loadParser() before parsing SQL');
  if (sql.length > MAX_STATEMENT_LENGTH) {
    throw new RowcastError(`the statement is longer than ${MAX_STATEMENT_LENGTH.toLocaleString('en')} characters`);
  }
  if (sql.includes('\0')) throw new RowcastError('the statement holds a zero byte');
  if (sql.trim() === '') return [];
  if (sql.length > MAX_CHAIN) checkChains(sql);
  try {
    return (parser.parseSync(sql).stmts ?? []).map((raw: { stmt: Node }) => raw.stmt);
  } catch (error) {
    if (error instanceof RangeError) throw tooDeep();
    if (!parser.hasSqlDetails(error)) throw error;
    const lookalike = /[\u00a0\u200b\u2018\u2019\u201c\u201d\u2212]/.exec(sql)?.[0].charCodeAt(0).toString(16);
    const hint = lookalike ? ` (retype U+${lookalike.toUpperCase().padStart(4, '0')} as a plain character)` : '';
    throw new SqlSyntaxError(error.message + hint);
  }
}

/** Whether the text is one or more whole statements. */
export function parses(sql: string): boolean {
  try {
    return parseStatements(sql).length > 0;
  } catch (error) {
    if (error instanceof RowcastError) return false;
    throw error;
  }
}

/** The strings of a list of name nodes, with `*` as undefined. */
export function namesOf(nodes: readonly Node[] | undefined): (string | undefined)[] {
  return (nodes ?? []).map((node) => ('String' in node ? (node.String.sval ?? '') : undefined));
}

/** The name of a built-in operator, function or type; empty for one in another schema. */
export function builtinName(nodes: readonly Node[] | undefined): string {
  const names = namesOf(nodes);
  return (names.length === 1 ? names[0] : names[0] === 'pg_catalog' ? names[1] : '') ?? '';
}

/** Calls `visit` on each node under `tree`, outermost first, and descends wherever it returns true. */
export function walk(tree: unknown, visit: (node: Node) => boolean): void {
  const pending = [tree];
  while (pending.length > 0) {
    const next = pending.pop();
    if (typeof next !== 'object' || next === null || (!Array.isArray(next) && !visit(next as Node))) continue;
    for (const child of Object.values(next).reverse()) pending.push(child);
  }
}
