/** Sentences that the text, the script and the page share. */
import { formatFigure } from '../../support/figures.js';
import type { Advice, Effect, Fix, Skipped, StatementAdvice } from '../advice.js';
import { count, duration } from '../causes/wording.js';

const SHOWN_CHARACTERS = 300;

/** On one line, with its middle cut, since long statements often begin alike. */
export function shortened(sql: string, most = SHOWN_CHARACTERS): string {
  const line = sql.replace(/\s+/g, ' ').trim();
  return line.length <= most ? line : `${line.slice(0, most / 3)} ... ${line.slice((-2 * most) / 3)}`;
}

export function headline({ statements, fixes, skipped, source, database }: Advice): string {
  const slow = statements.filter(({ outcome }) => outcome !== 'quick').length;
  const offered = fixes.length === 1 ? '1 fix' : `${fixes.length} fixes`;
  const notRun = skipped.length > 0 ? ` ${count(skipped.length)} not run.` : '';
  return `${count(statements.length, 'statement')} from ${source} timed on ${database}: ${slow} slow, ${offered}.${notRun} Nothing was changed.`;
}

/** Undefined if the script has no measured fix. */
export function totalGain({ statements }: Advice): string | undefined {
  const before = statements.reduce((sum, { stakeMs }) => sum + stakeMs, 0);
  const after = statements.reduce(
    (sum, { stakeMs, ms, afterMs }) => sum + (afterMs === undefined ? stakeMs : (stakeMs * afterMs) / ms),
    0,
  );
  if (after >= before) return undefined;
  return `By the calls that were timed, the script's measured fixes take the workload from ${duration(before)} to ${duration(after)}.`;
}

export function statementHeading({ number, line, calls, timedCalls, ms, timedOut, stakeMs }: StatementAdvice): string {
  const total = calls > 1 ? `, ${count(calls, 'call')} (${timedCalls} timed), ${duration(stakeMs)} at stake` : '';
  return `Statement ${number}${line ? ` (line ${line})` : ''}: ${timedOut ? 'over ' : ''}${duration(ms)} a call${total}`;
}

export function statementNotes({ values, valuesDrawn, outcome, notes }: StatementAdvice): string[] {
  const listed = shortened(values.map((value, i) => `$${i + 1} = ${value}`).join(', '));
  const origin = valuesDrawn
    ? 'The workload has no values, so these were drawn from the data, and real ones may behave otherwise'
    : 'The slowest call has';
  return [
    ...(values.length > 0 ? [`${origin}: ${listed}.`] : []),
    ...notes,
    ...(outcome === 'unfinished' ? ['It was not examined to the end.'] : []),
  ];
}

export function describeEffect({ beforeMs, afterMs, timedOut }: Effect, { evidence }: Fix): string {
  const times = `${timedOut ? 'over ' : ''}${duration(beforeMs)} to`;
  if (evidence !== 'measured') return `${times} about ${duration(afterMs)}, ESTIMATED and not measured`;
  const ratio = formatFigure(Math.max(beforeMs, afterMs) / Math.max(Math.min(beforeMs, afterMs), 0.001));
  return `${times} ${duration(afterMs)}, measured: ${ratio} times ${afterMs < beforeMs ? 'faster' : 'SLOWER'}`;
}

/** What a fix does to each statement, and what else to know of it. */
export function fixDetails(fix: Fix): string[] {
  return [
    ...fix.effects.map((effect) => `Statement ${effect.statement}: ${describeEffect(effect, fix)}.`),
    ...(fix.othersChecked > 0
      ? [`Checked on ${count(fix.othersChecked, 'other statement')}: none is clearly slower.`]
      : []),
    ...(fix.kind === 'rewrite' ? ['It gave the same rows as the statement, in one snapshot.'] : []),
    ...fix.notes,
  ];
}

export function describeSkipped({ sql, line, reason, cause }: Skipped): string {
  const place = [line && `line ${line}`, sql && shortened(sql, 90)].filter(Boolean).join(', ');
  return `${place}: ${reason}.${cause ? ` ${cause.text}` : ''}`;
}

export function slowStatements({ statements }: Advice): StatementAdvice[] {
  return statements.filter(({ outcome }) => outcome !== 'quick');
}

export function sqlOf(statements: readonly string[]): string {
  return statements.map((sql) => `${sql};`).join('\n');
}
