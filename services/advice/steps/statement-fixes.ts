/** The last step: for what the script leaves slow, a rewrite, a hint or a setting for the one statement. */
import type { Context } from '../context.js';
import type { Candidate } from '../fixes/candidate.js';
import { withChanges } from '../fixes/candidate.js';
import type { SettingCandidate } from '../fixes/settings.js';
import { hintComment, hintFor, hintRows, localSettings } from '../fixes/settings.js';
import { explain } from '../plans/explain.js';
import type { Rewrite } from '../rewrites/rewrite.js';
import { haveEqualRows } from '../rewrites/rewrite.js';
import type { Settings } from '../server/sandbox.js';
import { setLocal } from '../server/sandbox.js';
import { leadingHint } from '../sql/tree.js';
import type { Call } from '../statements/statement.js';
import type { Script } from './script.js';
import type { Subject } from './subject.js';
import { effectOf, isFaster, meanMs } from './subject.js';

/** Besides the slowest, whose rows were compared when the rewrite was first tried. */
const MORE_COMPARED = 2;

function textOf({ sql, settings }: Call): string {
  // The line break ends a comment with which the statement may end.
  const statement = /--.*$/.test(sql) ? `${sql}\n` : sql;
  return `${(settings ? ['BEGIN', ...setLocal(settings), statement, 'COMMIT'] : [statement]).join(';\n')};`;
}

/** The earliest of those that no other beats clearly. */
function bestOf<Kind extends Candidate>({ helpful }: Subject, fits: (one: Candidate) => one is Kind): Kind | undefined {
  const fitting = [...helpful].filter(([candidate]) => fits(candidate));
  return fitting.find(([, { ms }]) => !fitting.some(([, other]) => isFaster(other.ms, ms)))?.[0] as Kind | undefined;
}

/** The mean time of a call with the candidate and the script, if that beats `thanMs`. */
function measure(
  context: Context,
  script: Script,
  subject: Subject,
  { kind, vary }: Candidate,
  thanMs: number,
): Promise<number | undefined> {
  return withChanges(context, script.changesFor([subject]), async (trial, conditions) => {
    const timings = await script.timeCalls(trial, conditions, subject, vary);
    if (!timings || !isFaster(meanMs(timings), thanMs)) return undefined;
    for (const call of kind === 'rewrite' ? subject.statement.calls.slice(1, 1 + MORE_COMPARED) : []) {
      if (!(await haveEqualRows(trial, call, vary?.(call) ?? call))) return undefined;
    }
    return meanMs(timings);
  });
}

/** Empty where they cannot be known: a write is never planned here, and drawn values may not have the application's types. */
async function queryIdsOf(
  { sandbox }: Context,
  { statement: { shape, calls, valuesDrawn } }: Subject,
): Promise<string[]> {
  if (shape.queryId) return [shape.queryId];
  if (valuesDrawn || calls[0].form.isReduced) return [];
  const ids = new Set<string | undefined>();
  for (const call of calls) ids.add((await sandbox.transaction((trial) => explain(trial, call, 'plan'))).queryId);
  return [...ids].filter((id) => id !== undefined);
}

async function asHintRows(context: Context, subject: Subject, settings: Settings): Promise<Candidate | undefined> {
  const { hintTable, role } = context.facts;
  if (hintTable === 'read-only')
    subject.notes.add(
      `No row for the hint table is offered, because ${role} lacks the right INSERT on hint_plan.hints, or PUBLIC may not read it.`,
    );
  // A row in the table would silence the statement's own hints.
  const ids =
    hintTable === 'writable' && !leadingHint(subject.statement.calls[0].sql) ? await queryIdsOf(context, subject) : [];
  if (ids.length === 0) return undefined;
  return {
    kind: 'hint-table',
    title: `Put ${hintFor(settings)} in pg_hint_plan's table`,
    changes: hintRows(context, settings, ids),
    notes: [
      'It was measured as a comment in the statement. The row matches by query identifier, which differs if the application sends parameters where the workload has constants.',
      'With the table in use, every statement is looked up in it when it is planned, and all of its rows take effect.',
    ],
  };
}

export async function offerStatementFixes(context: Context, script: Script, subject: Subject): Promise<void> {
  const [call] = subject.statement.calls;
  const nowMs = meanMs(subject.current);
  const offer = (candidate: Candidate, before: Subject['current'], afterMs: number): void => {
    const varied = candidate.vary?.(call);
    script.add(candidate, { effects: [effectOf(subject, before, afterMs)], statement: varied && textOf(varied) });
  };
  const isSlow = subject.current.some(({ ms }) => ms >= context.options.slowMs);

  const rewrite = bestOf(subject, (one): one is Rewrite => one.kind === 'rewrite');
  // SQL that the planner cannot improve is worth mending even where the script makes up for it.
  const before = rewrite?.cause ? subject.baseline : subject.current;
  const rewrittenMs =
    rewrite && (isSlow || rewrite.cause) ? await measure(context, script, subject, rewrite, meanMs(before)) : undefined;
  if (rewrite && rewrittenMs !== undefined && !isFaster(nowMs, rewrittenMs)) offer(rewrite, before, rewrittenMs);

  const best = bestOf(subject, (one): one is SettingCandidate => 'settings' in one);
  if (!best || !isSlow) return;
  const hint = hintComment(context.facts, best.settings);
  const rows = hint && (await asHintRows(context, subject, best.settings));
  // Some settings act outside planning, where a hint does not reach.
  for (const candidate of [hint, localSettings(best.settings, best.cause)]) {
    const isRow = candidate === hint && rows;
    const afterMs =
      candidate && (await measure(context, script, subject, candidate, isRow ? nowMs : (rewrittenMs ?? nowMs)));
    if (candidate && afterMs !== undefined) return offer(isRow ? rows : candidate, subject.current, afterMs);
  }
}
