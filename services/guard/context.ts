/** What the policy works on. */
import type { SomeFigures } from './figures.js';
import type { Situation, Statement } from './state.js';
import type { GuardTotals, IncidentStatus } from './status.js';

/** What the daemon should log. */
export type Notice =
  | { readonly type: 'incident'; readonly incident: IncidentStatus }
  | {
      readonly type: 'ban';
      readonly database: string;
      readonly queryid: string;
      readonly query: string;
      readonly rewrite: string;
      readonly rows?: number;
      readonly expectedRows?: number;
    };

/** What all databases share. */
export interface Environment {
  readonly totals: GuardTotals;
  now(): number;
  notify(notice: Notice): void;
}

/** One situation, and the ways in which its policy reaches the rest. */
export interface Context extends Environment {
  readonly statement: Statement;
  readonly situation: Situation;
  /** How often each set of switches has won in this database. Recent wins weigh more. */
  readonly wins: Record<number, number>;
  /** Adds to the figures of the statement, its database and the daemon. */
  count(figures: SomeFigures): void;
  /** Sends the situation's verdict with the next sync. */
  publish(situation?: Situation): void;
}
