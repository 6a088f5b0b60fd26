/** Causes that are not wrong estimates. */
import type { Cause } from '../advice.js';
import type { SettingCandidate } from '../fixes/settings.js';
import { describeSettings } from '../fixes/settings.js';
import type { Step } from '../plans/nodes.js';
import { inputsOf, limitOver, ownMs, rejectedBy, spills, subtreeOf, textAt } from '../plans/nodes.js';
import type { Profile } from '../plans/profile.js';
import type { Rewrite } from '../rewrites/rewrite.js';
import type { ServerFacts } from '../server/facts.js';
import type { Suspect } from './suspect.js';
import { at, count, duration } from './wording.js';

/** A scan that reads this many rows for each that it is asked for is looking in the wrong place. */
const WASTEFUL = 50;

function rowsRead(step: Step): number {
  return (step.rows ?? 0) + rejectedBy(step);
}

/** Such as "93% of the time goes to 3,000 runs of this step". */
function timeAt({ costliest, ms }: Profile): string {
  if (costliest.loops === 0) return 'it did not finish';
  const share = `${Math.min(100, Math.round((100 * ownMs(costliest)) / ms))}% of the time goes to`;
  const [input] = inputsOf(costliest);
  const rows = Math.max(rowsRead(costliest), input?.rows ?? 0) * costliest.loops;
  const isRepeated = costliest.loops > 1 && !costliest.node['Parallel Aware'];
  return `${share} one step, over ${count(rows, 'row')}${isRepeated ? ` in ${count(costliest.loops, 'run')}` : ''}`;
}

export function limitSuspects({ scans, ms }: Profile): Suspect[] {
  return scans.flatMap(({ step, table }) => {
    const limit = limitOver(step);
    if (!limit || !/^Index (?:Only )?Scan$/.test(step.type) || limit.ms < ms / 2) return [];
    const leads = subtreeOf(limit).find((one) => inputsOf(one).length === 0) === step;
    const [read, wanted] = [rowsRead(step), Math.max(inputsOf(limit)[0].rows ?? 0, limit.expected)];
    if (!leads || read < WASTEFUL * wanted) return [];
    const text = `For the LIMIT, the planner walks ${textAt(step, 'Index Name')} in order and expects matches early, but it read ${count(read, 'row')} of ${table.name} to find ${count(limit.rows ?? 0)}`;
    return [{ cause: at(step, 'limit', text), fixes: [], isLikely: true }];
  });
}

/** A lookup through an index that has only some of the columns, where the values sought are common ones. */
export function lookupSuspects({ scans, costliest }: Profile): Suspect[] {
  const scan = scans.find(({ step }) => step === costliest);
  const { loops, rows = 0 } = costliest;
  const isWasteful = rejectedBy(costliest) >= WASTEFUL * Math.max(rows, 1);
  if (!scan || loops < 2 || costliest.node['Parallel Aware'] || !textAt(costliest, 'Index Cond') || !isWasteful)
    return [];
  const text = `The planner chose the wrong index: it takes ${textAt(costliest, 'Index Name')} to be selective, as it is for average values, but each of ${count(loops, 'lookup')} reads ${count(rowsRead(costliest), 'row')} of ${scan.table.name} to keep ${count(rows)}`;
  return [{ cause: at(costliest, 'plan-choice', text), fixes: [], isLikely: true }];
}

export function rewriteSuspects(profile: Profile, rewrites: readonly Rewrite[]): Suspect[] {
  return rewrites.flatMap((rewrite) => {
    if (!rewrite.cause) return [];
    return {
      cause: at(profile.costliest, 'sql', `${rewrite.cause}: ${timeAt(profile)}`),
      fixes: [rewrite],
      isLikely: false,
    };
  });
}

function settingCause({ cause, settings }: SettingCandidate, profile: Profile, facts: ServerFacts): Cause {
  const { steps, scans, costliest, jitMs, ms } = profile;
  const [name] = Object.keys(settings);
  const { value } = facts.settings[name];
  const because = (text: string): Cause => at(costliest, cause, `${text}: ${timeAt(profile)}`);
  switch (cause) {
    case 'jit':
      return at(
        steps[0],
        cause,
        `JIT compilation takes longer than it saves: ${duration(Math.min(jitMs, ms))} of ${duration(ms)}, started by an estimated cost of ${count(Number(steps[0].node['Total Cost']))}`,
      );
    case 'generic-plan':
      return because(
        'The generic plan, which PostgreSQL may keep from the sixth execution on, does not suit these parameters',
      );
    case 'too-many-tables':
      return because(`It has ${scans.length} tables, more than ${name} = ${value} lets the planner reorder`);
    case 'spill': {
      const [spilling] = steps.filter(spills).sort((a, b) => ownMs(b) - ownMs(a));
      const memory = `work_mem = ${count(Number(value))} kB`;
      return spilling
        ? at(spilling, cause, `The plan spills to disk at ${memory}`)
        : because(`A faster plan does not fit ${memory}`);
    }
    case 'cost-settings':
      return name === 'random_page_cost' && Number(value) > 1
        ? because(`At ${name} = ${value} the planner costs random reads as from a disk, and they are cheaper here`)
        : because(`${name} = ${value} keeps the planner from a faster plan`);
    default:
      return because(
        `The planner underrates the cost of its plan, and finds a faster one with ${describeSettings(settings)}`,
      );
  }
}

export function settingSuspects(
  profile: Profile,
  facts: ServerFacts,
  candidates: readonly SettingCandidate[],
): Suspect[] {
  return candidates.map((one) => ({ cause: settingCause(one, profile, facts), fixes: [one], isLikely: false }));
}

/** For a statement of which nothing else can be said. */
export function volumeCause(profile: Profile, hidesWork: boolean): Cause {
  if (profile.planningMs > profile.ms / 2) {
    return at(
      profile.steps[0],
      'too-many-tables',
      `Planning takes ${duration(profile.planningMs)} of its ${duration(profile.ms)}`,
    );
  }
  const { costliest, steps, ms } = profile;
  const isSubPlan = (step: Step): boolean => textAt(step, 'Parent Relationship') === 'SubPlan' && step.loops > 1;
  const repeated = steps.find((step) => isSubPlan(step) && step.ms > ms / 2);
  if (repeated) {
    return at(
      repeated,
      'sql',
      `A correlated subquery is run again for each of ${count(repeated.loops, 'outer row')}, and no rewrite that was tried helps`,
    );
  }
  if (spills(costliest) || inputsOf(costliest).some(spills)) {
    return at(
      costliest,
      'spill',
      `The plan spills to disk, though more work_mem did not make it clearly faster: ${timeAt(profile)}`,
    );
  }
  const inside = hidesWork ? ', which may include a function whose plans are not shown' : '';
  return at(
    profile.costliest,
    'volume',
    `No faster plan was found for the work that it asks for: ${timeAt(profile)}${inside}`,
  );
}
