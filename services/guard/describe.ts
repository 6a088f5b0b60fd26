/** Puts the guard's state into the words and figures that a DBA sees. */
import { baselineOf } from './baseline.js';
import { choiceOf } from './candidates.js';
import { causeOf } from './cause.js';
import type { History } from './figures.js';
import { figuresOf, p95Of } from './figures.js';
import type { Setback, Situation, Statement, Winner } from './state.js';
import type { Advice, Choice, StatementStatus, Summary } from './status.js';

const SETBACKS: Readonly<Record<Setback, string>> = {
  beaten: 'won at first, but not when it was measured again',
  differs: "gave other rows than PostgreSQL's, and is banned",
  late: 'won at first, but was slow with other constants',
  failed: 'won at first, but failed in a later call',
  unplannable: 'won at first, but can no longer be made',
};

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;
const milliseconds = (ms: number): string => `${ms < 100 ? Number(ms.toPrecision(2)) : Math.round(ms)} ms`;

function winnerReason(situation: Situation, winner: Winner): string {
  const [ours, theirs] = [`It runs in ${milliseconds(winner.ms)}`, baselineOf(situation)];
  if (!theirs) return `${ours}, and PostgreSQL's plan did not finish.`;
  return `${ours}, and PostgreSQL's plan ${theirs.isFloor ? 'was stopped after' : 'in'} ${milliseconds(theirs.ms)}.`;
}

function postgresReason({ round, obstacle, setbacks, features, isReleased }: Situation, banned: number): string {
  const setback = setbacks.at(-1);
  if (setback) return `The plan from ${choiceOf(setback.switches, features)} ${SETBACKS[setback.why]}.`;
  if (isReleased) return 'Only an older extension has reported it. Trials need the new one.';
  if (obstacle === 'failed') return 'A trial cannot run it apart from its session, so only a rescue can help it.';
  if (obstacle === 'quick') return 'It is too quick to gain, when it runs apart from its session.';
  if (!round) return 'No trial has been made yet. There are none with volatile functions, or under SERIALIZABLE.';
  if (round.left > 0) return `${counted(round.left, 'candidate')} still to be tried, as the budget for trials allows.`;
  if (banned) return `The plan from ${choiceOf(banned, features)} ${SETBACKS.differs}.`;
  return round.losers.length > 0
    ? `${counted(round.losers.length, 'other plan')} had a trial, and none was clearly faster.`
    : "Every candidate leads to PostgreSQL's plan.";
}

export function describeVerdict(
  { pin, banned }: Pick<Statement, 'pin' | 'banned'>,
  situation?: Situation,
): { choice: Choice; reason: string } {
  if (pin) return { choice: pin, reason: 'It is pinned.' };
  if (!situation) return { choice: 'postgres', reason: 'It has not run with this plan yet.' };
  const { winner, features } = situation;
  return winner
    ? { choice: choiceOf(winner.switches, features), reason: winnerReason(situation, winner) }
    : { choice: 'postgres', reason: postgresReason(situation, banned) };
}

/** The one whose winner has saved most, or else the one that has taken most time. */
function mainSituation({ situations }: Statement): Situation {
  const current = situations.some(({ isReleased }) => !isReleased)
    ? situations.filter(({ isReleased }) => !isReleased)
    : situations;
  const won = current.filter(({ winner }) => winner);
  const weight = ({ savedMs, callerMs }: Situation): number => (won.length > 0 ? savedMs : callerMs);
  return (won.length > 0 ? won : current).reduce((a, b) => (weight(b) >= weight(a) ? b : a));
}

/** A rescue's plan is still to be confirmed, and a first search is still to come or to end. */
function isLearning({ winner, round, obstacle, isReleased }: Situation): boolean {
  if (isReleased || obstacle) return false;
  return winner ? winner.comparisons.length === 0 : !round || round.left > 0;
}

/** With `since`, the sums are those of that window. */
export function statusOf(statement: Statement, since?: number): StatementStatus {
  const { database, userid, shape, queryid, queryids, text, history, pin, lastCallAt } = statement;
  const figures = figuresOf([history], since);
  const situation = mainSituation(statement);
  const verdict = describeVerdict(statement, situation);
  const isWinnerUsed = choiceOf(situation.winner?.switches ?? 0, situation.features) === verdict.choice;
  const winner = isWinnerUsed ? situation.winner : undefined;
  const baseline = baselineOf(situation);
  const measuredMs = baseline && !baseline.isFloor ? baseline.ms : null;
  const postgresMs = winner ? measuredMs : (situation.postgresCallMs ?? measuredMs);
  return {
    database: database.name,
    dbid: database.oid,
    userid,
    queryid,
    query: text,
    calls: figures.calls,
    state: pin ? 'pinned' : isLearning(situation) ? 'learning' : 'settled',
    ...verdict,
    postgres_ms: postgresMs,
    chosen_ms: verdict.choice === 'postgres' ? postgresMs : (winner?.ms ?? situation.chosenCallMs ?? null),
    saved_ms: figures.savedMs,
    trial_ms: figures.trialMs,
    total_ms: figures.callerMs + figures.trialMs,
    postgres_plan: situation.outline,
    chosen_plan: winner?.outline ?? null,
    shape: shape ?? null,
    queryids,
    cause: winner ? causeOf(situation, winner) : null,
    postgres_floor_ms: postgresMs === null ? (baseline?.ms ?? null) : null,
    saved_is_floor: figures.floorSavedMs > 0,
    wasted_ms: figures.wastedMs,
    slow_ms: figures.slowMs,
    p95_ms: p95Of(figures),
    max_ms: figures.maxMs,
    rescued_calls: figures.rescuedCalls,
    cancelled_calls: figures.cancelledCalls,
    last_call: history.periods.length > 0 && lastCallAt > 0 ? new Date(lastCallAt).toISOString() : null,
  };
}

export function summaryOf(histories: readonly History[], advice: readonly Advice[], since?: number): Summary {
  const { calls, savedMs, floorSavedMs, trialMs, wastedMs, refreshMs, callerMs, unwatchedMs } = figuresOf(
    histories,
    since,
  );
  return {
    calls,
    saved_ms: savedMs,
    saved_is_floor: floorSavedMs > 0,
    trial_ms: trialMs,
    wasted_ms: wastedMs,
    refresh_ms: refreshMs,
    net_ms: savedMs - trialMs - wastedMs - refreshMs,
    total_ms: callerMs + trialMs,
    unwatched_ms: unwatchedMs,
    advice,
  };
}
