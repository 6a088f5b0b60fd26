/** The guard's Prometheus series. Only the few latest incidents name a statement, so their number is bounded. */
import type { GuardStatus, GuardTotals } from '../../guard/status.js';
import { CHOICES } from '../../guard/status.js';

type Sample = readonly [labels: Record<string, string>, value: number];
type Series = [name: string, help: string, labels: string[], () => Sample[]];

const STATES = ['learning', 'settled', 'pinned'] as const;
const RECENT = { ms: 15 * 60_000, most: 10 };

const netMs = ({ savedMs, lostMs, trialMs, wastedMs, refreshMs }: GuardTotals): number =>
  savedMs - lostMs - trialMs - wastedMs - refreshMs;

function statementCounts(guard: GuardStatus): Sample[] {
  const counts = new Map<string, number>();
  for (const { state, choice } of guard.statements()) counts.set(state + choice, (counts.get(state + choice) ?? 0) + 1);
  return STATES.flatMap((state) =>
    CHOICES.map((choice): Sample => [{ state, choice }, counts.get(state + choice) ?? 0]),
  );
}

function recentFlips(guard: GuardStatus): Sample[] {
  const flips = guard.incidents(RECENT.ms).filter(({ kind }) => kind === 'flip');
  return flips.slice(0, RECENT.most).map(({ database, queryid, first_at, cause, action, suffered_calls }) => {
    return [{ database, queryid, since: first_at, cause, action }, suffered_calls];
  });
}

export function guardSeries(guard: GuardStatus): Series[] {
  const total = (name: string, help: string, value: (totals: GuardTotals) => number): Series => {
    return [name, help, [], () => [[{}, value(guard.totals())]]];
  };
  const tally = (name: string, help: string, label: string, field: 'trials' | 'incidents'): Series => {
    return [name, help, [label], () => Object.entries(guard.totals()[field]).map(([key, n]) => [{ [label]: key }, n])];
  };
  return [
    total(
      'rowcast_saved_seconds_total',
      "Time saved by plans other than PostgreSQL's, from measured runs of both.",
      ({ savedMs }) => savedMs / 1000,
    ),
    total(
      'rowcast_lost_seconds_total',
      "Time lost when such a plan ran slower than PostgreSQL's, and savings that a later trial took back.",
      ({ lostMs }) => lostMs / 1000,
    ),
    total('rowcast_trial_seconds_total', 'Time spent on trials.', ({ trialMs }) => trialMs / 1000),
    total(
      'rowcast_wasted_seconds_total',
      "Callers' time in plans that gave no rows.",
      ({ wastedMs }) => wastedMs / 1000,
    ),
    total(
      'rowcast_net_saved_seconds',
      'Time saved, less losses, trials, wasted attempts and refreshes.',
      (totals) => netMs(totals) / 1000,
    ),
    tally('rowcast_trials_total', 'Trials of another plan.', 'result', 'trials'),
    total(
      'rowcast_reversions_total',
      "Plans that were chosen, and later given up for PostgreSQL's.",
      ({ reversions }) => reversions,
    ),
    total(
      'rowcast_banned_rewrites_total',
      'Rewrites that gave other rows in a trial.',
      ({ bannedRewrites }) => bannedRewrites,
    ),
    tally('rowcast_incidents_total', 'Plan flips and rescues, without their repeats.', 'kind', 'incidents'),
    [
      'rowcast_recent_flip_calls',
      `Calls that suffered from each of the latest ${RECENT.most} plan flips of the last 15 minutes.`,
      ['database', 'queryid', 'since', 'cause', 'action'],
      () => recentFlips(guard),
    ],
    ['rowcast_statements', 'Watched statements.', ['state', 'choice'], () => statementCounts(guard)],
  ];
}
