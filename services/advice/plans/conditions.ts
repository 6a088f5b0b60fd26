/** Reads the conditions that EXPLAIN VERBOSE prints. They are SQL in which every column has its table's alias. */
import type { Node } from 'libpg-query';
import { quoteName } from '../../query/schema.js';
import { builtinName, namesOf } from '../../query/sql/syntax.js';
import { tokensOf } from '../../query/sql/tokens.js';
import { RowcastError } from '../../support/errors.js';
import type { Catalog, Table } from '../server/catalog.js';
import { columnOf } from '../server/catalog.js';
import { bindValues, findAll, parseExpression, writeExpression } from '../sql/tree.js';
import type { Step } from './nodes.js';
import { textAt } from './nodes.js';

/** A column or an expression of one table. */
export interface Operand {
  /** Without the table's alias, as CREATE INDEX and CREATE STATISTICS take it. */
  readonly sql: string;
  /** For a sentence. */
  readonly label: string;
  /** Undefined for an expression. */
  readonly column?: string;
  readonly node: Node;
}

export interface Condition {
  readonly sql: string;
  /** The scanned table's columns in it. */
  readonly columns: readonly string[];
  /** It reads no other table and no parameter, so it can be counted by itself. */
  readonly isLocal: boolean;
  /** The side that reads the scanned table, where only one side does. */
  readonly operand?: Operand;
  readonly test: 'equal' | 'list' | 'range' | 'contains' | 'like' | 'other';
}

export interface Scan {
  readonly step: Step;
  readonly table: Table;
  readonly alias: string;
  readonly conditions: readonly Condition[];
}

/** Splits at the outermost ANDs by tokens, since a term that names a SubPlan is no SQL. */
function splitTerms(text: string): string[] {
  const terms: string[] = [];
  let [depth, from] = [0, 1];
  for (const { kind, start, end } of tokensOf(text)) {
    const token = text.slice(start, end);
    if (kind === 'symbol') depth += token === '(' ? 1 : token === ')' ? -1 : 0;
    if (depth === 0 && end < text.length) return [text];
    if (depth === 1 && token === 'AND') {
      terms.push(text.slice(from, start).trim());
      from = end;
    }
  }
  return terms.length > 0 ? [...terms, text.slice(from, -1).trim()] : text ? [text] : [];
}

function parsed(sql: string): Node | undefined {
  try {
    return parseExpression(sql);
  } catch (error) {
    if (error instanceof RowcastError) return undefined;
    throw error;
  }
}

function aliasesIn(node: Node): (string | undefined)[] {
  return findAll(node, 'ColumnRef').map(({ ColumnRef }) => namesOf(ColumnRef.fields).at(-2));
}

function operandFrom(node: Node, alias: string, table: Table): Operand | undefined {
  const aliases = aliasesIn(node);
  if (aliases.length === 0 || aliases.some((other) => other !== alias) || findAll(node, 'ParamRef').length > 0)
    return undefined;
  const isTextCast = 'TypeCast' in node && builtinName(node.TypeCast.typeName?.names) === 'text';
  const bare = (isTextCast && node.TypeCast.arg) || node;
  const column = 'ColumnRef' in bare ? columnOf(table, namesOf(bare.ColumnRef.fields).at(-1) ?? '') : undefined;
  // A varchar column is printed with a cast to text, which costs it neither its statistics nor its index.
  if (column && (!isTextCast || column.type === 'character varying')) {
    return { sql: quoteName(column.name), label: column.name, column: column.name, node };
  }
  if ('ColumnRef' in node) return undefined;
  const copy = structuredClone(node);
  for (const { ColumnRef } of findAll(copy, 'ColumnRef')) ColumnRef.fields = ColumnRef.fields?.slice(-1);
  try {
    const sql = writeExpression(copy);
    return { sql, label: sql.slice(1, -1).replace(/'::text\b/g, "'"), node };
  } catch (error) {
    if (error instanceof RowcastError) return undefined;
    throw error;
  }
}

/** `sql` is a sort key or a grouping key, without its direction. */
export function operandOf(sql: string, { alias, table }: Pick<Scan, 'alias' | 'table'>): Operand | undefined {
  const node = parsed(sql);
  return node && operandFrom(node, alias, table);
}

function sidesOf(node: Node): [sides: (Node | undefined)[], test: Condition['test']] {
  if ('NullTest' in node) return [[node.NullTest.arg], node.NullTest.nulltesttype === 'IS_NULL' ? 'equal' : 'range'];
  if ('BoolExpr' in node) return [node.BoolExpr.boolop === 'NOT_EXPR' ? (node.BoolExpr.args ?? []) : [], 'other'];
  if (!('A_Expr' in node)) return [[node], 'other'];
  const { kind, name, lexpr, rexpr } = node.A_Expr;
  const operator = builtinName(name);
  if (kind === 'AEXPR_OP_ANY') return [[lexpr], operator === '=' ? 'list' : 'other'];
  if (kind !== 'AEXPR_OP') return [[lexpr], 'other'];
  // A trigram index can search only for a pattern with three letters in a row.
  const pattern = findAll(rexpr, 'A_Const')[0]?.A_Const.sval?.sval ?? '';
  if (/^~~\*?$/.test(operator)) return [[lexpr], /[\p{L}\d]{3}/u.test(pattern) ? 'like' : 'other'];
  if (/^(?:@>|&&)$/.test(operator)) return [[lexpr], 'contains'];
  return [[lexpr, rexpr], operator === '=' ? 'equal' : /^[<>]=?$/.test(operator) ? 'range' : 'other'];
}

/** The terms of `text` that read the scanned table. */
export function conditionsIn(text: string, { alias, table }: Pick<Scan, 'alias' | 'table'>): Condition[] {
  return splitTerms(text).flatMap((sql) => {
    const node = parsed(sql);
    if (!node || !aliasesIn(node).includes(alias)) return [];
    const [sides, test] = sidesOf(node);
    const reading = sides.filter((side) => side && aliasesIn(side).includes(alias));
    const operand = reading.length === 1 && reading[0] ? operandFrom(reading[0], alias, table) : undefined;
    const names = findAll(node, 'ColumnRef').map(({ ColumnRef }) => namesOf(ColumnRef.fields));
    const columns = names.flatMap(([first, name = '']) => (first === alias && columnOf(table, name) ? [name] : []));
    const isLocal = aliasesIn(node).every((other) => other === alias) && findAll(node, 'ParamRef').length === 0;
    return [{ sql, columns: [...new Set(columns)], isLocal, operand, test }];
  });
}

/** The conditions on which a join matches rows of the scanned table. */
export function joinConditions(join: Step, scan: Scan): Condition[] {
  return ['Hash Cond', 'Merge Cond', 'Join Filter'].flatMap((property) => conditionsIn(textAt(join, property), scan));
}

/** The scans of the user's tables. `values` take the place of a generic plan's parameters. */
export async function scansOf(steps: readonly Step[], catalog: Catalog, values: readonly string[]): Promise<Scan[]> {
  const scans: Scan[] = [];
  for (const step of steps) {
    const [name, schema, alias] = ['Relation Name', 'Schema', 'Alias'].map((property) => textAt(step, property));
    const table = name && schema !== 'pg_catalog' ? await catalog.load(name, schema) : undefined;
    if (!table) continue;
    const texts = ['Index Cond', 'Recheck Cond', 'Filter'].map((property) =>
      bindValues(textAt(step, property), values),
    );
    scans.push({ step, table, alias, conditions: texts.flatMap((text) => conditionsIn(text, { alias, table })) });
  }
  return scans;
}

/** Each once. */
export function operandsOf(conditions: readonly Condition[]): Operand[] {
  return [...new Map(conditions.flatMap(({ operand }) => (operand ? [[operand.sql, operand]] : []))).values()];
}
