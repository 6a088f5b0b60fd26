import { quoteName } from '../schema.js';
import type { Constant, Expression, Source } from './expression.js';

/** A string literal on one line, which reads the same whatever standard_conforming_strings is. */
export function quoteText(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  const escaped = quoted.replace(/[\\\r\n]/g, (character) => JSON.stringify(character).slice(1, -1));
  return escaped === quoted ? quoted : `E${escaped}`;
}

function writeConstant({ type, text }: Constant): string {
  if (text === null) return type === 'unknown' ? 'NULL' : `NULL::${type}`;
  if (type === 'integer') return text.startsWith('-') ? `(${text})` : text;
  return type === 'unknown' ? quoteText(text) : `${quoteText(text)}::${type}`;
}

/** The expression as SQL, or undefined where it holds a parameter, a subquery or rarer syntax. */
export function writeExpression(expression: Expression, aliasOf: (source: Source) => string): string | undefined {
  if (expression.kind === 'constant') return writeConstant(expression);
  if (expression.kind === 'column') return `${quoteName(aliasOf(expression.source))}.${quoteName(expression.name)}`;
  const args = expression.args.map((arg) => writeExpression(arg, aliasOf));
  if (!args.every((arg) => arg !== undefined)) return undefined;
  switch (expression.kind) {
    case 'opaque':
      return expression.write?.(args);
    case 'compare':
      return `(${args[0]} ${expression.op} ${args[1]})`;
    case 'like':
      return `(${args[0]} ${expression.ignoreCase ? 'ILIKE' : 'LIKE'} ${args[1]})`;
    case 'and':
      return `(${args.join(' AND ') || 'true'})`;
    case 'or':
      return `(${args.join(' OR ') || 'false'})`;
    case 'not':
      return `(NOT ${args[0]})`;
    case 'in':
      return args.length > 1 ? `(${args[0]} IN (${args.slice(1).join(', ')}))` : 'false';
    case 'null':
      return `(${args[0]} IS NULL)`;
    case 'true':
      return `(${args[0]} IS TRUE)`;
    case 'distinct':
      return `(${args[0]} IS DISTINCT FROM ${args[1]})`;
  }
}

const sourceNumbers = new WeakMap<Source, string>();
let sourcesSeen = 0;

/** Text that is equal for equal expressions; undefined for those that cannot be written. */
export function keyOf(expression: Expression): string | undefined {
  return writeExpression(expression, (source) => {
    if (!sourceNumbers.has(source)) sourceNumbers.set(source, String(sourcesSeen++));
    return sourceNumbers.get(source) as string;
  });
}
