/** PostgreSQL's selectivities for a clause about which it has no statistics (selfuncs.h and clausesel.c). */
import type { Expression } from './expression.js';
import { sourcesIn } from './expression.js';
import { keyOf } from './write.js';

const EQUALITY = 0.005;
const RANGE = 0.005;
const NULLS = 0.005;
const INEQUALITY = 1 / 3;
const MATCH = 0.005;
export const FUNCTION = 1 / 3;
const UNKNOWN = 0.5;

const OPERATORS = new Map([
  ...['~', '~*', '~~', '~~*', '^@', '@@'].map((op) => [op, MATCH] as const),
  ...['!~', '!~*', '!~~', '!~~*'].map((op) => [op, 1 - MATCH] as const),
  ...['@>', '<@', '&&', '?', '?|', '?&', '@?', '%'].map((op) => [op, 0.01] as const),
]);

export function operatorSelectivity(op: string): number {
  return OPERATORS.get(op) ?? UNKNOWN;
}

function equality(args: readonly Expression[]): number {
  const counts = args.map((arg) => (arg.kind === 'column' && arg.column?.distinct) || 0);
  return Math.max(...counts) >= 1 ? 1 / Math.max(...counts) : EQUALITY;
}

export function defaultSelectivity(clause: Expression): number {
  switch (clause.kind) {
    case 'constant':
      return clause.text === 't' ? 1 : 0;
    case 'column':
      return UNKNOWN;
    case 'opaque':
      return clause.selectivity ?? UNKNOWN;
    case 'compare':
      return clause.op === '=' ? equality(clause.args) : clause.op === '<>' ? 1 - equality(clause.args) : INEQUALITY;
    case 'distinct':
      return 1 - equality(clause.args);
    case 'in':
      return Math.min(1, (clause.args.length - 1) * equality([clause.args[0]]));
    case 'like':
      return MATCH;
    case 'null':
      return NULLS;
    case 'true':
      return defaultSelectivity(clause.args[0]);
    case 'not':
      return 1 - defaultSelectivity(clause.args[0]);
    case 'and':
      return conjunctSelectivities(clause.args).reduce((product, share) => product * share, 1);
    case 'or':
      return 1 - clause.args.reduce((missed, arg) => missed * (1 - defaultSelectivity(arg)), 1);
  }
}

/** One factor for each clause. A lower and an upper bound on one expression together count as one range. */
export function conjunctSelectivities(clauses: readonly Expression[]): number[] {
  const bounds = new Set<string>();
  return clauses.map((clause) => {
    if (clause.kind !== 'compare' || clause.op === '=' || clause.op === '<>') return defaultSelectivity(clause);
    const varying = clause.args.filter((arg) => sourcesIn(arg).length > 0);
    const key = varying.length === 1 ? keyOf(varying[0]) : undefined;
    if (key === undefined) return INEQUALITY;
    const isUpper = clause.op.startsWith('<') === (varying[0] === clause.args[0]);
    if (bounds.has(`${isUpper}${key}`)) return 1;
    bounds.add(`${isUpper}${key}`);
    return bounds.has(`${!isUpper}${key}`) ? RANGE / INEQUALITY : INEQUALITY;
  });
}
