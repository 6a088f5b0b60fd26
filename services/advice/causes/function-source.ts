/** What the source of a function tells, where the function cannot be run. */
import { tokensOf } from '../../query/sql/tokens.js';
import type { Cause } from '../advice.js';
import type { Routine } from '../server/reach.js';

const TEMPORARY_TABLE = /\bcreate (?:(?:local|global) )?temp(?:orary)? table (?:if not exists )?("[^"]+"|\S+)/gi;

export function temporaryTableCause({ name, source }: Routine): Cause | undefined {
  const tokens = [...tokensOf(source)].filter(({ kind }) => kind !== 'comment');
  const code = tokens.map(({ start, end }) => source.slice(start, end)).join(' ');
  const analyzed = [...code.matchAll(/\banaly[sz]e ([^;]*)/gi)].flatMap(([, tables]) =>
    tables.toLowerCase().split(' '),
  );
  const table = [...code.matchAll(TEMPORARY_TABLE)]
    .map(([, one]) => one)
    .find((one) => !analyzed.includes(one.toLowerCase()));
  if (table === undefined) return undefined;
  return {
    kind: 'temporary-table',
    text: `${name} fills the temporary table ${table} and never analyzes it, so the planner guesses its rows. Autovacuum cannot see such a table: try ANALYZE ${table} in the function, once the table is filled.`,
  };
}
