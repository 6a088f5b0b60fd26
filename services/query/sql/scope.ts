/** Looks up the names that a statement uses. */
import type { CommonTableExpr } from 'libpg-query';
import { RowcastError } from '../../support/errors.js';
import type { Schema } from '../schema.js';
import type { Expression, Source } from './expression.js';

const MAX_STEPS = 500_000;
const MAX_FROM_ITEMS = 1000;
const MAX_DEPTH = 200;
const SYSTEM_COLUMN = /^(?:ctid|tableoid|[cx]m(?:in|ax))$/;

export interface Output {
  readonly name: string;
  /** Resolved on use, so that the outputs nobody filters on cost nothing. */
  value(): Expression;
}

/** A table, a subquery or a join, as a set of named columns. */
export interface Relation {
  readonly alias?: string;
  readonly schema?: string;
  readonly outputs: readonly Output[];
  /** The sources that may have more columns than `outputs` lists. */
  readonly open: readonly Source[];
}

/** What one statement's scopes share. Inlining can multiply a short statement, so the work is counted. */
export class Context {
  readonly schema: Schema;
  readonly #parts = new Map<Expression, { size: number; placed: boolean }>();
  #steps = 0;
  #fromItems = 0;
  #depth = 0;

  constructor(schema: Schema) {
    this.schema = schema;
  }

  countFromItem(): void {
    if (++this.#fromItems <= MAX_FROM_ITEMS) return;
    throw new RowcastError(`the statement has more than ${MAX_FROM_ITEMS} tables and joins once its CTEs are inlined`);
  }

  #charge(steps: number): void {
    this.#steps += steps;
    if (this.#steps > MAX_STEPS) throw new RowcastError('the statement is too large once its parts are written out');
  }

  /** A part that stands in several places counts each time, since every later pass visits it each time. */
  countParts(expression: Expression): number {
    if (expression.kind === 'column' || expression.kind === 'constant') return 1;
    const known = this.#parts.get(expression);
    if (known?.placed) this.#charge(known.size);
    const size = known?.size ?? expression.args.reduce((sum, arg) => sum + this.countParts(arg), 1);
    this.#parts.set(expression, { size, placed: known !== undefined });
    return size;
  }

  step<T>(work: () => T): T {
    this.#charge(1);
    if (++this.#depth > MAX_DEPTH) throw new RowcastError(`the statement is nested more than ${MAX_DEPTH} deep`);
    const result = work();
    this.#depth--;
    return result;
  }
}

export interface Scope {
  readonly context: Context;
  readonly parent?: Scope;
  /** Those that `alias.column` can name. */
  readonly named: readonly Relation[];
  /** Those that a bare column name or `*` reaches. */
  readonly visible: readonly Relation[];
  readonly cte?: { readonly definition: CommonTableExpr; readonly recursive: boolean };
  /** Names that resolve to nothing are let through. */
  readonly lenient: boolean;
}

export function innerScope(parent: Scope, parts: Partial<Scope>): Scope {
  return { context: parent.context, lenient: parent.lenient, named: [], visible: [], parent, ...parts };
}

export function* outwardFrom(scope: Scope | undefined): Generator<Scope> {
  for (let level = scope; level; level = level.parent) yield level;
}

function differsByASlip(a: string, b: string): boolean {
  let [start, end] = [0, 0];
  while (start < a.length && a[start] === b[start]) start++;
  while (end < Math.min(a.length, b.length) - start && a.at(-1 - end) === b.at(-1 - end)) end++;
  const unmatched = Math.max(a.length, b.length) - start - end;
  return unmatched <= 1 || (unmatched === 2 && a.length === b.length && a[start] === b[start + 1]);
}

/** A sentence that offers the name that was probably meant, or else `otherwise`. */
export function suggest(name: string, known: readonly string[], otherwise: string): string {
  const near = known.find((candidate) => differsByASlip(name.toLowerCase(), candidate.toLowerCase()));
  return near === undefined ? otherwise : `Did you mean "${near}"?`;
}

export function findRelation(scope: Scope, [alias, schema]: readonly (string | undefined)[]): Relation | undefined {
  for (const { named } of outwardFrom(scope)) {
    const found = named.find((relation) => relation.alias === alias && (!schema || relation.schema === schema));
    if (found) return found;
  }
  return undefined;
}

/** A whole row or a system column, of which it only matters whose it is. */
function somePartOf(relation: Relation | undefined): Expression {
  return { kind: 'opaque', args: relation?.outputs.slice(0, 1).map((output) => output.value()) ?? [] };
}

/** Searches each level of relations in turn. A name that none lists may be a column that the schema hides. */
export function findOutput(levels: readonly (readonly Relation[])[], name: string, lenient: boolean): Expression {
  for (const relations of levels) {
    const found = relations.flatMap(({ outputs }) => outputs.filter((output) => output.name === name));
    if (found.length === 1 || (found.length > 1 && lenient)) return found[0].value();
    if (found.length > 1) throw new RowcastError(`column "${name}" is ambiguous. Put its table's name before it`);
  }
  const relations = levels.flat();
  const open = levels.map((level) => level.flatMap((relation) => relation.open)).find((sources) => sources.length > 0);
  if (open?.length === 1) return { kind: 'column', source: open[0], name };
  if (open) return { kind: 'opaque', args: [{ kind: 'column', source: open[0], name }] };
  if (SYSTEM_COLUMN.test(name)) return somePartOf(relations[0]);
  if (lenient) return { kind: 'opaque', args: [] };
  const known = relations.flatMap(({ outputs }) => outputs.map((output) => output.name));
  const fix = suggest(name, known, 'Check its spelling, or train again if it is new');
  throw new RowcastError(`there is no column "${name}". ${fix}`);
}

/** `path` is `column`, `table.column` or `schema.table.column`; its last part is undefined for `*`. */
export function resolveColumn(scope: Scope, path: readonly (string | undefined)[]): Expression {
  const [name, ...qualifier] = path.toReversed();
  if (qualifier.length === 0 && name !== undefined) {
    const levels = [...outwardFrom(scope)].map((level) => level.visible);
    const isWholeRow =
      findRelation(scope, [name]) && !levels.flat().some(({ outputs }) => outputs.some((one) => one.name === name));
    return isWholeRow ? resolveColumn(scope, [name, undefined]) : findOutput(levels, name, scope.lenient);
  }
  const relation = findRelation(scope, qualifier);
  if (!relation && !scope.lenient) throw new RowcastError(`"${qualifier[0]}" is not in the FROM clause`);
  if (relation && name !== undefined) return findOutput([[relation]], name, scope.lenient);
  return somePartOf(relation);
}
