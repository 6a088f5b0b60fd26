/** Why each wrong estimate is wrong, and the statistics that could mend it. */
import { qError } from '../../support/figures.js';
import type { Cause, CauseKind, FixKind } from '../advice.js';
import type { Context } from '../context.js';
import type { Candidate, Change } from '../fixes/candidate.js';
import { keyOf } from '../fixes/candidate.js';
import { analyze, createStatistics, raiseTarget, setDistinct } from '../fixes/statistics.js';
import type { Condition, Scan } from '../plans/conditions.js';
import { joinConditions, operandOf, operandsOf } from '../plans/conditions.js';
import type { Step } from '../plans/nodes.js';
import { inputsOf, isJoin, limitOver, subtreeOf, textAt } from '../plans/nodes.js';
import type { Profile } from '../plans/profile.js';
import type { Column, Table } from '../server/catalog.js';
import { columnOf, isStored } from '../server/catalog.js';
import { countDistinct, countRows, expectedRows } from './counts.js';
import type { Misestimate } from './misestimates.js';
import { LEAST_ERROR, misestimatesOf } from './misestimates.js';
import type { Suspect } from './suspect.js';
import { at, count, listOf } from './wording.js';

type Remedy = Extract<FixKind, 'analyze' | 'create-statistics' | 'n-distinct' | 'statistics-target'>;

interface Finding {
  readonly cause: Cause;
  /** The counts show that this is why the estimate is wrong. Otherwise only a remedy that helps can show it. */
  readonly isShown: boolean;
  readonly remedy?: readonly [kind: Remedy, subject: string, ...changes: Change[]];
}

/** In the order in which they are tried: the least lasting cost first. */
const TITLES: Readonly<Record<Remedy, string>> = {
  analyze: 'Analyze',
  'create-statistics': 'Create statistics on',
  'n-distinct': 'Correct the number of distinct values of',
  'statistics-target': 'Raise the statistics target of',
};

const MOST_EXAMINED = 4;
/** One of several errors that multiply. */
const PARTIAL_ERROR = 3;

const FIXED_SHARE = 'it takes a fixed share of all pairs for a join on a range';

function surprise(expected: number, found: number, of: string): string {
  return `The planner expected ${count(expected, 'row')} ${of} and found ${count(found)}`;
}

function columnsOf(table: Table, conditions: readonly Condition[]): Column[] {
  return operandsOf(conditions).flatMap(({ column }) => columnOf(table, column ?? '') ?? []);
}

function staleness({ facts }: Context, step: Step, table: Table, lead: string, isLikely: boolean): Finding {
  const isNew = table.isOwned && table.columns.every(({ distinct }) => distinct === null);
  const changes = table.changedRows > 0 ? `: ${count(table.changedRows, 'row')} changed since the last ANALYZE` : '';
  const why = isNew ? `${table.name} has never been analyzed` : `the statistics of ${table.name} are stale${changes}`;
  return {
    cause: at(
      step,
      'stale-statistics',
      `${lead}, because ${why}${table.autovacuumOff ? ', and autovacuum is off for it' : ''}`,
    ),
    isShown: isNew || (isLikely && table.changedRows > 0),
    remedy: ['analyze', table.name, analyze(facts, table)],
  };
}

async function distinctFindings(
  context: Context,
  step: Step,
  table: Table,
  columns: Column[],
  lead: string,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const column of columns) {
    // A column that ANALYZE found to be unique, or saw no value of, has no count to correct.
    if (!column.distinct || column.distinct === -1) continue;
    const believed = column.distinct < 0 ? -column.distinct * table.rows : column.distinct;
    const distinct = await countDistinct(context, table, column);
    if (distinct === undefined || qError(believed, distinct) < PARTIAL_ERROR) continue;
    const name = `${table.name}.${column.name}`;
    findings.push({
      cause: at(
        step,
        'statistics',
        `${lead}, because the statistics give ${name} ${count(believed, 'distinct value')} and it has ${count(distinct)}`,
      ),
      isShown: true,
      remedy: ['n-distinct', name, setDistinct(context.facts, table, column, distinct, table.rows)],
    });
  }
  return findings;
}

/** Counts each condition alone and all together, which tells bad statistics from columns that go together. */
async function scanFindings(context: Context, scan: Scan): Promise<Finding[]> {
  const { facts } = context;
  const { step, table } = scan;
  const conditions = scan.conditions.filter(({ isLocal }) => isLocal);
  const counts = conditions.length > 0 ? await countRows(context, scan, conditions) : undefined;
  const expected = counts && (await expectedRows(context, scan, conditions));
  if (!counts || expected === undefined || qError(expected, counts.together) < LEAST_ERROR) {
    if (step.rows === undefined || limitOver(step)) return [];
    const lead = surprise(step.expected, step.rows, `of ${table.name}${step.loops > 1 ? ' for each lookup' : ''}`);
    const keys = scan.conditions.filter(({ isLocal, test }) => !isLocal && test === 'equal');
    const isRange = scan.conditions.some(({ isLocal, test }) => !isLocal && test !== 'equal');
    const why = isRange ? FIXED_SHARE : 'the values that are looked up are more or less common than the average one';
    return [
      staleness(context, step, table, lead, false),
      ...(await distinctFindings(context, step, table, columnsOf(table, keys), lead)),
      ...(isRange || keys.length > 0
        ? [{ cause: at(step, 'join-estimate', `${lead}, because ${why}`), isShown: true }]
        : []),
    ];
  }
  const lead = surprise(expected, counts.together, `of ${table.name}`);
  const wrong: Condition[] = [];
  for (const [i, condition] of conditions.entries()) {
    const alone = await expectedRows(context, scan, [condition]);
    if (alone !== undefined && qError(alone, counts.each[i]) >= PARTIAL_ERROR) wrong.push(condition);
  }
  const columns = columnsOf(table, wrong);
  const expressions = wrong.filter(({ operand }) => operand?.column === undefined);
  // Statistics on several columns serve comparisons only, and would have to hold whole documents or arrays.
  const isCompared = ({ test, operand }: Condition): boolean =>
    ['equal', 'list', 'range'].includes(test) ||
    (columnOf(table, operand?.column ?? '')?.type ?? 'boolean') === 'boolean';
  const operands = operandsOf(conditions.filter(isCompared));
  const labels = operands.map(({ label }) => label);
  const isUseful = operands.length > 1 || operands.some(({ column }) => column === undefined);
  const remedy = isUseful
    ? (['create-statistics', `${table.name} (${labels.join(', ')})`, createStatistics(facts, table, operands)] as const)
    : undefined;
  const because = (kind: CauseKind, why: string): Cause => at(step, kind, `${lead}, because ${why}`);

  // With a sample as small as a lowered target gives, a new ANALYZE helps only by luck.
  const isStarved = columns.some(
    ({ target }) => target >= 0 && target < Number(facts.settings.default_statistics_target.value),
  );
  const findings = isStarved ? [] : [staleness(context, step, table, lead, columns.length > 0)];
  if (expressions.length > 0) {
    const names = listOf(expressions.map(({ operand, sql }) => operand?.label ?? sql));
    findings.push({
      cause: because('expression', `it has no statistics on ${names}, and guesses`),
      isShown: true,
      remedy,
    });
  }
  const ifIndependent = counts.each.reduce((rows, own) => (rows * own) / Math.max(counts.all, 1), counts.all);
  if (operands.length > 1 && qError(ifIndependent, counts.together) >= PARTIAL_ERROR) {
    const how = counts.together > ifIndependent ? 'go together' : 'seldom meet their conditions together';
    findings.push({ cause: because('correlation', `${listOf(labels)} ${how}`), isShown: true, remedy });
  }
  if (columns.length > 0) {
    const names = listOf(columns.map(({ name }) => `${table.name}.${name}`));
    const equal = columnsOf(
      table,
      wrong.filter(({ test }) => test === 'equal'),
    );
    findings.push(
      {
        cause: because('statistics', `the sample that ANALYZE took misjudges these values of ${names}`),
        isShown: true,
        remedy: ['statistics-target', names, ...columns.map((column) => raiseTarget(facts, table, column))],
      },
      ...(await distinctFindings(context, step, table, equal, lead)),
    );
  }
  return findings;
}

/** Why a join is misjudged, as far as its conditions tell. */
function joinReason(join: Step, scans: readonly Scan[]): [CauseKind, string] {
  const own = ['Hash Cond', 'Merge Cond', 'Join Filter'].map((property) => textAt(join, property));
  const lookups = scans.flatMap(({ conditions }) => conditions.filter(({ isLocal }) => !isLocal).map(({ sql }) => sql));
  const text = [...own, ...(join.type === 'Nested Loop' ? lookups : [])].join(' ');
  if (/ IS NULL/.test(textAt(join, 'Filter'))) {
    return [
      'join-estimate',
      "it judges IS NULL after an outer join by the column's own NULLs, and not by the rows without a match",
    ];
  }
  if (subtreeOf(join).some(({ type }) => /^(?:CTE Scan|Subquery Scan|Function Scan|Aggregate|WindowAgg)$/.test(type))) {
    return ['derived', 'it joins the output of a CTE, a subquery or a function, which has no statistics'];
  }
  if (/ (?:[<>]=?|&&|@>|<@) /.test(text)) return ['join-estimate', FIXED_SHARE];
  if ((text.match(/ = /g) ?? []).length > 1) return ['join-estimate', "it takes the join's keys to be independent"];
  return ['join-estimate', 'the rows that the filters leave have more or fewer partners than the average row'];
}

async function joinFindings(context: Context, join: Step, all: readonly Scan[]): Promise<Finding[]> {
  const scans = all.filter(({ step, table }) => subtreeOf(join).includes(step) && isStored(table));
  const lead = surprise(join.expected, join.rows ?? 0, 'from a join');
  const findings: Finding[] = [];
  const keyed = scans.map((scan) => ({ scan, keys: joinConditions(join, scan) })).filter(({ keys }) => keys.length > 0);
  for (const { scan, keys } of keyed.slice(0, MOST_EXAMINED)) {
    const root = await context.catalog.rootOf(scan.table);
    findings.push(staleness(context, join, root, lead, false));
    const columns = columnsOf(
      root,
      keys.filter(({ test }) => test === 'equal'),
    );
    if (root.kind !== 'p') findings.push(...(await distinctFindings(context, join, root, columns, lead)));
  }
  const [kind, why] = joinReason(join, scans);
  return [...findings, { cause: at(join, kind, `${lead}, because ${why}`), isShown: true }];
}

function groupFindings({ facts }: Context, step: Step, scans: readonly Scan[]): Finding[] {
  const keys = (step.node['Group Key'] ?? []) as string[];
  const lead = `The planner expected ${count(step.expected, 'group')} and found ${count(step.rows ?? 0)}`;
  if (textAt(step, 'Filter'))
    return [{ cause: at(step, 'derived', `${lead}, because it can only guess what HAVING keeps`), isShown: true }];
  return scans.flatMap((scan): Finding[] => {
    const operands = keys.flatMap((key) => operandOf(key, scan) ?? []);
    const isExpression = operands.some(({ column }) => column === undefined);
    if (!isStored(scan.table) || (operands.length < 2 && !isExpression)) return [];
    const labels = operands.map(({ label }) => label);
    const why = isExpression ? `it has no statistics on ${listOf(labels)}` : `${listOf(labels)} go together`;
    return [
      {
        cause: at(step, isExpression ? 'expression' : 'correlation', `${lead}, because ${why}`),
        isShown: true,
        remedy: [
          'create-statistics',
          `${scan.table.name} (${labels.join(', ')})`,
          createStatistics(facts, scan.table, operands),
        ],
      },
    ];
  });
}

async function findingsFor(context: Context, step: Step, { scans }: Profile): Promise<Finding[]> {
  const scan = scans.find((one) => one.step === step);
  if (scan) return isStored(scan.table) ? scanFindings(context, scan) : [];
  if (isJoin(step)) return joinFindings(context, step, scans);
  if (step.node['Group Key']) return groupFindings(context, step, scans);
  if (step.node['Relation Name']) return [];
  const isRecursive = step.type === 'Recursive Union' || inputsOf(step).some(({ type }) => type === 'WorkTable Scan');
  const why = isRecursive
    ? 'it can only guess how deep a recursive CTE goes'
    : 'the output of a CTE, a subquery or a function has no statistics';
  return [
    {
      cause: at(
        step,
        'derived',
        `${surprise(step.expected, step.rows ?? 0, `from ${textAt(step, 'CTE Name') || textAt(step, 'Alias') || 'this step'}`)}, because ${why}`,
      ),
      isShown: true,
    },
  ];
}

/** Where the plan does not show the true rows, because a LIMIT or the timeout cut it short, they are counted. */
function cutShort({ scans, ms }: Profile): Misestimate[] {
  return scans
    .filter(
      ({ step, conditions }) =>
        conditions.length > 0 && (scans.every((one) => one.step.loops === 0) || (limitOver(step) && step.ms > ms / 2)),
    )
    .map(({ step }) => ({ step, error: 1, isHarmful: true }));
}

/** The suspects, and one candidate of each kind, which mends all the estimates that it can. */
export async function estimateSuspects(
  context: Context,
  profile: Profile,
): Promise<{ suspects: Suspect[]; candidates: Candidate[] }> {
  const places = new Map([...misestimatesOf(profile), ...cutShort(profile)].map((one) => [one.step, one]));
  const findings: (Finding & { isHarmful: boolean })[] = [];
  for (const { step, isHarmful } of [...places.values()].slice(0, MOST_EXAMINED)) {
    for (const finding of await findingsFor(context, step, profile)) findings.push({ ...finding, isHarmful });
  }
  const candidates = Object.entries(TITLES).flatMap(([kind, title]): Candidate[] => {
    const remedies = findings.flatMap(({ remedy }) => (remedy?.[0] === kind ? [remedy] : []));
    const changes = new Map(remedies.flatMap(([, , ...own]) => own).map((change) => [keyOf(change), change]));
    if (changes.size === 0) return [];
    const subjects = listOf(remedies.map(([, subject]) => subject));
    return [{ kind: kind as Remedy, title: `${title} ${subjects}`, changes: [...changes.values()], notes: [] }];
  });
  // A finding that the counts show explains a remedy's success better than one that they do not.
  const suspects = findings
    .toSorted((a, b) => Number(b.isHarmful) - Number(a.isHarmful) || Number(b.isShown) - Number(a.isShown))
    .map(({ cause, remedy, isShown, isHarmful }) => ({
      cause,
      fixes: candidates.filter(({ kind }) => kind === remedy?.[0]),
      isLikely: isShown && isHarmful && (cause.kind !== 'stale-statistics' || !!remedy?.[2].obstacle),
    }));
  return { suspects, candidates };
}
