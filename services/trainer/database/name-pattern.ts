/** The dotted names by which users choose tables and columns. */
import { createHash } from 'node:crypto';
import { likeMatcher } from '../../query/like.js';
import { UsageError } from '../../support/errors.js';

const NAME_PART = /\s*(?:"((?:[^"]|"")+)"|([^."]+?))\s*(\.|$)/y;

/** A part without a wildcard is held as a hash, so that a model file can keep an exclusion without naming it. */
export type PatternPart = { readonly exact: string } | { readonly anyCase: string } | { readonly like: string };

export function hashName(name: string): string {
  return createHash('sha256').update(name).digest('base64url').slice(0, 16);
}

function parse(text: string): PatternPart[] {
  const parts: PatternPart[] = [];
  NAME_PART.lastIndex = 0;
  for (let more = true; more; ) {
    const match = NAME_PART.exec(text);
    if (!match) throw new UsageError(`Cannot read the name ${text}. Write it as in SQL, such as sales."Order".id.`);
    const [, quoted, plain, dot] = match;
    if (quoted !== undefined) parts.push({ exact: hashName(quoted.replaceAll('""', '"')) });
    else if (plain.includes('*')) parts.push({ like: plain.replace(/[\\%_]/g, '\\$&').replaceAll('*', '%') });
    else parts.push({ anyCase: hashName(plain.toLowerCase()) });
    more = dot === '.';
  }
  return parts;
}

function matcherOf(part: PatternPart): (name: string) => boolean {
  if ('like' in part) return likeMatcher(part.like, true);
  const verdicts = new Map<string, boolean>();
  return (name) => {
    const verdict =
      verdicts.get(name) ??
      ('exact' in part ? hashName(name) === part.exact : hashName(name.toLowerCase()) === part.anyCase);
    verdicts.set(name, verdict);
    return verdict;
  };
}

/** Quoted parts match exactly; others in any case, and may hold `*`. */
export class NamePattern {
  readonly parts: readonly PatternPart[];
  private readonly matchers: ((name: string) => boolean)[];

  constructor(source: string | readonly PatternPart[]) {
    this.parts = typeof source === 'string' ? parse(source) : source;
    this.matchers = this.parts.map(matcherOf);
  }

  /** Compares from the right, so the schema may be left off. `skip` leaves the last parts out. */
  matches(path: readonly string[], skip = 0): boolean {
    const matchers = this.matchers.slice(0, this.matchers.length - skip);
    const first = path.length - matchers.length;
    return first >= 0 && matchers.every((matches, i) => matches(path[first + i]));
  }
}
