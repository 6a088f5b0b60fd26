/** The advice for a person at a terminal. */
import type { Advice, Fix, StatementAdvice } from '../advice.js';
import {
  describeEffect,
  describeSkipped,
  fixDetails,
  headline,
  shortened,
  slowStatements,
  sqlOf,
  statementHeading,
  statementNotes,
  totalGain,
} from './words.js';

const MOST_SKIPPED = 20;

function section(heading: string, lines: readonly string[]): string {
  return [heading, ...lines.map((line) => line.replace(/^/gm, '  '))].join('\n');
}

function statementText(statement: StatementAdvice, fixes: readonly Fix[]): string {
  const own = fixes.flatMap((fix) => {
    const effect =
      statement.fixes.includes(fix.number) && fix.effects.find((one) => one.statement === statement.number);
    return effect ? [`Fix ${fix.number}: ${fix.title}: ${describeEffect(effect, fix)}.`] : [];
  });
  return section(statementHeading(statement), [
    shortened(statement.sql),
    ...statement.causes.map(({ text }, i) => `${i === 0 ? 'Cause' : 'Also'}: ${text}`),
    ...(own.length > 0 ? own : ['No fix is offered.']),
    ...statementNotes(statement),
  ]);
}

function fixText(fix: Fix): string {
  const sql = fix.statement ?? sqlOf(fix.apply);
  return section(`Fix ${fix.number}: ${fix.title}`, [...fixDetails(fix), ...(sql ? [sql.replace(/^/gm, '  ')] : [])]);
}

export function adviceText(advice: Advice): string {
  const { fixes, skipped, notes } = advice;
  const shown = skipped
    .toSorted((a, b) => Number(!a.cause) - Number(!b.cause))
    .slice(0, MOST_SKIPPED)
    .map(describeSkipped);
  const more = skipped.length > MOST_SKIPPED ? [`${skipped.length - MOST_SKIPPED} more are on the page.`] : [];
  const parts = [
    ...slowStatements(advice).map((statement) => statementText(statement, fixes)),
    ...fixes.map(fixText),
    skipped.length > 0 && section('Not run', [...shown, ...more]),
    [headline(advice), totalGain(advice), ...notes].filter(Boolean).join('\n'),
  ];
  // A statement's text must not be able to drive the terminal.
  return parts
    .filter(Boolean)
    .join('\n\n')
    .replace(/[^\P{Cc}\n\t]/gu, ' ');
}
