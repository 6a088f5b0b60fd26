/** Puts a statement's state into the words and figures that a DBA sees. */
import { ownMs } from './compare.js';
import { hasSpentEarlyBudget, isLearning, isWatched } from './direct.js';
import type { Run } from './protocol.js';
import { MIN_WORK_MS, untried } from './search.js';
import type { Situation, Statement, Winner } from './state.js';
import { medianBy } from './state.js';
import type { Choice, StatementStatus } from './status.js';
import { isGeneral, postgresMsFor, usualMs, valuesWith } from './winner.js';

const BLOCKED: Readonly<Record<NonNullable<Run['blocked']>, string>> = {
  serializable: 'No trial is made in a SERIALIZABLE transaction.',
  timeout: 'A trial would not fit within the timeout of the statement or its transaction.',
  standby: 'No trial is made while the standby lags.',
  partial: 'No trial is made unless all its rows are fetched.',
};

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;
const milliseconds = (ms: number): string => `${ms < 100 ? Number(ms.toPrecision(2)) : Math.round(ms)} ms`;

function winnerReason(situation: Situation, winner: Winner): string {
  const [ours, theirs] = [usualMs(winner) ?? 0, postgresMsFor(winner)];
  const times =
    theirs === undefined
      ? `It runs in ${milliseconds(ours)}, and PostgreSQL's plan did not finish.`
      : `It runs in ${milliseconds(ours)}, and PostgreSQL's plan in ${milliseconds(theirs)}.`;
  if (isGeneral(winner, situation) || winner.comparisons.length === 1) return times;
  return `${times} It is used only with the constants with which it won (${counted(valuesWith(winner, true).length, 'set')}).`;
}

function postgresReason(statement: Statement, situation: Situation): string {
  const { search, repeatable, blocked, reverted } = situation;
  if (repeatable === 'never') return "It reads a foreign table or has another extension's scan, so no trial is made.";
  if (!isWatched(statement) || search.ms < MIN_WORK_MS) return 'It is too quick to gain.';
  const left = untried(statement, situation).length;
  const when = hasSpentEarlyBudget(statement) ? ', as the budget for trials allows' : '';
  if (left > 0) return blocked ? BLOCKED[blocked] : `${counted(left, 'candidate')} still to be tried${when}.`;
  if (reverted) return `The plan from ${reverted} won at first, but not when it was measured again.`;
  if (search.trials > 0) return `${counted(search.trials, 'other plan')} had a trial, and none was clearly faster.`;
  return search.tried.length > 0
    ? "Every candidate leads to PostgreSQL's plan."
    : 'Planning again would cost more than it runs.';
}

export function verdictOf(statement: Statement, situation?: Situation): { choice: Choice; reason: string } {
  if (statement.pin) return { choice: statement.pin, reason: 'It is pinned.' };
  if (!situation) return { choice: 'postgres', reason: 'It has not run with this plan yet.' };
  const { winner } = situation;
  return winner
    ? { choice: winner.choice, reason: winnerReason(situation, winner) }
    : { choice: 'postgres', reason: postgresReason(statement, situation) };
}

/** The one whose winner has saved most, or else the one that has taken most time. */
function mainSituation({ situations }: Statement): Situation {
  const won = situations.filter(({ winner }) => winner);
  const weight = ({ savedMs, totalMs }: Situation): number => (won.length > 0 ? savedMs : totalMs);
  return (won.length > 0 ? won : situations).reduce((a, b) => (weight(b) >= weight(a) ? b : a));
}

export function statusOf(statement: Statement): StatementStatus {
  const { database, userid, queryid, text, calls, savedMs, trialMs, totalMs, pin } = statement;
  const situation = mainSituation(statement);
  const { samples, planMs } = situation;
  const verdict = verdictOf(statement, situation);
  const winner = situation.winner?.choice === verdict.choice ? situation.winner : undefined;
  const finished = samples.filter(({ cancelled }) => !cancelled);
  const postgresMs = winner ? postgresMsFor(winner) : medianBy(finished.map(ownMs), (ms) => ms);
  const chosenMs = verdict.choice === 'postgres' ? postgresMs : winner && usualMs(winner);
  const withPlanning = (ms: number | undefined): number | null => (ms === undefined ? null : ms + planMs);
  return {
    database: database.name,
    dbid: database.oid,
    userid,
    queryid,
    query: text,
    calls,
    state: pin ? 'pinned' : isWatched(statement) && isLearning(statement, situation) ? 'learning' : 'settled',
    ...verdict,
    postgres_ms: withPlanning(postgresMs),
    chosen_ms: withPlanning(chosenMs),
    saved_ms: savedMs,
    trial_ms: trialMs,
    total_ms: totalMs + trialMs,
    postgres_plan: situation.outline,
    chosen_plan: winner?.outline ?? null,
  };
}
