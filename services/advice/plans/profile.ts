/** One run of a call with the time of each node, which is what causes and indexes are read from. */
import type { PlanNode } from '../../query/plan.js';
import type { Context } from '../context.js';
import type { Change } from '../fixes/candidate.js';
import { withChanges } from '../fixes/candidate.js';
import { TimedOut } from '../server/sandbox.js';
import type { Call } from '../statements/statement.js';
import { typedValues } from '../statements/statement.js';
import type { Scan } from './conditions.js';
import { scansOf } from './conditions.js';
import { explain } from './explain.js';
import type { Step } from './nodes.js';
import { nodesOf, ownMs } from './nodes.js';
import type { Timing } from './stopwatch.js';

export interface Profile {
  /** Without actual rows if the call timed out. */
  readonly plan: PlanNode;
  readonly steps: readonly Step[];
  readonly scans: readonly Scan[];
  /** The node with the most time of its own. */
  readonly costliest: Step;
  readonly ms: number;
  readonly planningMs: number;
  readonly jitMs: number;
}

export async function profileOf(
  context: Context,
  call: Call,
  timing: Timing,
  changes: readonly Change[] = [],
): Promise<Profile> {
  const { plan, ms, planningMs, jitMs } = await withChanges(context, changes, (trial) =>
    explain(trial, call, timing.timedOut ? 'plan' : 'profile').catch((error) => {
      if (!(error instanceof TimedOut)) throw error;
      return explain(trial, call, 'plan');
    }),
  );
  const steps = nodesOf(plan);
  // Before PostgreSQL 17 the result of an InitPlan is printed as $1 too.
  const hasOwnParameters = steps.some(({ node }) => /returns \$/.test(String(node['Subplan Name'])));
  const scans = await scansOf(steps, context.catalog, hasOwnParameters ? [] : typedValues(call));
  const costliest = steps.reduce((most, step) => (ownMs(step) > ownMs(most) ? step : most));
  return { plan, steps, scans, costliest, ms: steps[0].loops > 0 ? ms : timing.ms, planningMs, jitMs };
}
