/** When a situation is searched, and how much its trials may take. Both follow the time at stake. */
import { baselineOf } from './baseline.js';
import type { TrialsRequest } from './protocol.js';
import type { Round, Situation, Statement } from './state.js';

/** About what it costs to start a worker and plan in it. */
const OVERHEAD_MS = 10;
/** A call this many times slower is other work, whatever PostgreSQL expected. */
const SLOWDOWN = 4;
/** A round may take: `firstMs` and `perCall` times its calls' time, up to `peaks` calls; then shares of time and gain. */
const BUDGET = { firstMs: 1000, perCall: 3, peaks: 10, timeShare: 0.02, savedShare: 0.1 };
/** Gaps double up to this many times a search's cost, and further while searches come within a minute. */
const LONGEST_GAP = 64;
const MINUTE = 60_000;
const HOUR = 60 * MINUTE;

const alarmOver = (ms: number): number => SLOWDOWN * ms + OVERHEAD_MS;

/** An audit runs the winner, and PostgreSQL's plan for somewhat longer. */
function searchCostMs(situation: Situation): number {
  const { winner, round } = situation;
  return OVERHEAD_MS + (winner ? 3 * winner.ms : (round?.peakMs ?? baselineOf(situation)?.ms ?? 0));
}

/** What is left for trials of candidates. A statement whose other situations had nothing to gain gets less. */
export function allowanceMs({ situations }: Statement, situation: Situation, round: Round): number {
  const ranMs = Math.max(round.peakMs, situation.callerMs - round.startMs);
  const fruitless = situations.filter((other) => other !== situation && other.round && !other.winner).length;
  const early = Math.min(BUDGET.peaks * round.peakMs, BUDGET.firstMs + BUDGET.perCall * ranMs);
  const lasting = BUDGET.timeShare * ranMs + BUDGET.savedShare * Math.max(0, situation.savedMs - round.startSavedMs);
  return early / Math.sqrt(1 + fruitless) + lasting - round.spentMs;
}

/** Whether plans that lost deserve another trial. `postgresMs` is known where PostgreSQL's plan has just run. */
export function isRoundOver(situation: Situation, request: TrialsRequest, now: number, postgresMs = 0): boolean {
  const { round, callerMs, indexes, winner } = situation;
  if (!round || postgresMs > alarmOver(round.peakMs)) return true;
  const ranMs = callerMs - round.startMs + (winner ? situation.savedMs - round.startSavedMs : 0);
  // A table that is rebuilt for each call has new indexes each time, so each such round waits twice as long.
  if (request.indexes !== indexes) return ranMs >= Math.min(2 ** round.number - 1, LONGEST_GAP) * round.spentMs;
  return ranMs >= LONGEST_GAP * (round.spentMs + OVERHEAD_MS) && now - round.startedAt >= HOUR;
}

export function startRound(situation: Situation, { indexes }: TrialsRequest, peakMs: number, now: number): Round {
  const { round, callerMs, savedMs } = situation;
  const start = { number: round ? round.number + 1 : 0, startedAt: now, startMs: callerMs, startSavedMs: savedMs };
  situation.round = { ...start, peakMs, spentMs: 0, tried: {}, losers: [], left: 0 };
  situation.indexes = indexes;
  return situation.round;
}

/** After a search. A gap that was reset to 1 brings the next one soon. */
export function scheduleNext(situation: Situation, callMs: number, now: number): void {
  const { schedule, callerMs, savedMs, winner, round } = situation;
  schedule.dueMs = Math.max(schedule.heldUntilMs, callerMs + schedule.gap * searchCostMs(situation));
  schedule.alarmMs = alarmOver(Math.max(callMs, winner ? winner.ms : (round?.peakMs ?? 0)));
  if (schedule.gap < LONGEST_GAP || now - schedule.lastAt < MINUTE) schedule.gap *= 2;
  else if (schedule.gap > LONGEST_GAP && now - schedule.lastAt > 4 * MINUTE) schedule.gap /= 2;
  Object.assign(schedule, { lastMs: callerMs, lastSavedMs: savedMs, lastAt: now });
}

/** Asks for the next call, unless searches are held. Returns whether that is news to the backends. */
export function searchSoon({ schedule, callerMs }: Situation): boolean {
  const before = schedule.dueMs;
  schedule.dueMs = Math.min(before, Math.max(callerMs, schedule.heldUntilMs));
  return schedule.dueMs < before;
}

/** Each verdict that is given up makes the wait for the next four times as long, so that verdicts do not flap. */
export function holdSearches(situation: Situation): void {
  const { schedule, callerMs, setbacks } = situation;
  schedule.heldUntilMs = callerMs + (4 ** (setbacks.length - 1) - 1) * searchCostMs(situation);
  schedule.dueMs = schedule.heldUntilMs;
  schedule.gap = 1;
}

export const isHeld = ({ schedule, callerMs }: Situation): boolean => callerMs < schedule.heldUntilMs;

/** A verdict that is used now and then would take days to earn its next audit. */
export function isAuditOverdue(situation: Situation, now: number): boolean {
  const { winner, schedule, callerMs } = situation;
  return !!winner && now - schedule.lastAt > HOUR && callerMs - schedule.lastMs > 8 * searchCostMs(situation);
}
