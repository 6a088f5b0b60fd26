/** The second step: finds what could be wrong with one statement, and tries each candidate alone on its slowest call. */
import { estimateSuspects } from '../causes/estimates.js';
import { limitSuspects, lookupSuspects, rewriteSuspects, settingSuspects } from '../causes/plan.js';
import type { Context } from '../context.js';
import type { Candidate } from '../fixes/candidate.js';
import { withChanges } from '../fixes/candidate.js';
import type { SettingCandidate } from '../fixes/settings.js';
import { functionSettings, plannerSwitches } from '../fixes/settings.js';
import { profileOf } from '../plans/profile.js';
import { NO_CHANGES } from '../plans/stopwatch.js';
import { haveEqualRows, rewritesOf } from '../rewrites/rewrite.js';
import { GaveWay, isSetback, TimedOut } from '../server/sandbox.js';
import type { Subject } from './subject.js';
import { isFaster, LEAST_SPEEDUP, MENDED } from './subject.js';

/** A candidate is stopped once it cannot save this share of what the best so far saves. */
const RIVAL_SHARE = 0.6;
/** A timeout also counts parsing and the network, which the times do not. */
const SLACK_MS = 20;
const MOST_ROUTINES = 2;

function bestMs({ baseline, helpful }: Subject): number {
  return Math.min(baseline[0].ms, ...[...helpful.values()].map(({ ms }) => ms));
}

/** Whether the candidate helped. */
async function attempt(context: Context, subject: Subject, candidate: Candidate): Promise<boolean> {
  const { stopwatch, sandbox } = context;
  const [[call], [before]] = [subject.statement.calls, subject.baseline];
  const varied = candidate.vary ? candidate.vary(call) : call;
  const { obstacle } = candidate.changes.find((change) => change.obstacle) ?? {};
  if (obstacle) subject.notes.add(`Not tried: ${candidate.title}, because ${obstacle}.`);
  if (!varied || obstacle) return false;
  const limitMs =
    Math.min(before.ms / LEAST_SPEEDUP, before.ms - RIVAL_SHARE * (before.ms - bestMs(subject))) + SLACK_MS;
  try {
    const after = await withChanges(context, candidate.changes, (trial, conditions) =>
      stopwatch.time(trial, varied, conditions, { limitMs, confirm: true }, call),
    );
    if (after.timedOut || !isFaster(after.ms, before.ms)) return false;
    // A small gain may be a busy moment's doing, so the statement runs again as it is.
    if (after.ms * MENDED > before.ms) {
      await sandbox.transaction((trial) => stopwatch.time(trial, call, NO_CHANGES, { again: true, confirm: true }));
    }
    if (!isFaster(after.ms, before.ms)) return false;
    if (candidate.kind === 'rewrite' && !(await sandbox.transaction((trial) => haveEqualRows(trial, call, varied)))) {
      subject.notes.add(
        `Not offered: ${candidate.title}. It was faster but gave other rows, as it may where ORDER BY leaves ties.`,
      );
      return false;
    }
    subject.helpful.set(candidate, after);
    return true;
  } catch (error) {
    if (!isSetback(error)) throw error;
    // A rule may write SQL that the server refuses. That only means that the rule does not fit.
    if (candidate.kind !== 'rewrite' || error instanceof GaveWay || error instanceof TimedOut) {
      subject.notes.add(`Not measured: ${candidate.title}, because ${error.message}.`);
    }
    return false;
  }
}

export async function examine(
  context: Context,
  subject: Subject,
  settings: readonly SettingCandidate[],
): Promise<void> {
  const { facts, catalog } = context;
  const { statement, suspects, baseline, helpful } = subject;
  const [call] = statement.calls;
  const profile = await profileOf(context, call, baseline[0]);
  subject.profile = profile;
  const isMended = (): boolean => bestMs(subject) * MENDED < baseline[0].ms;

  const estimates = await estimateSuspects(context, profile);
  const [rewrites, switches] = [rewritesOf(call, catalog), plannerSwitches(facts)];
  suspects.push(
    ...estimates.suspects,
    ...limitSuspects(profile),
    ...lookupSuspects(profile),
    ...rewriteSuspects(profile, rewrites),
    ...settingSuspects(profile, facts, [...settings, ...switches]),
  );

  // Each of these ends with ANALYZE, so a later one would take the credit for an earlier one's gain.
  for (const candidate of estimates.candidates) {
    const earlierMs = bestMs(subject);
    if (isMended()) break;
    if ((await attempt(context, subject, candidate)) && !isFaster(bestMs(subject), earlierMs))
      helpful.delete(candidate);
  }
  const needsMore = !isMended();
  for (const candidate of settings) {
    if (needsMore || candidate.cause === 'generic-plan' || candidate.cause === 'jit')
      await attempt(context, subject, candidate);
  }
  for (const rewrite of rewrites) if (needsMore || rewrite.cause) await attempt(context, subject, rewrite);
  // With a hint table, a switch is a fix that needs no change to the application.
  const hasEnough = (): boolean => (facts.hintTable ? !needsMore : isMended());
  for (const candidate of switches) {
    if (hasEnough()) break;
    if (!(await attempt(context, subject, candidate))) continue;
    for (const routine of statement.reach.routines.slice(0, MOST_ROUTINES)) {
      await attempt(context, subject, functionSettings(facts, routine, candidate.settings));
    }
    if ((helpful.get(candidate)?.ms ?? 0) * MENDED < baseline[0].ms) break;
  }
  subject.isFinished = true;
}
