/** What can go wrong while a table is read, as sentences that name the table and the fix. */
import pg from 'pg';
import { messageOf, RowcastError } from '../../support/errors.js';

export interface Named {
  readonly schema: string;
  readonly name: string;
}

/** By SQLSTATE, or by its class. */
const FIXES: Readonly<Record<string, string>> = {
  '08': 'Check that the server, and any foreign server, can be reached, and train again.',
  '22021': 'Correct the text that is not valid in its encoding, or leave its column out with --exclude-column.',
  '22P05': 'Correct the text that is not valid in its encoding, or leave its column out with --exclude-column.',
  '40': 'Set hot_standby_feedback = on or raise max_standby_streaming_delay on the standby, or train on the primary.',
  '42501': 'Grant this role SELECT on it, or leave it out with --exclude-table.',
  '53': 'The server is short of a resource: see its log, and train again.',
  '57': 'The server or an administrator stopped the read. Train again.',
  XX: "The table may be damaged: see the server's log. --exclude-table leaves it out.",
};

export function displayName({ schema, name }: Named): string {
  return `${schema}.${name}`;
}

export function sqlState(error: unknown): string {
  return (error instanceof pg.DatabaseError && error.code) || '';
}

export function fixFor(error: unknown): string {
  const state = sqlState(error);
  return FIXES[state] ?? FIXES[state.slice(0, 2)] ?? 'Mend that, or leave the table out with --exclude-table.';
}

/** `subject` is a table's name, or words such as "the catalog". */
export function cannotRead(subject: string, cause: unknown, fix = fixFor(cause)): RowcastError {
  return new RowcastError(`Cannot read ${subject}: ${messageOf(cause).replace(/\.$/, '')}. ${fix}`);
}

/** A table no longer fits what training first learned of it, so that training must start again. */
export class TableChanged extends RowcastError {
  constructor(
    readonly table: Named,
    readonly how: string,
  ) {
    super(
      `${displayName(table)} ${how} while it was being read. Train again when it has settled, or leave it out with ` +
        '--exclude-table.',
    );
  }
}
