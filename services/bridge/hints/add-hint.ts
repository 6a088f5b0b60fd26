/** Puts Rows hints into a statement. pg_hint_plan refuses a second hint comment, so one that is there is extended. */
import type { Estimates, Query } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import { tokensOf } from '../../query/sql/tokens.js';
import { renderRowsHint } from './rows-hint.js';

export interface Hinted {
  /** The statement's one hint comment, with the model's counts in it; empty if no count was added. */
  readonly hint: string;
  readonly sql: string;
}

const WORD = /"(?:[^"]|"")*"|[()]|[^\s()"]+/g;

function findHintComment(sql: string): { start: number; end: number } | undefined {
  for (const token of tokensOf(sql)) if (token.kind === 'comment' && sql.startsWith('/*+', token.start)) return token;
  return undefined;
}

/** The aliases of each Rows hint. The last word in its parentheses is the correction. */
function joinsWithRows(hints: string): string[][] {
  const words: string[] = hints.match(WORD) ?? [];
  const unquoted = (word: string): string => (word[0] === '"' ? word.slice(1, -1).replaceAll('""', '"') : word);
  const joins: string[][] = [];
  let aliases: string[] | undefined;
  for (const [at, word] of words.entries()) {
    if (word === '(') aliases = words[at - 1]?.toLowerCase() === 'rows' ? [] : undefined;
    else if (word !== ')') aliases?.push(unquoted(word));
    else {
      if (aliases && aliases.length > 2) joins.push(aliases.slice(0, -1));
      aliases = undefined;
    }
  }
  return joins;
}

/** The user's own Rows hints stand, and the joins above them are left to be estimated from them. */
export function addRowsHint(sql: string, query: Query, estimates: Estimates): Hinted {
  const comment = findHintComment(sql);
  if (!comment) {
    const hint = renderRowsHint(query, estimates);
    return { hint, sql: hint ? `${hint}\n${sql}` : sql };
  }
  const own = sql.slice(comment.start + '/*+'.length, comment.end - '*/'.length);
  const taken = joinsWithRows(own);
  const subplans = estimates.subplans.filter(({ tables }) => {
    const aliases = tablesIn(tables).map((table) => query.tables[table].alias);
    return !taken.some((join) => join.every((alias) => aliases.includes(alias)));
  });
  const added = renderRowsHint(query, { subplans });
  if (!added) return { hint: '', sql };
  const hint = `/*+${own.trimEnd()}${added.slice('/*+'.length)}`;
  return { hint, sql: sql.slice(0, comment.start) + hint + sql.slice(comment.end) };
}
