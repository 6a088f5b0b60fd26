/** The third step: builds the script. Each fix is measured on top of those before it, on every statement that it touches. */
import type { Effect, Fix } from '../advice.js';
import { duration } from '../causes/wording.js';
import type { Context } from '../context.js';
import type { Candidate, Change } from '../fixes/candidate.js';
import { keyOf, scriptOf, touches, withChanges } from '../fixes/candidate.js';
import type { Conditions, Timing } from '../plans/stopwatch.js';
import type { Trial } from '../server/sandbox.js';
import { isSetback } from '../server/sandbox.js';
import type { Subject } from './subject.js';
import { effectOf, isFaster, meanMs, stakeMs } from './subject.js';

/** A call under a fix is stopped at this many times its time without, plus the slack. That is harm enough to refuse it. */
const WORST_SLOWDOWN = 4;
const SLACK_MS = 50;
/** A statement that loses less than this on a call is not counted as harmed. */
const HARMLESS_MS = 2;
/** The small losses of other statements may eat this share of a fix's gain. */
const MOST_LOSS = 0.25;

export class Script {
  readonly fixes: Fix[] = [];
  private readonly changes: Change[] = [];

  constructor(
    private readonly context: Context,
    private readonly subjects: readonly Subject[],
  ) {}

  /** The chosen changes that bear on these statements. */
  changesFor(subjects: readonly Subject[]): Change[] {
    return this.changes.filter((change) => subjects.some(({ statement }) => touches(change, statement)));
  }

  add(candidate: Candidate, fix: Pick<Fix, 'effects'> & Partial<Fix>): void {
    const { kind, title, notes, changes } = candidate;
    const number = this.fixes.length + 1;
    this.fixes.push({
      number,
      kind,
      title,
      evidence: 'measured',
      ...scriptOf(changes),
      othersChecked: 0,
      notes,
      ...fix,
    });
  }

  /** Times each of the statement's calls, as `vary` changes it. Undefined if one is far slower than it is now. */
  async timeCalls(
    trial: Trial,
    conditions: Conditions,
    subject: Subject,
    vary?: Candidate['vary'],
  ): Promise<Timing[] | undefined> {
    const timings: Timing[] = [];
    // One call may lose, if the others gain more.
    const limitMs = WORST_SLOWDOWN * Math.max(...subject.current.map(({ ms }) => ms)) + SLACK_MS;
    for (const [i, call] of subject.statement.calls.entries()) {
      const varied = vary?.(call) ?? call;
      const now = subject.current[i];
      let timing = await this.context.stopwatch.time(trial, varied, conditions, { limitMs }, call);
      if (timing !== now)
        timing = await this.context.stopwatch.time(trial, varied, conditions, { limitMs, confirm: true }, call);
      if (timing.timedOut && !now.timedOut) return undefined;
      timings.push(timing);
    }
    return timings;
  }

  /** Adds the candidate if it helps one of `targets` and harms no statement. Returns whether it did. */
  async consider(candidate: Candidate, targets: readonly Subject[]): Promise<boolean> {
    const chosen = this.changes.map(keyOf);
    const changes = candidate.changes.filter((change) => !chosen.includes(keyOf(change)));
    const slow = targets.filter(({ current }) => current.some(({ ms }) => ms >= this.context.options.slowMs));
    if (changes.length === 0 || slow.length === 0) return false;
    const others = this.subjects.filter(
      (one) => !slow.includes(one) && changes.some((change) => touches(change, one.statement)),
    );
    const refuse = (why: string): false => {
      for (const { notes } of slow) notes.add(`Not offered: ${candidate.title}, because ${why}.`);
      return false;
    };
    const after = new Map<Subject, Timing[]>();
    const helps = (subject: Subject): boolean => {
      const timings = after.get(subject) ?? [];
      const gains = timings.some(
        ({ ms }, i) => isFaster(ms, subject.current[i].ms) && subject.current[i].ms >= this.context.options.slowMs,
      );
      return gains && meanMs(timings) < 0.9 * meanMs(subject.current);
    };
    let harmed: Subject | undefined;
    try {
      harmed = await withChanges(
        this.context,
        [...this.changesFor([...slow, ...others]), ...changes],
        async (trial, conditions) => {
          for (const subject of [...slow, ...others]) {
            if (subject === others[0] && !slow.some(helps)) return undefined;
            const timings = await this.timeCalls(trial, conditions, subject);
            // The script as a whole must leave no statement slower than it was.
            const allowedMs = Math.max(meanMs(subject.current), meanMs(subject.baseline));
            if (!timings || isFaster(allowedMs + HARMLESS_MS, meanMs(timings))) return subject;
            after.set(subject, timings);
          }
          return undefined;
        },
      );
    } catch (error) {
      if (!isSetback(error)) throw error;
      return refuse(`it could not be measured on every statement: ${error.message}`);
    }
    if (harmed) return refuse(`it made statement ${harmed.number} slower`);
    if (!slow.some(helps)) return false;

    const gains = [...after].map(
      ([one, timings]) =>
        (stakeMs(one) * (meanMs(one.current) - meanMs(timings))) / Math.max(meanMs(one.baseline), 0.001),
    );
    const [gain, loss] = [1, -1].map((sign) => gains.reduce((sum, ms) => sum + Math.max(0, sign * ms), 0));
    if (loss > MOST_LOSS * gain)
      return refuse(`it saves ${duration(gain)} in all and costs other statements ${duration(loss)}`);
    const effects: Effect[] = [];
    for (const [subject, timings] of after) {
      const [was, is] = [meanMs(subject.current), meanMs(timings)];
      if (helps(subject) || isFaster(was, is)) effects.push(effectOf(subject, subject.current, is));
      subject.current = timings;
    }
    this.changes.push(...changes);
    this.add({ ...candidate, changes }, { effects, othersChecked: after.size - effects.length });
    return true;
  }
}

/** Statistics come before settings, since they mend the cause and touch fewer statements. */
export async function chooseFixes(context: Context, script: Script, subjects: readonly Subject[]): Promise<void> {
  const found = new Map<string, { candidate: Candidate; targets: Subject[]; gainMs: number }>();
  for (const subject of subjects) {
    for (const [candidate, { ms }] of subject.helpful) {
      if (candidate.changes.length === 0) continue;
      const key = candidate.changes.map(keyOf).join();
      const entry = found.get(key) ?? { candidate, targets: [], gainMs: 0 };
      entry.targets.push(subject);
      entry.gainMs += stakeMs(subject) * (1 - ms / subject.baseline[0].ms);
      found.set(key, entry);
    }
  }
  const isWide = ({ changes }: Candidate): number => Number(changes.some(({ settings }) => settings));
  const ordered = [...found.values()].sort((a, b) => isWide(a.candidate) - isWide(b.candidate) || b.gainMs - a.gainMs);
  for (const { candidate, targets } of ordered) {
    context.options.progress(`Checking on the whole workload: ${candidate.title}`);
    await script.consider(candidate, targets);
  }
}
