/** Decides whether one run beat another. Wall time is what users feel, but on a busy machine it needs a second witness. */
import type { Run, Trial, Usage } from './protocol.js';

/** For the plan that is not PostgreSQL's. A tie goes to PostgreSQL. */
export type Result = 'win' | 'tie' | 'loss';

/** A win takes at most this share of the other plan's time, and saves more than the noise of a short run. */
export const WINNING_SHARE = 0.9;
const LEAST_GAIN_MS = 0.5;
/** A loss takes more than this share, plus the slack. */
export const LOSING_SHARE = 1.1;
export const SLACK_MS = 0.5;
/** More parallel workers may shorten a statement, but not at much cost to the rest of the server. */
const MOST_CPU_SHARE = 1.25;
/** A trial that got less of the processor than this, compared with the run before it, was not given a fair chance. */
const FAIR_CPU_SHARE = 0.75;

/** As many as asking the daemon or waiting for a lock may take. A plan that depends on the disk sleeps far more. */
const FEW_SLEEPS = 20;

const totalCpu = ({ cpu, workerCpu }: Usage): number => cpu + workerCpu;

/** About how long the run would have taken on an idle machine, with its data cached. */
export function busyMs(usage: Usage): number {
  return Math.min(usage.ms, Math.max(usage.cpu, totalCpu(usage) / usage.processes));
}

/** Without the turns that other processes had, where those are all that it can have waited for. */
export function ownMs(usage: Usage): number {
  return usage.processes === 1 && usage.sleeps <= FEW_SLEEPS ? busyMs(usage) : usage.ms;
}

/** It read from disk, and waited for longer than it computed. */
function waitedForDisk(usage: Usage): boolean {
  return usage.sleeps > FEW_SLEEPS && usage.reads > usage.blocks / 10 && usage.ms > 2 * busyMs(usage);
}

/** The time that a better plan could save: not that spent waiting for locks or for a turn on the processor. */
export function workMs(usage: Usage): number {
  return waitedForDisk(usage) ? usage.ms : busyMs(usage);
}

/** A trial sends no rows, so it is charged what the statement's own run spent on that. */
export function withSending(trial: Usage, { sendMs }: Run): Usage {
  return { ...trial, ms: trial.ms + sendMs, cpu: trial.cpu + sendMs };
}

export function compare(ours: Usage, theirs: Usage, winningShare = WINNING_SHARE): Result {
  // Whichever plan runs second finds the data cached, so fewer buffers are the fair sign of less waiting for the disk.
  const readsLess = waitedForDisk(theirs) && ours.blocks <= theirs.blocks / 2;
  const computesLess =
    busyMs(ours) <= winningShare * busyMs(theirs) && totalCpu(ours) <= MOST_CPU_SHARE * totalCpu(theirs);
  const isSooner = ownMs(ours) <= Math.min(winningShare * ownMs(theirs), ownMs(theirs) - LEAST_GAIN_MS);
  if (isSooner && (computesLess || readsLess)) return 'win';
  const isSlower = (a: number, b: number): boolean => a > LOSING_SHARE * b + SLACK_MS;
  return isSlower(ownMs(ours), ownMs(theirs)) && isSlower(workMs(ours), busyMs(theirs)) ? 'loss' : 'tie';
}

/** Whether a trial that was cut short had its share of the processor. Workers that are stopped leave no CPU time. */
export function hadFairChance(trial: Trial, run: Run): boolean {
  if (trial.processes > 1 || waitedForDisk(trial)) return true;
  return trial.cpu / trial.ms >= (FAIR_CPU_SHARE * busyMs(run)) / run.ms;
}
