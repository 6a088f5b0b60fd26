import type { Logger } from 'pino';
import type { Notice } from '../../guard/context.js';

const ACTIONS = {
  reverted: 'went back to its last good plan',
  switched: 'switched to a faster plan',
  nothing: 'found no faster plan',
} as const;

/** One line for each incident and each banned rewrite. Their texts and plans hold no constants. */
export function logNotice(log: Logger | undefined, notice: Notice): void {
  if (notice.type === 'ban') {
    const { type: _, ...details } = notice;
    log?.warn(
      details,
      "a rewrite gave other rows than PostgreSQL's plan in a trial, and is banned for this statement; " +
        'unless its rows depend on the plan, as under a LIMIT without a total order, please report this',
    );
    return;
  }
  const { kind, action } = notice.incident;
  if (kind === 'flip')
    log?.warn(notice.incident, `a statement's plan changed and was slow; Rowcast ${ACTIONS[action]}`);
  else log?.info(notice.incident, `a running plan was far off its estimates; Rowcast ${ACTIONS[action]}`);
}
