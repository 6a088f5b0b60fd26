/** Takes one execution into a statement's state. */
import { switchesOf } from './candidates.js';
import { ownMs, workMs } from './compare.js';
import { recordPairedTrials } from './paired-trials.js';
import type { Run } from './protocol.js';
import { redact } from './redact.js';
import { followPostgres, MIN_WORK_MS, markTried, newSearch, noteObserved, searchAgainIfDue } from './search.js';
import type { Situation, Statement, Totals, Winner } from './state.js';
import { pushBounded } from './state.js';
import { isUnpaired, recordUnpairedRun } from './unpaired-trials.js';
import { auditIfSlow, isAuditDue, noteAudit, noteTime, postgresMsFor, revert, revertIfBeaten } from './winner.js';

export const MAX_SITUATIONS = 16;
const KEPT_SAMPLES = 9;

function newSituation(id: number, now: number): Situation {
  const counters = { indexes: 0, features: 0, calls: 0, totalMs: 0, savedMs: 0, planMs: 0, offeredUntil: 0 };
  return { id, ...counters, outline: '', samples: [], fastestMs: null, search: newSearch(0, 0, now) };
}

/** Moves the run's situation to the end of the list. One without a winner is the first to be forgotten. */
function situationOf({ situations }: Statement, run: Run, now: number): Situation {
  const position = situations.findIndex(({ id }) => id === run.situation);
  const situation = position < 0 ? newSituation(run.situation, now) : situations.splice(position, 1)[0];
  if (situations.length >= MAX_SITUATIONS) {
    const idle = situations.findIndex(({ winner }) => !winner);
    situations.splice(Math.max(idle, 0), 1);
  }
  situations.push(situation);
  return situation;
}

/** A new or dropped index changes what every candidate can do. */
function followIndexes(situation: Situation, { indexes }: Run, totals: Totals, now: number): void {
  if (indexes !== 0 && situation.indexes !== 0 && indexes !== situation.indexes) {
    revert(situation, totals);
    situation.search = newSearch(situation.search.ms, situation.calls, now);
    situation.reverted = undefined;
  }
  situation.indexes = indexes || situation.indexes;
}

function recordPostgresRun(situation: Situation, run: Run, now: number): void {
  const { ms, cpu, workerCpu, processes, blocks, reads, sleeps, values, end } = run;
  situation.outline = run.outline ?? situation.outline;
  if (end === 'failed') return;
  const sample = {
    ms,
    cpu,
    workerCpu,
    processes,
    blocks,
    reads,
    sleeps,
    values,
    cancelled: end === 'cancelled' || undefined,
  };
  pushBounded(situation.samples, sample, KEPT_SAMPLES);
  if (end === 'finished') situation.fastestMs = Math.min(situation.fastestMs ?? ms, ownMs(run));
  followPostgres(situation, run, now);
  const { winner } = situation;
  if (winner && !winner.isPaired && isAuditDue(winner, now)) noteAudit(winner, situation, now);
}

/** Returns the time saved, which is negative after a bad run. */
function recordWinnerRun(situation: Situation, winner: Winner, run: Run, totals: Totals): number {
  const postgresMs = postgresMsFor(winner, run.values);
  winner.runs++;
  if (run.end === 'finished') {
    if (winner.isPaired) auditIfSlow(winner, run);
    noteTime(winner, run);
    return postgresMs === undefined ? 0 : postgresMs - ownMs(run);
  }
  // It cannot be audited, and PostgreSQL's plan might have got through.
  const lostMs = postgresMs === undefined ? 0 : Math.max(0, ownMs(run) - postgresMs);
  if (run.end === 'failed' || lostMs > 0) revert(situation, totals);
  return -lostMs;
}

/** The winner's nodes show joins that PostgreSQL's plan did not make, so `feedback` deserves another trial. */
function recordObserved(situation: Situation, run: Run): void {
  const { search, winner } = situation;
  if (!run.observed) return;
  noteObserved(search, run.observed);
  if (!winner || run.switches === 0) return;
  winner.isObserved = true;
  search.tried = search.tried.filter((choice) => choice !== 'feedback');
  markTried(search, winner.choice);
}

export function recordRun(statement: Statement, run: Run, totals: Totals, now: number): void {
  const situation = situationOf(statement, run, now);
  const trialMs = (run.trials ?? []).reduce((sum, { ms }) => sum + ms, 0);
  if (run.text !== undefined) statement.text = redact(run.text);
  statement.calls++;
  statement.totalMs += run.planMs + run.ms;
  statement.trialMs += trialMs;
  totals.trialMs += trialMs;
  if (workMs(run) >= MIN_WORK_MS) statement.slowMs += run.ms;
  statement.peakMs = Math.max(statement.peakMs, workMs(run));

  situation.calls++;
  situation.totalMs += run.planMs + run.ms;
  situation.planMs = situation.calls === 1 ? run.planMs : Math.min(run.planMs, situation.planMs);
  situation.features = run.features;
  situation.repeatable = run.repeatable ?? situation.repeatable;
  situation.blocked = run.blocked ?? (run.trials ? undefined : situation.blocked);
  situation.offeredUntil = 0;
  followIndexes(situation, run, totals, now);

  const { winner } = situation;
  if (run.switches === 0) recordPostgresRun(situation, run, now);
  else if (winner && run.switches === switchesOf(winner.choice)) {
    const savedMs = recordWinnerRun(situation, winner, run, totals);
    situation.savedMs += savedMs;
    statement.savedMs += savedMs;
    totals.savedMs += Math.max(savedMs, 0);
    totals.lostMs += Math.max(-savedMs, 0);
  }
  recordObserved(situation, run);
  if (statement.pin) return;
  (isUnpaired(situation) ? recordUnpairedRun : recordPairedTrials)(situation, run, totals, now);
  revertIfBeaten(situation, totals);
  searchAgainIfDue(statement, situation, now);
}
