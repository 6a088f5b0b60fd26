/** psql's variables: `\set name value`, and `:name`, `:'name'` and `:"name"` in statements. No command is ever run. */
import { quoteName } from '../schema.js';
import { MAX_STATEMENT_LENGTH, parses } from '../sql/syntax.js';
import { nextToken } from '../sql/tokens.js';
import { quoteText } from '../sql/write.js';
import { parametersOf } from './parameters.js';

const NAME = String.raw`[\w\u0080-\uffff]+`;
const REFERENCE = `:(?:(${NAME})|'(${NAME})'|"(${NAME})")`;
const REFERENCE_AT = new RegExp(REFERENCE, 'y');
const ASSIGNMENT = new RegExp(String.raw`^\\(set|unset|getenv|gset)(?!\S)\s*(${NAME})?(.*)`, 's');
/** The parts of a command's arguments, up to the next backslash. */
const PART = new RegExp(String.raw`${REFERENCE}|'((?:[^'\\]|''|\\.)*)'|"[^"]*"|::|[^\\]`, 'gsy');
const ESCAPES: Readonly<Record<string, string>> = { n: '\n', t: '\t', b: '\b', r: '\r', f: '\f' };
/** A shell command, or one of pgbench's random draws. */
const COMPUTED = /`|\brandom\w*\s*\(\s*[^\s)]/;
const MAX_DEPTH = 16;

function unescaped(quoted: string): string {
  return quoted.replace(/''|\\(?:([0-7]{1,3})|x([0-9a-f]{1,2})|(.))/gis, (_, octal, hex, letter = "'") =>
    octal || hex ? String.fromCharCode(Number.parseInt(octal ?? hex, octal ? 8 : 16)) : (ESCAPES[letter] ?? letter),
  );
}

interface Reference {
  readonly name: string;
  readonly form: 'plain' | 'literal' | 'identifier';
  /** Between square brackets, where the colon may be a slice's. */
  readonly isInBrackets: boolean;
}

function referenceOf([, plain, literal, identifier]: RegExpMatchArray, isInBrackets = false): Reference {
  return {
    name: plain ?? literal ?? identifier,
    form: plain ? 'plain' : literal ? 'literal' : 'identifier',
    isInBrackets,
  };
}

/** Replaces the references outside quotes and comments for which `replace` has a text. Stops growing past the limit. */
function replaceReferences(sql: string, replace: (reference: Reference) => string | undefined): string {
  let [result, copied, brackets] = ['', 0, 0];
  for (
    let at = 0, token = nextToken(sql, 0);
    token && result.length <= MAX_STATEMENT_LENGTH;
    token = nextToken(sql, at)
  ) {
    const symbol = token.kind === 'symbol' ? sql[token.start] : '';
    brackets += symbol === '[' ? 1 : symbol === ']' ? -1 : 0;
    at = symbol === ':' && sql[token.end] === ':' ? token.end + 1 : token.end;
    REFERENCE_AT.lastIndex = token.start;
    const match = symbol === ':' && REFERENCE_AT.exec(sql);
    const text = match ? replace(referenceOf(match, brackets > 0)) : undefined;
    if (!match || text === undefined) continue;
    result += sql.slice(copied, token.start) + text;
    at = token.start + match[0].length;
    copied = at;
  }
  return result + sql.slice(copied);
}

export class PsqlVariables {
  private readonly values = new Map<string, string>();

  private textOf({ name, form }: Reference): string | undefined {
    const value = this.values.get(name);
    return value === undefined || form === 'plain' ? value : form === 'literal' ? quoteText(value) : quoteName(value);
  }

  /** Undefined if it is not known without running something. */
  private evaluate(text: string): string | undefined {
    let value = '';
    for (const part of text.matchAll(PART)) {
      const isReference = (part[1] ?? part[2] ?? part[3]) !== undefined;
      // As in psql, a name that is not set stays as it is written, and the arguments are joined without spaces.
      if (isReference) value += this.textOf(referenceOf(part)) ?? part[0];
      else value += part[4] === undefined ? part[0].trim() : unescaped(part[4]);
      if (value.length > MAX_STATEMENT_LENGTH) return undefined;
    }
    return COMPUTED.test(text.replace(/'(?:[^'\\]|\\.)*'/g, '')) ? undefined : value;
  }

  /** Takes in one line of backslash commands. `previous` is the statement before it. */
  run(line: string, previous = ''): void {
    const [, command, name = '', rest] = ASSIGNMENT.exec(line) ?? [];
    // The statement's output columns become variables, whose values only a server could tell.
    if (command === 'gset')
      for (const [word] of previous.matchAll(/\w+/g)) this.values.delete(name + word.toLowerCase());
    else if (name) {
      const value = command === 'set' ? this.evaluate(rest) : undefined;
      if (value === undefined) this.values.delete(name);
      else this.values.set(name, value);
    }
  }

  /** A value may name other variables. One that names itself, or grows past a statement's limit, counts as not set. */
  private expand(text: string, expanded: Map<string, string | undefined>, depth: number): string {
    return replaceReferences(text, (reference) => {
      const value = this.textOf(reference);
      if (value === undefined || reference.form !== 'plain' || !value.includes(':')) return value;
      if (!expanded.has(reference.name) && depth < MAX_DEPTH) {
        expanded.set(reference.name, undefined);
        const whole = this.expand(value, expanded, depth + 1);
        if (whole.length <= MAX_STATEMENT_LENGTH) expanded.set(reference.name, whole);
      }
      return expanded.get(reference.name);
    });
  }

  /** Fills in the variables that are set. The others become parameters, and `names` says which is which. */
  interpolate(source: string): { sql: string; names: ReadonlyMap<string, string> } {
    const names = new Map<string, string>();
    const sql = this.values.size > 0 && source.includes(':') ? this.expand(source, new Map(), 0) : source;
    if (!sql.includes(':')) return { sql, names };
    const highest = parametersOf(sql).reduce((most, name) => Math.max(most, Number(name.slice(1))), 0);
    const numbers = new Map<string, string>();
    const withParameters = replaceReferences(sql, ({ name, isInBrackets }) => {
      if (isInBrackets || /^\d/.test(name)) return undefined;
      if (!numbers.has(name)) numbers.set(name, `$${highest + numbers.size + 1}`);
      return numbers.get(name);
    });
    // SQL has colons of its own, as in json_object('a':b).
    if (numbers.size === 0 || parses(sql)) return { sql, names };
    for (const [name, number] of numbers) names.set(number, `:${name}`);
    return { sql: withParameters, names };
  }
}
