/** A plan as a numbered list of nodes, with what each expected, found and cost. */
import type { PlanNode } from '../../query/plan.js';

export interface Step {
  readonly node: PlanNode;
  /** From 1, in the order in which EXPLAIN prints the nodes. */
  readonly number: number;
  readonly type: string;
  readonly parent?: Step;
  readonly children: Step[];
  /** Rows for each loop. `rows` is undefined for a node that never ran. */
  readonly expected: number;
  readonly rows?: number;
  readonly loops: number;
  /** For all loops, with the nodes below. Zero where the plan has no timing. */
  readonly ms: number;
  /** The part of that which went to InitPlans, which run within whichever node first needs their result. */
  initMs: number;
}

export function numberAt({ node }: Step, property: string): number {
  return Number(node[property] ?? 0);
}

export function textAt({ node }: Step, property: string): string {
  return String(node[property] ?? '');
}

export function nodesOf(plan: PlanNode): Step[] {
  const steps: Step[] = [];
  const visit = (node: PlanNode, parent: Step | undefined, processes: number): Step => {
    const loops = node['Actual Loops'] ?? 0;
    const step: Step = {
      node,
      number: steps.length + 1,
      type: node['Node Type'],
      parent,
      children: [],
      expected: node['Plan Rows'],
      rows: loops > 0 ? node['Actual Rows'] : undefined,
      loops,
      ms: (Number(node['Actual Total Time'] ?? 0) * loops) / processes,
      initMs: 0,
    };
    steps.push(step);
    const below = node['Workers Launched'] === undefined ? processes : Number(node['Workers Launched']) + 1;
    for (const child of node.Plans ?? []) step.children.push(visit(child, step, below));
    return step;
  };
  visit(plan, undefined, 1);
  for (const init of steps.filter((step) => textAt(step, 'Parent Relationship') === 'InitPlan')) {
    // The plan does not say which node that was. It is one with at least that much time of its own.
    const readers = init.parent ? subtreeOf(init.parent) : [];
    const [reader] = readers.filter((step) => ownMs(step) >= 0.9 * init.ms).sort((a, b) => ownMs(a) - ownMs(b));
    if (reader) reader.initMs += init.ms;
  }
  return steps;
}

/** The children that feed a node its rows, without its subplans. */
export function inputsOf(step: Step): Step[] {
  return step.children.filter((child) => !/^(?:Init|Sub)Plan$/.test(textAt(child, 'Parent Relationship')));
}

export function ancestorsOf(step: Step): Step[] {
  return step.parent ? [step.parent, ...ancestorsOf(step.parent)] : [];
}

export function subtreeOf(step: Step): Step[] {
  return [step, ...inputsOf(step).flatMap(subtreeOf)];
}

/** The time spent in the node itself. */
export function ownMs(step: Step): number {
  const below = step.children.filter((child) => textAt(child, 'Parent Relationship') !== 'InitPlan');
  return Math.max(0, step.ms - step.initMs - below.reduce((sum, child) => sum + child.ms, 0));
}

/** The rows that the node's conditions rejected, for each loop. */
export function rejectedBy(step: Step): number {
  return ['Filter', 'Join Filter', 'Index Recheck'].reduce(
    (sum, by) => sum + numberAt(step, `Rows Removed by ${by}`),
    0,
  );
}

export function isJoin({ type }: Step): boolean {
  return type === 'Nested Loop' || type === 'Hash Join' || type === 'Merge Join';
}

/** The LIMIT that may stop this node before its end: one above it, with nothing between that reads all of its input. */
export function limitOver(step: Step): Step | undefined {
  for (let below = step; below.parent && inputsOf(below.parent).includes(below); below = below.parent) {
    const { parent } = below;
    if (parent.type === 'Limit') return parent;
    const isGrouping = parent.type === 'Aggregate' && textAt(parent, 'Strategy') !== 'Sorted';
    if (parent.type === 'Sort' || parent.type === 'Hash' || isGrouping) return undefined;
  }
  return undefined;
}

export function spills(step: Step): boolean {
  const workers = (step.node.Workers ?? []) as readonly PlanNode[];
  const sortsOnDisk = [step.node, ...workers].some((part) => part['Sort Space Type'] === 'Disk');
  const isLossy = numberAt(step, 'Lossy Heap Blocks') > 0;
  return sortsOnDisk || isLossy || numberAt(step, 'Hash Batches') > 1 || numberAt(step, 'Disk Usage') > 0;
}

/** Such as "Hash Left Join" or "Index Scan Backward using orders_pkey on orders o", as EXPLAIN's text has it. */
export function labelOf(step: Step): string {
  const [join, index, alias] = ['Join Type', 'Index Name', 'Alias'].map((property) => textAt(step, property));
  const relation = textAt(step, 'Relation Name') || textAt(step, 'CTE Name') || textAt(step, 'Function Name');
  const words = [
    step.node['Parallel Aware'] && 'Parallel',
    join && join !== 'Inner' ? `${step.type.replace(/ Join$/, '')} ${join} Join` : step.type,
    textAt(step, 'Scan Direction') === 'Backward' && 'Backward',
    index && `using ${index}`,
    (relation || alias) && `on ${relation || alias}`,
    relation && alias !== relation && alias,
  ];
  return words.filter(Boolean).join(' ');
}
