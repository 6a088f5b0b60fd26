/** The advice as a script for psql. All but the fixes' own SQL is comment. */
import { quoteName } from '../../query/schema.js';
import type { Advice, Fix } from '../advice.js';
import {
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

/** PostgreSQL ends a comment at a carriage return too. */
function comment(...lines: readonly (string | undefined)[]): string {
  return lines
    .flatMap((line) => line?.split(/\r\n?|\n/) ?? [])
    .map((line) => `-- ${line}`.trimEnd())
    .join('\n');
}

function fixScript(fix: Fix): string {
  const about = comment(`Fix ${fix.number}: ${fix.title}`, ...fixDetails(fix));
  if (fix.statement) return `${about}\n${comment('Change the application to send:', fix.statement)}`;
  if (fix.apply.length === 0) return about;
  const undo = fix.undo.length > 0 ? comment('To undo:', sqlOf(fix.undo)) : comment('There is nothing to undo.');
  return [about, sqlOf(fix.apply), undo].join('\n');
}

export function adviceScript(advice: Advice): string {
  const { fixes, searchPath, skipped, notes } = advice;
  const causes = slowStatements(advice).map((one) =>
    comment(statementHeading(one), shortened(one.sql), ...one.causes.map(({ text }) => text), ...statementNotes(one)),
  );
  // Expressions name their functions and types as the session that measured them saw them.
  const session = [`SET client_encoding = 'UTF8'`, `SET search_path = ${searchPath.map(quoteName).join(', ') || "''"}`];
  const parts = [
    comment(
      headline(advice),
      totalGain(advice),
      ...notes,
      'Review this script, and run it with psql outside a transaction.',
    ),
    ...causes,
    fixes.some(({ apply }) => apply.length > 0) && sqlOf(session),
    ...fixes.map(fixScript),
    skipped.length > 0 && comment('Not run:', ...skipped.map(describeSkipped)),
  ];
  return parts.filter(Boolean).join('\n\n');
}
