/**
 * Takes a join condition apart into expressions over one table each, which PostgreSQL can evaluate row by row.
 * The text comes from PostgreSQL's deparser, which puts every operation in parentheses and qualifies every column.
 */
import type { Comparison, TableSet } from '../../../query/query.js';
import { lowestTable } from '../../../query/query.js';

/** An expression over one of the query's tables. */
export interface Operand {
  readonly table: number;
  readonly sql: string;
}

/** Without NOT, a NULL can count as false throughout. */
export type Clause<T> =
  | { readonly kind: 'and' | 'or'; readonly args: readonly Clause<T>[] }
  | { readonly kind: 'flag'; readonly operand: T }
  | { readonly kind: 'compare'; readonly op: Comparison; readonly left: T; readonly right: T };

const TOKEN = /'(?:[^']|'')*'|"(?:[^"]|"")*"|[\p{L}\p{N}_$]+|[-+*/<>=~!@#%^&|`?]+|\s+|./gsu;
const COMPARISONS: readonly string[] = ['=', '<>', '<', '<=', '>', '>='] satisfies Comparison[];

function tablesNamed(tokens: readonly string[], aliases: readonly string[]): TableSet {
  let tables = 0;
  for (const [at, token] of tokens.entries()) {
    if (tokens[at + 1] !== '.') continue;
    const table = aliases.indexOf(token[0] === '"' ? token.slice(1, -1).replaceAll('""', '"') : token);
    if (table >= 0) tables |= 1 << table;
  }
  return tables;
}

/** Splits "(a OP b OP c)" at each separator that lies directly inside the outer parentheses. */
function split(tokens: readonly string[], separator: string): string[][] {
  const parts: string[][] = [[]];
  let depth = 0;
  if (tokens[0] !== '(') return [];
  for (const token of tokens.slice(1, -1)) {
    if (token === '(' || token === '[') depth++;
    if ((token === ')' || token === ']') && --depth < 0) return [];
    if (depth === 0 && token === separator) parts.push([]);
    else parts[parts.length - 1].push(token);
  }
  return parts.length > 1 ? parts : [];
}

/** One flag for each table, in place of several, saves reading columns. */
function combine(kind: 'and' | 'or', clauses: readonly Clause<Operand>[]): Clause<Operand> {
  const flags = new Map<number, string[]>();
  for (const clause of clauses) {
    if (clause.kind !== 'flag') continue;
    flags.set(clause.operand.table, [...(flags.get(clause.operand.table) ?? []), clause.operand.sql]);
  }
  const merged = [...flags].map(([table, parts]): Clause<Operand> => {
    return { kind: 'flag', operand: { table, sql: `(${parts.join(` ${kind} `)})` } };
  });
  return { kind, args: [...merged, ...clauses.filter((clause) => clause.kind !== 'flag')] };
}

/** Undefined where a part mixes tables in another way than AND, OR or a comparison: `a.x + b.y > 0`. */
export function splitCondition(sql: string, aliases: readonly string[]): Clause<Operand> | undefined {
  const operandOf = (tokens: readonly string[]): Operand | undefined => {
    const tables = tablesNamed(tokens, aliases);
    return tables === 0 || tables & (tables - 1) ? undefined : { table: lowestTable(tables), sql: tokens.join('') };
  };
  const read = (text: string): Clause<Operand> | undefined => {
    const tokens = text.trim().match(TOKEN) ?? [];
    const operand = operandOf(tokens);
    if (operand) return { kind: 'flag', operand };
    for (const kind of ['or', 'and'] as const) {
      const args = split(tokens, kind.toUpperCase()).map((part) => read(part.join('')));
      if (args.length > 0) return args.every((arg) => arg !== undefined) ? combine(kind, args) : undefined;
    }
    for (const op of COMPARISONS) {
      const [left, right, extra] = split(tokens, op).map((part) => operandOf(part.join('').trim().match(TOKEN) ?? []));
      if (left && right && !extra) return { kind: 'compare', op: op as Comparison, left, right };
    }
    return undefined;
  };
  return read(sql);
}

export function operandsOf<T>(clause: Clause<T>): T[] {
  if (clause.kind === 'flag') return [clause.operand];
  return clause.kind === 'compare' ? [clause.left, clause.right] : clause.args.flatMap(operandsOf);
}
