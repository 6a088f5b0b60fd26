/** Indexes that would spare a plan the rows that it reads and discards. */
import { quoteName } from '../../query/schema.js';
import { builtinName, namesOf } from '../../query/sql/syntax.js';
import type { Cause } from '../advice.js';
import { countRows } from '../causes/counts.js';
import { at, count } from '../causes/wording.js';
import type { Context } from '../context.js';
import type { Condition, Operand, Scan } from '../plans/conditions.js';
import { joinConditions, operandOf, operandsOf } from '../plans/conditions.js';
import type { Step } from '../plans/nodes.js';
import { ancestorsOf, inputsOf, isJoin, limitOver, ownMs, rejectedBy, subtreeOf, textAt } from '../plans/nodes.js';
import type { Profile } from '../plans/profile.js';
import type { Table } from '../server/catalog.js';
import { columnOf, isStored, tableSql } from '../server/catalog.js';
import { ddlObstacle, ownerObstacle } from '../server/facts.js';
import { findAll } from '../sql/tree.js';
import type { Candidate } from './candidate.js';
import { objectName } from './candidate.js';

export interface IndexCandidate extends Candidate {
  readonly cause: Cause;
  /** The share of the call's time that it is estimated to save. */
  readonly saving: number;
  readonly table: Table;
  readonly keys: readonly string[];
  /** CREATE INDEX, without a name. */
  readonly definition: string;
}

interface Key extends Operand {
  /** What follows it in CREATE INDEX, such as " DESC". */
  readonly order?: string;
}

/** Work that an index would replace. */
interface Waste {
  readonly keys: readonly Key[];
  readonly isGin?: boolean;
  readonly usesTrigrams?: boolean;
  readonly ms: number;
  /** Rows, for all loops: those read now, and those that would be read through the index. */
  readonly read: number;
  readonly wanted: number;
}

const MOST_EQUALITIES = 3;
/** An index must spare at least this many rows for each that it still reads, or the planner may not take it. */
const LEAST_RATIO = 20;
/** A row through an index costs about as much as this many in a sequential scan. */
const LOOKUP_COST = 8;
const LEAST_SAVING = 0.4;
/** A B-tree refuses a value of over 2.7 kB, which would make writes fail, so columns of long values are left alone. */
const WIDEST_KEY = 100;
/** Wrappers that pass a scan's rows on. */
const PASSING = /^(?:Materialize|Hash|Gather|Gather Merge|LockRows|Result)$/;

/** An index takes only immutable expressions. These are, whatever the types of their arguments. */
function isIndexable({ node, column }: Operand, table: Table): boolean {
  if (column !== undefined) return (columnOf(table, column)?.width ?? 0) <= WIDEST_KEY;
  const functions = findAll(node, 'FuncCall').map(({ FuncCall }) => builtinName(FuncCall.funcname));
  const operators = findAll(node, 'A_Expr').map(({ A_Expr }) => builtinName(A_Expr.name));
  const casts = findAll(node, 'TypeCast').filter(({ TypeCast: { arg } }) => arg && !('A_Const' in arg));
  const types = findAll(node, 'ColumnRef').map(
    ({ ColumnRef }) => columnOf(table, namesOf(ColumnRef.fields).at(-1) ?? '')?.type,
  );
  const isPlainText = types.every((type = '') =>
    /^(?:smallint|integer|bigint|numeric|text|character varying|uuid|jsonb?)$/.test(type),
  );
  return (
    functions.every((name) => /^(?:lower|upper|md5|abs|length|btrim)$/.test(name)) &&
    operators.every((name) => /^(?:->>?|#>>?)$/.test(name)) &&
    casts.every(({ TypeCast }) => isPlainText && builtinName(TypeCast.typeName?.names) === 'text')
  );
}

function usable(conditions: readonly Condition[], table: Table, ...tests: Condition['test'][]): Condition[] {
  return conditions.filter(({ test, operand }) => tests.includes(test) && operand && isIndexable(operand, table));
}

function consumerOf(step: Step): Step | undefined {
  return ancestorsOf(step).find(({ type }) => !PASSING.test(type));
}

function rowsRead(step: Step): number {
  return ((step.rows ?? 0) + rejectedBy(step)) * step.loops;
}

/** The rows that meet `used`, some of the scan's conditions. */
async function rowsMeeting(context: Context, scan: Scan, used: readonly Condition[]): Promise<number> {
  const { step, table, conditions } = scan;
  const kept = (step.rows ?? 0) * step.loops;
  if (used.length === conditions.length && !textAt(step, 'Filter').includes('SubPlan')) return kept;
  if (used.every(({ isLocal }) => isLocal)) {
    const starts = step.node['Parallel Aware'] ? 1 : step.loops;
    return ((await countRows(context, scan, used))?.together ?? table.rows) * starts;
  }
  const distinct = used.map(
    ({ operand, test }) => (test === 'equal' && columnOf(table, operand?.column ?? '')?.distinct) || 1,
  );
  return Math.max(kept, (table.rows / Math.max(...distinct.map((n) => (n < 0 ? -n * table.rows : n)))) * step.loops);
}

async function filterWaste(context: Context, scan: Scan): Promise<Waste | undefined> {
  const { step, table, conditions } = scan;
  const equal = usable(conditions, table, 'equal', 'list').slice(0, MOST_EQUALITIES);
  const ranges = usable(conditions, table, 'range');
  const ordered = [...equal, ...ranges.filter(({ operand }) => operand?.sql === ranges[0].operand?.sql)];
  const contains = conditions.filter(({ test, operand }) => {
    return test === 'contains' && /\[\]$|^jsonb$/.test(columnOf(table, operand?.column ?? '')?.type ?? '');
  });
  const used = contains.length > 0 ? contains.slice(0, 1) : ordered;
  if (used.length === 0 || rejectedBy(step) < LEAST_RATIO * (step.rows ?? 0)) return undefined;
  const wanted = await rowsMeeting(context, scan, used);
  return { keys: operandsOf(used), isGin: contains.length > 0, ms: step.ms, read: rowsRead(step), wanted };
}

/** LIKE or ILIKE, which pg_trgm's index serves wherever in the text the pattern lies. */
async function patternWaste(context: Context, scan: Scan): Promise<Waste | undefined> {
  const { extensions, mayInstallTrigrams } = context.facts;
  const { step, table, conditions } = scan;
  const like = conditions.find(({ test, isLocal, operand }) => {
    return (
      test === 'like' &&
      isLocal &&
      /^(?:text|character varying)$/.test(columnOf(table, operand?.column ?? '')?.type ?? '')
    );
  });
  if (!like || !(extensions.pg_trgm || mayInstallTrigrams) || rejectedBy(step) < LEAST_RATIO * (step.rows ?? 0))
    return undefined;
  const opclass = ` ${extensions.pg_trgm ? `${quoteName(extensions.pg_trgm)}.` : ''}gin_trgm_ops`;
  const keys = operandsOf([like]).map((key) => ({ ...key, order: opclass }));
  return {
    keys,
    isGin: true,
    usesTrigrams: true,
    ms: step.ms,
    read: rowsRead(step),
    wanted: await rowsMeeting(context, scan, [like]),
  };
}

/** A join that reads the whole table, once or for each outer row, to match few of its rows. */
function joinWaste(_: Context, scan: Scan): Waste | undefined {
  const join = consumerOf(scan.step);
  if (!join || !isJoin(join)) return undefined;
  const [outer, inner] = inputsOf(join);
  const isInner = subtreeOf(inner).includes(scan.step);
  const [own, other] = isInner ? [inner, outer] : [outer, inner];
  const joinType = textAt(join, 'Join Type');
  const isPreserved = joinType === 'Full' || (isInner ? /^Right/ : /^(?:Left|Anti)/).test(joinType);
  const keys = operandsOf(usable(joinConditions(join, scan), scan.table, 'equal')).slice(0, MOST_EQUALITIES);
  // The planner chooses lookups by the rows that it expects, and not by those that come.
  const wouldLookUp = join.type === 'Nested Loop' ? isInner : other.expected * LEAST_RATIO * LOOKUP_COST < own.expected;
  if (keys.length === 0 || isPreserved || !wouldLookUp) return undefined;
  const wanted = Math.max(join.rows ?? 0, other.rows ?? 0) * join.loops;
  return { keys, ms: own.ms + ownMs(join), read: Math.max(rowsRead(own), rowsRead(scan.step)), wanted };
}

function sortKeys(sort: Step, scan: Scan): (Key | undefined)[] {
  return (sort.node['Sort Key'] as string[]).map((text) => {
    const [, sql, order] = /^(.*?)((?: DESC)?(?: NULLS (?:FIRST|LAST))?)$/s.exec(text) ?? [];
    const operand = operandOf(sql, scan);
    return operand && isIndexable(operand, scan.table) ? { ...operand, order } : undefined;
  });
}

/** A LIMIT over rows that are all sorted first, or that are sought along an index that has only their order. */
async function orderWaste(context: Context, scan: Scan): Promise<Waste | undefined> {
  const { step, table, alias, conditions } = scan;
  const consumer = consumerOf(step);
  const sort = consumer?.type === 'Sort' ? consumer : undefined;
  const limit = limitOver(sort ?? step);
  if (!limit || (sort ? consumerOf(sort) !== limit : textAt(step, 'Index Cond') !== '')) return undefined;
  const walked = table.indexes.find(({ name }) => name === textAt(step, 'Index Name'))?.columns ?? [];
  const order = sort
    ? sortKeys(sort, scan)
    : walked.map((name) => (name === null ? undefined : operandOf(`${quoteName(alias)}.${quoteName(name)}`, scan)));
  const equalities = usable(conditions, table, 'equal').slice(0, MOST_EQUALITIES);
  const equal = operandsOf(equalities);
  if (order.length === 0 || !order.every((key) => key !== undefined) || (!sort && equal.length === 0)) return undefined;
  const keys = [...equal, ...order.filter((key) => !equal.some(({ sql }) => sql === key.sql))];
  const read = rowsRead(step);
  const meeting = equal.length > 0 ? await rowsMeeting(context, scan, equalities) : read;
  // The other conditions go on rejecting their share of the rows.
  const taken = Math.max(inputsOf(limit)[0].rows ?? 0, 1) * limit.loops;
  const wanted = sort ? (taken * meeting) / Math.max((step.rows ?? 0) * step.loops, 1) : meeting;
  return { keys, ms: (sort ?? step).ms, read, wanted: Math.min(wanted, meeting) };
}

function exists(table: Table, { keys, isGin }: Waste): boolean {
  const leads = (columns: readonly (string | null)[]): boolean =>
    keys.every(({ column = null }) => columns.slice(0, keys.length).includes(column));
  return table.indexes.some(
    ({ columns, isPartial, method }) => !isPartial && (method === 'gin') === !!isGin && leads(columns),
  );
}

function candidateFor({ facts }: Context, { step, table }: Scan, waste: Waste, saving: number): IndexCandidate {
  const keys = waste.keys.map(({ sql, order = '' }) => sql + order);
  const labels = waste.keys.map(({ label, order = '' }) => label + order);
  const name = objectName(table, labels, waste.isGin ? 'gin' : 'idx');
  const on = `ON ${tableSql(table)}${waste.isGin ? ' USING gin' : ''} (${keys.join(', ')})`;
  const install = waste.usesTrigrams && !facts.extensions.pg_trgm ? ['CREATE EXTENSION IF NOT EXISTS pg_trgm'] : [];
  const change = {
    table,
    apply: [...install, `CREATE INDEX CONCURRENTLY IF NOT EXISTS ${quoteName(name)} ${on}`],
    undo: [
      `DROP INDEX CONCURRENTLY ${tableSql({ schema: table.schema, name })}`,
      ...install.map(() => 'DROP EXTENSION pg_trgm'),
    ],
    ddl: [...install, `CREATE INDEX ${quoteName(name)} ${on}`],
    needsAnalyze: waste.keys.some(({ column }) => column === undefined),
    obstacle: ddlObstacle(facts) ?? ownerObstacle(facts, table),
  };
  const text = `${count(waste.read, 'row')} of ${table.name} are read where ${count(waste.wanted)} would do, because no index ${waste.isGin ? `can search within ${waste.keys[0].label}` : `begins with ${labels.join(', ')}`}`;
  return {
    kind: 'index',
    title: `Index ${table.name} (${labels.join(', ')})`,
    changes: [change],
    notes: ['An index takes space and slows writes, which was not measured.'],
    cause: at(step, 'missing-index', text),
    definition: `CREATE INDEX ${on}`,
    saving,
    table,
    keys,
  };
}

/** The most promising first, and at most one for each scan. */
export async function indexesFor(context: Context, { scans, ms }: Profile): Promise<IndexCandidate[]> {
  const found: IndexCandidate[] = [];
  for (const scan of scans.filter(({ table, step }) => isStored(table) && step.loops > 0)) {
    const isCostly = scan.step.ms >= LEAST_SAVING * ms;
    for (const find of isCostly ? [orderWaste, filterWaste, patternWaste, joinWaste] : [orderWaste, joinWaste]) {
      const waste = await find(context, scan);
      if (!waste || waste.read < LEAST_RATIO * waste.wanted || exists(scan.table, waste)) continue;
      const saving = Math.min(1, waste.ms / ms) * (1 - (LOOKUP_COST * Math.max(waste.wanted, 1)) / waste.read);
      if (saving < LEAST_SAVING) continue;
      found.push(candidateFor(context, scan, waste, saving));
      break;
    }
  }
  return found.sort((a, b) => b.saving - a.saving);
}
