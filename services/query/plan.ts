/** Reads the plans of EXPLAIN (FORMAT JSON). */
import { createHash } from 'node:crypto';
import { qError } from '../support/figures.js';

export interface PlanNode {
  readonly 'Node Type': string;
  readonly 'Plan Rows': number;
  readonly 'Actual Rows'?: number;
  readonly 'Actual Loops'?: number;
  readonly Plans?: readonly PlanNode[];
  readonly [property: string]: unknown;
}

export interface JudgedNode {
  readonly node: PlanNode;
  readonly kind: 'join' | 'scan';
  readonly qError: number;
}

const JOINS = ['Nested Loop', 'Hash Join', 'Merge Join'];

/** What the executor does, as opposed to what the planner expected or what happened in one run. */
const SHAPE = [
  'Node Type',
  'Parent Relationship',
  'Parallel Aware',
  'Join Type',
  'Strategy',
  'Partial Mode',
  'Relation Name',
  'Alias',
  'Index Name',
  'Scan Direction',
  'Index Cond',
  'Hash Cond',
  'Merge Cond',
  'Join Filter',
  'Sort Key',
  'Group Key',
  'Workers Planned',
  'Planned Partitions',
  'Original Hash Batches',
];

function shapeOf(node: PlanNode): unknown[] {
  return [SHAPE.map((property) => node[property]), node.Plans?.map(shapeOf)];
}

/** Equal for two plans that do the same work, whatever their estimates. Compiling a plan is work too. */
export function planFingerprint(plan: PlanNode, jit?: string): string {
  return createHash('sha256')
    .update(JSON.stringify([shapeOf(plan), jit]))
    .digest('hex')
    .slice(0, 16);
}

function readsAllBeforeAnswering(node: PlanNode): boolean {
  const type = node['Node Type'];
  return type === 'Sort' || type === 'Hash' || (type === 'Aggregate' && node.Strategy !== 'Sorted');
}

/** Whether `parent` is certain to have read all of `child`'s rows, and each only once. */
function exhausts(parent: PlanNode, child: PlanNode, parentFinished: boolean): boolean {
  const role = child['Parent Relationship'];
  if (role === 'InitPlan' || role === 'SubPlan') return false;
  if (readsAllBeforeAnswering(parent)) return true;
  if (!parentFinished) return false;
  const joinType = String(parent['Join Type']);
  const isPreserved = role === 'Outer' ? /^(Left|Full|Anti)$/.test(joinType) : /^(Right|Full)/.test(joinType);
  switch (parent['Node Type']) {
    case 'Limit':
      return false;
    case 'WindowAgg':
      return parent['Run Condition'] === undefined;
    case 'Nested Loop':
      return role === 'Outer' || !(parent['Inner Unique'] || joinType === 'Semi' || joinType === 'Anti');
    case 'Merge Join':
      // It stops when either side ends, and reads the inner side's duplicates again.
      return role === 'Outer' && isPreserved;
    case 'Hash Join':
      // An empty hash table ends the join at once.
      return role === 'Inner' || isPreserved || parent.Plans?.at(-1)?.['Actual Rows'] !== 0;
    default:
      return true;
  }
}

/** The joins and scans that ran once and to their end: only there are the actual rows the true count. */
export function judgedNodes(node: PlanNode, finished = true): JudgedNode[] {
  const kind = JOINS.includes(node['Node Type']) ? 'join' : node['Relation Name'] ? 'scan' : undefined;
  const below = (node.Plans ?? []).flatMap((child) => judgedNodes(child, exhausts(node, child, finished)));
  const actual = node['Actual Rows'];
  if (!kind || !finished || node['Actual Loops'] !== 1 || actual === undefined) return below;
  return [{ node, kind, qError: qError(node['Plan Rows'], actual) }, ...below];
}
