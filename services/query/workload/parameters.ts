/** Parameters in a statement's text: filling them in, and finding those that have no value. */
import { tokensOf } from '../sql/tokens.js';
import { quoteText } from '../sql/write.js';

const VALUE = /\$(\d+) = (?:NULL|'([^']*(?:''[^']*)*)')/g;
const TYPE_NAME =
  /\b(?:(?:timestamp|time)(?:\s+with(?:out)?\s+time\s+zone)?|timestamptz|date|interval|numeric|decimal|double\s+precision|real|float[48]?|(?:small|big)?int(?:eger|[248])?|text|(?:var)?char|bool(?:ean)?|uuid|jsonb?|inet)\s*$/i;
const EXTRACT = /\bextract\s*\(\s*$/i;
/** Enough to hold the longest of those names. */
const LOOK_BACK = 48;

/** Rewrites each parameter outside quotes and comments. `before` is the text since the previous one. */
function rewrite(
  sql: string,
  change: (before: string, name: string, after: number) => [text: string, end: number],
): string {
  let [result, copied] = ['', 0];
  for (const { kind, start, end } of tokensOf(sql)) {
    if (kind !== 'parameter') continue;
    const [text, resume] = change(sql.slice(copied, start), sql.slice(start, end), end);
    result += text;
    copied = resume;
  }
  return result + sql.slice(copied);
}

/** `list` is as the server logs it: `$1 = '7', $2 = NULL`. */
export function bindParameters(sql: string, list: string): string {
  const values = new Map<string, string>();
  for (const [, number, text] of list.matchAll(VALUE)) {
    values.set(`$${number}`, text === undefined ? 'NULL' : quoteText(text.replaceAll("''", "'")));
  }
  return values.size === 0 ? sql : rewrite(sql, (before, name, end) => [before + (values.get(name) ?? name), end]);
}

/** pg_stat_statements puts a parameter even where the grammar allows only a constant: `date $1`, `extract($1 FROM d)`. */
export function withLegalParameters(sql: string): string {
  return rewrite(sql, (before, name, end) => {
    const tail = before.slice(-LOOK_BACK);
    const from = /^\s*from\b/i.exec(sql.slice(end, end + LOOK_BACK))?.[0];
    const extract = from && EXTRACT.exec(tail)?.[0];
    if (extract) return [`${before.slice(0, -extract.length)}date_part(${name},`, end + from.length];
    const type = /--.*\s*$/.test(before.slice(-1000)) ? undefined : TYPE_NAME.exec(tail)?.[0];
    return [type ? `${before.slice(0, -type.length)}${name}::${type.trimEnd()}` : before + name, end];
  });
}

/** Each once, in the order of their first use. */
export function parametersOf(sql: string): string[] {
  if (!sql.includes('$')) return [];
  const tokens = [...tokensOf(sql)].filter(({ kind }) => kind === 'parameter');
  return [...new Set(tokens.map(({ start, end }) => sql.slice(start, end)))];
}

/** Such as "no value is given for $1 or $2". */
export function describeUnbound(names: readonly string[]): string {
  const listed = names.length > 4 ? [...names.slice(0, 3), `${names.length - 3} more`] : names;
  return `no value is given for ${new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(listed)}`;
}
