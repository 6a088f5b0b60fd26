/** Settings: for a database or a role, for a function, or for one statement, by SET LOCAL or by a hint. */
import { quoteName } from '../../query/schema.js';
import { quoteText } from '../../query/sql/write.js';
import type { CauseKind } from '../advice.js';
import type { Context } from '../context.js';
import type { ServerFacts } from '../server/facts.js';
import { ddlObstacle } from '../server/facts.js';
import type { Routine } from '../server/reach.js';
import type { Settings } from '../server/sandbox.js';
import { leadingHint } from '../sql/tree.js';
import type { Candidate, Change } from './candidate.js';

interface Tuning {
  /** What is wrong, if this helps. */
  readonly cause: CauseKind;
  readonly settings: Settings;
  /** Whether the server's value of the first setting, in its base unit, leaves anything to gain. */
  readonly fits: (value: string) => boolean;
  readonly note?: string;
}

/** Settings that are fit for a whole database. */
const TUNINGS: readonly Tuning[] = [
  { cause: 'jit', settings: { jit: 'off' }, fits: (value) => value === 'on' },
  {
    cause: 'generic-plan',
    settings: { plan_cache_mode: 'force_custom_plan' },
    fits: (value) => value !== 'force_custom_plan',
    note: 'Every execution of a prepared statement is then planned.',
  },
  {
    cause: 'too-many-tables',
    settings: { join_collapse_limit: '16', from_collapse_limit: '16' },
    fits: (value) => Number(value) < 16,
    note: 'Statements with many tables take longer to plan.',
  },
  {
    cause: 'cost-settings',
    settings: { random_page_cost: '1.1' },
    fits: (value) => Number(value) > 1.5,
    note: 'This suits data that is in memory or on solid-state storage.',
  },
  { cause: 'cost-settings', settings: { random_page_cost: '4' }, fits: (value) => Number(value) < 1 },
  {
    cause: 'spill',
    settings: { work_mem: '64MB' },
    fits: (value) => Number(value) < 64 * 1024,
    note: 'Each sort and hash of each session may take this much. Check that the server has the memory.',
  },
  ...['nestloop', 'hashjoin', 'mergejoin', 'indexscan', 'bitmapscan', 'seqscan', 'hashagg', 'sort'].map(
    (method): Tuning => ({
      cause: 'cost-settings',
      settings: { [`enable_${method}`]: 'on' },
      fits: (value) => value === 'off',
    }),
  ),
];

const off = (...methods: string[]): Settings => Object.fromEntries(methods.map((name) => [`enable_${name}`, 'off']));

/** Settings that would harm other statements, and so are only ever advised for one statement or function. */
const SWITCHES: readonly Settings[] = [
  off('nestloop'),
  off('indexscan'),
  off('seqscan'),
  off('hashjoin', 'mergejoin'),
  off('mergejoin'),
  off('sort'),
  { max_parallel_workers_per_gather: '0' },
  { work_mem: '256MB' },
  off('nestloop', 'mergejoin'),
  { ...off('hashjoin', 'mergejoin'), max_parallel_workers_per_gather: '0' },
  // Lookups, in the order in which the joins are written.
  { ...off('hashjoin', 'mergejoin', 'material'), max_parallel_workers_per_gather: '0', join_collapse_limit: '1' },
];

export function describeSettings(settings: Settings): string {
  return Object.entries(settings)
    .map(([name, value]) => `${name} = ${value}`)
    .join(', ');
}

/** For the database, unless a role was named, this role may not alter the database, or its own setting would prevail. */
export function lastingSettings({ facts, options }: Context, settings: Settings): Change & { scope: string } {
  const sources = Object.keys(settings).map((name) => facts.settings[name]?.source ?? '');
  const isOwnRole = !facts.ownsDatabase || sources.some((source) => source.endsWith('user'));
  const role = options.role ?? (isOwnRole ? facts.role : undefined);
  const alter = `ALTER ${role === undefined ? '' : `ROLE ${quoteName(role)} IN `}DATABASE ${quoteName(facts.database)}`;
  const earlier = role === undefined ? facts.databaseSettings : facts.roleSettings;
  return {
    settings,
    scope: role === undefined ? 'the database' : `the role ${role}`,
    ...alterSettings(alter, settings, earlier),
  };
}

/** `earlier` is the list of name=value that the catalog holds for the object. */
function alterSettings(
  alter: string,
  settings: Settings,
  earlier: readonly string[] | null,
): Pick<Change, 'apply' | 'undo'> {
  const set = (name: string, value: string): string => `${alter} SET ${name} = ${quoteText(value)}`;
  return {
    apply: Object.entries(settings).map(([name, value]) => set(name, value)),
    undo: Object.keys(settings).map((name) => {
      const old = earlier?.find((entry) => entry.startsWith(`${name}=`));
      return old ? set(name, old.slice(name.length + 1)) : `${alter} RESET ${name}`;
    }),
  };
}

export interface SettingCandidate extends Candidate {
  readonly settings: Settings;
  readonly cause: CauseKind;
}

export function databaseSettings(context: Context): SettingCandidate[] {
  const { facts, options } = context;
  const fitting = TUNINGS.filter(({ settings, fits }) => fits(facts.settings[Object.keys(settings)[0]].value));
  return fitting.map(({ cause, settings, note }) => {
    const change = lastingSettings(context, settings);
    const lacksRight = !facts.ownsDatabase && options.role === undefined;
    const notes = [
      note,
      lacksRight && 'To set it for every role takes the owner of the database.',
      (options.role ?? facts.role) !== facts.role && 'To alter another role takes the right CREATEROLE.',
      'It holds for new sessions.',
    ];
    const title = `Set ${describeSettings(settings)} for ${change.scope}`;
    return {
      kind: 'setting',
      title,
      cause,
      settings,
      changes: [change],
      notes: notes.filter((one) => typeof one === 'string'),
    };
  });
}

export function localSettings(settings: Settings, cause: CauseKind): SettingCandidate {
  const title = `Set ${describeSettings(settings)} for this statement alone`;
  return {
    kind: 'local-setting',
    title,
    cause,
    settings,
    changes: [],
    vary: (call) => ({ ...call, settings }),
    notes: [],
  };
}

export function plannerSwitches({ settings, major }: ServerFacts): SettingCandidate[] {
  // Before PostgreSQL 18 a method that is off but needed adds a huge cost, which would start JIT compilation.
  const noJit: Settings = settings.jit.value === 'on' && major < 18 ? { jit: 'off' } : {};
  const lowersMemory = ({ work_mem }: Settings): boolean => !!work_mem && Number(settings.work_mem.value) >= 256 * 1024;
  return SWITCHES.filter((one) => !lowersMemory(one)).map((one) => {
    const disables = Object.values(one).includes('off');
    return localSettings({ ...one, ...(disables && noJit) }, one.work_mem ? 'spill' : 'plan-choice');
  });
}

export function functionSettings(facts: ServerFacts, routine: Routine, settings: Settings): Candidate {
  const script = alterSettings(`ALTER FUNCTION ${routine.signature}`, settings, routine.settings);
  const obstacle = ddlObstacle(facts) ?? (routine.isOwned ? undefined : `${facts.role} does not own the function`);
  return {
    kind: 'setting',
    title: `Set ${describeSettings(settings)} for the function ${routine.name}`,
    changes: [{ ...script, ddl: script.apply, routine: routine.oid, obstacle }],
    notes: ['CREATE OR REPLACE FUNCTION drops the setting.'],
  };
}

export function hintFor(settings: Settings): string {
  return Object.entries(settings)
    .map(([name, value]) => `Set(${name} ${value})`)
    .join(' ');
}

/** Undefined unless pg_hint_plan is loaded. It reads one comment only, so hints that are there are kept in it. */
export function hintComment(facts: ServerFacts, settings: Settings): Candidate | undefined {
  if (facts.settings['pg_hint_plan.enable_hint']?.value !== 'on') return undefined;
  const hinted = (sql: string): string =>
    leadingHint(sql) ? sql.replace('/*+', `/*+ ${hintFor(settings)}`) : `/*+ ${hintFor(settings)} */ ${sql}`;
  return {
    kind: 'hint',
    title: 'Add a hint for pg_hint_plan',
    changes: [],
    vary: (call) => ({ ...call, sql: hinted(call.sql), form: { ...call.form, sql: hinted(call.form.sql) } }),
    notes: [],
  };
}

/** Rows that give the hint to a statement that the application sends unchanged. */
export function hintRows(context: Context, settings: Settings, queryIds: readonly string[]): Change[] {
  const rows = queryIds.map((id) => ({
    apply: [
      `INSERT INTO hint_plan.hints (query_id, application_name, hints) VALUES (${id}, '', ${quoteText(hintFor(settings))}) ON CONFLICT DO NOTHING`,
    ],
    undo: [
      `DELETE FROM hint_plan.hints WHERE query_id = ${id} AND application_name = '' AND hints = ${quoteText(hintFor(settings))}`,
    ],
  }));
  const name = 'pg_hint_plan.enable_hint_table';
  return context.facts.settings[name]?.value === 'on' ? rows : [...rows, lastingSettings(context, { [name]: 'on' })];
}
