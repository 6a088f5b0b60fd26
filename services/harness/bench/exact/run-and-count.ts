/**
 * No request describes a join with a subquery, a CTE or a function, so those are counted by running them. The plan is
 * run, the planner is given its nodes' rows, and so on until a plan has no join left that it misjudges.
 */
import type { PlanNode } from '../../../query/plan.js';
import { judgedNodes } from '../../../query/plan.js';

/** Each run corrects a whole plan, and later plans have few joins that are new. */
const MOST_RUNS = 6;
const DERIVED_INPUT = /^(CTE|Subquery|Function|Values) Scan$|^(Aggregate|Group|Unique|SetOp|WindowAgg|Limit|Append)$/;

/** A plan that was run, and the extension's list of its nodes: words of the form "block:relids:total cost:rows". */
export interface ListedPlan {
  readonly plan: PlanNode;
  readonly nodes: string;
}

/** Whether some join reads anything but tables, or is filtered by a subquery. */
export function hasDerivedJoin(node: PlanNode, isInJoin = false): boolean {
  const isDerived = DERIVED_INPUT.test(node['Node Type']) || node['Parent Relationship'] === 'SubPlan';
  if ((isInJoin && isDerived) || node['Parent Relationship'] === 'InitPlan') return true;
  return (node.Plans ?? []).some((child) => hasDerivedJoin(child, isInJoin || 'Join Type' in node));
}

/** EXPLAIN does not number its nodes, so they are known by their cost and rows. Equal ones are in the same order. */
function misjudgedRows({ plan, nodes }: ListedPlan): [string, number][] {
  const listed = nodes.split(' ');
  return judgedNodes(plan).flatMap(({ node, qError }): [string, number][] => {
    const figures = `:${(node['Total Cost'] as number).toFixed(2)}:${node['Plan Rows']}`;
    const at = listed.findIndex((word) => word.endsWith(figures));
    const [word] = at < 0 ? [] : listed.splice(at, 1);
    return word && qError > 1 ? [[word.slice(0, -figures.length), node['Actual Rows'] as number]] : [];
  });
}

/** Returns the value for rowcast.debug_rows. `run` takes such a value, and gives nothing if the plan did not finish. */
export async function runAndCount(run: (rows: string) => Promise<ListedPlan | undefined>): Promise<string> {
  const known = new Map<string, number>();
  const setting = (): string => [...known].map(([relations, rows]) => `${relations}:${rows}`).join(' ');
  for (let runs = 0; runs < MOST_RUNS; runs++) {
    const listed = await run(setting());
    const learned = (listed ? misjudgedRows(listed) : []).filter(([relations, rows]) => known.get(relations) !== rows);
    if (learned.length === 0) break;
    for (const [relations, rows] of learned) known.set(relations, rows);
  }
  return setting();
}
