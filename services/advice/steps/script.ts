/** The third step: builds the script. Each fix is measured on top of those before it, on every statement that it touches. */
import type { Fix } from '../advice.js';
import { duration } from '../causes/wording.js';
import type { Context } from '../context.js';
import type { Candidate, Change } from '../fixes/candidate.js';
import { keyOf, scriptOf, touches, withChanges } from '../fixes/candidate.js';
import type { Conditions, Timing } from '../plans/stopwatch.js';
import type { Trial } from '../server/sandbox.js';
import { isSetback } from '../server/sandbox.js';
import type { Subject } from './subject.js';
import { effectOf, isFaster, MENDED, meanMs, stakeMs } from './subject.js';

/** A call under a fix is stopped at this many times its time without, plus the slack. That is harm enough to refuse it. */
const WORST_SLOWDOWN = 10;
const SLACK_MS = 100;
/** A statement that loses less than this on a call is not counted as harmed. */
const HARMLESS_MS = 2;
/** No setting suits each of hundreds of statements. One may be harmed for every so many that are helped, and is named. */
const HELPED_FOR_EACH_HARMED = 4;
/** The losses of other statements may eat this share of a fix's gain. */
const MOST_LOSS = 0.25;

/** The script as a whole must leave no statement slower than it was, though a fix may give up some of an earlier gain. */
function isHarmed({ current, baseline }: Subject, timings: readonly Timing[]): boolean {
  return isFaster(Math.max(meanMs(current), meanMs(baseline)) + HARMLESS_MS, meanMs(timings));
}

/** It is the same for all of a statement's calls, since one may lose if the others gain more. */
function limitFor({ current }: Subject): number {
  return WORST_SLOWDOWN * Math.max(...current.map(({ ms }) => ms)) + SLACK_MS;
}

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
    const limitMs = limitFor(subject);
    for (const [i, call] of subject.statement.calls.entries()) {
      const varied = vary?.(call) ?? call;
      const now = subject.current[i];
      let timing = await this.context.stopwatch.time(trial, varied, conditions, { limitMs }, call);
      if (Math.abs(timing.ms - now.ms) > HARMLESS_MS)
        timing = await this.context.stopwatch.time(trial, varied, conditions, { limitMs, confirm: true }, call);
      if (timing.timedOut && !now.timedOut) return undefined;
      timings.push(timing);
    }
    return timings;
  }

  private helps({ current }: Subject, timings: readonly Timing[] = current): boolean {
    const gains = current.some(({ ms }, i) => ms >= this.context.options.slowMs && isFaster(timings[i].ms, ms));
    return gains && meanMs(timings) < 0.9 * meanMs(current);
  }

  /** The times with the changes. It stops if no target gains, or at a statement that is far slower, which it returns. */
  private measure(
    changes: readonly Change[],
    targets: readonly Subject[],
    others: readonly Subject[],
    after: Map<Subject, Timing[]>,
  ): Promise<Subject | undefined> {
    const all = [...targets, ...others];
    return withChanges(this.context, [...this.changesFor(all), ...changes], async (trial, conditions) => {
      for (const subject of all) {
        if (subject === others[0] && !targets.some((one) => this.helps(one, after.get(one)))) break;
        const timings = await this.timeCalls(trial, conditions, subject);
        if (!timings) return subject;
        after.set(subject, timings);
      }
      return undefined;
    });
  }

  /** Runs the calls once more. A time is the least of its runs, so one from a busy moment is corrected in place. */
  private timeAgain(changes: readonly Change[], subjects: readonly Subject[]): Promise<void> {
    return withChanges(this.context, [...this.changesFor(subjects), ...changes], async (trial, conditions) => {
      for (const subject of subjects) {
        const options = { again: true, limitMs: limitFor(subject) };
        for (const call of subject.statement.calls) await this.context.stopwatch.time(trial, call, conditions, options);
      }
    });
  }

  /** Adds the candidate if it helps one of `wanting` and its harm to others is slight. Returns whether it did. */
  async consider(candidate: Candidate, wanting: readonly Subject[]): Promise<boolean> {
    const chosen = this.changes.map(keyOf);
    const changes = candidate.changes.filter((change) => !chosen.includes(keyOf(change)));
    const targets = wanting.filter(({ current }) => current.some(({ ms }) => ms >= this.context.options.slowMs));
    if (changes.length === 0 || targets.length === 0) return false;
    const others = this.subjects.filter(
      (one) => !targets.includes(one) && changes.some((change) => touches(change, one.statement)),
    );
    const after = new Map<Subject, Timing[]>();
    const where = (test: (subject: Subject, timings: Timing[]) => boolean): Subject[] =>
      [...after].filter((entry) => test(...entry)).map(([subject]) => subject);
    const findHelped = (): Subject[] => where((subject, timings) => this.helps(subject, timings));
    const refuse = (why: string): false => {
      const told = targets.filter((one) => one.helpful.has(candidate) || this.helps(one, after.get(one)));
      for (const { notes } of told) notes.add(`Not offered: ${candidate.title}, because ${why}.`);
      return false;
    };
    try {
      const ruined = await this.measure(changes, targets, others, after);
      if (ruined) return refuse(`it made statement ${ruined.number} slower`);
      // The times before are older than those after, and the server's load may have changed since.
      const narrowGains = findHelped().filter((one) => meanMs(after.get(one) ?? []) * MENDED > meanMs(one.current));
      if (narrowGains.length > 0) await this.timeAgain([], narrowGains);
      if (findHelped().length > 0 && where(isHarmed).length > 0) await this.timeAgain(changes, where(isHarmed));
    } catch (error) {
      if (!isSetback(error)) throw error;
      return refuse(`it could not be measured on every statement: ${error.message}`);
    }
    const [helped, harmed] = [findHelped(), where(isHarmed)];
    if (!targets.some((one) => helped.includes(one))) return false;
    if (harmed.length * HELPED_FOR_EACH_HARMED > helped.length)
      return refuse(`it made statement ${harmed[0].number} slower`);
    const gains = [...after].map(
      ([one, timings]) =>
        (stakeMs(one) * (meanMs(one.current) - meanMs(timings))) / Math.max(meanMs(one.baseline), 0.001),
    );
    const [gain, loss] = [1, -1].map((sign) => gains.reduce((sum, ms) => sum + Math.max(0, sign * ms), 0));
    if (loss > MOST_LOSS * gain)
      return refuse(`it saves ${duration(gain)} in all and costs other statements ${duration(loss)}`);

    const changed = where((one, timings) => helped.includes(one) || isFaster(meanMs(one.current), meanMs(timings)));
    const effects = changed.map((one) => effectOf(one, one.current, meanMs(after.get(one) ?? [])));
    for (const [subject, timings] of after) subject.current = timings;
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
