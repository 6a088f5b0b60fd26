/** Times calls. A plan is timed once for each call, however many fixes lead to it, which spares the server most runs. */
import type { PlanNode } from '../../query/plan.js';
import type { Settings, Trial } from '../server/sandbox.js';
import { TimedOut } from '../server/sandbox.js';
import type { Call } from '../statements/statement.js';
import { explain } from './explain.js';
import { isJoin, nodesOf, spills } from './nodes.js';

export interface Timing {
  /** The least of `runs` times: noise only ever adds. If `timedOut`, the longest time after which a run was stopped. */
  ms: number;
  timedOut: boolean;
  runs: number;
  /** With actual rows, unless `timedOut`. */
  plan: PlanNode;
  readonly usesJit: boolean;
}

/** What is in force in a trial that can change a call's time and leave its plan as it was. */
export interface Conditions {
  readonly settings: Settings;
  /** Names every change in force. */
  readonly key: string;
}

export interface TimingOptions {
  /** A run is stopped after this long. */
  readonly limitMs?: number;
  /** Repeats the run, unless it is so long that noise does not matter. */
  readonly confirm?: boolean;
  /** Runs once more, whatever is known. */
  readonly again?: boolean;
}

export const NO_CHANGES: Conditions = { settings: {}, key: '' };

/** With fewer, the default collapse limits do not bind. */
const MANY_JOINS = 8;

/** A busy server can hold any statement up for this long, so a shorter timeout is believed only when it recurs. */
const STALL_MS = 200;

function runsFor(ms: number): number {
  return ms > 5000 ? 1 : ms > 300 ? 2 : ms > 30 ? 3 : 5;
}

export class Stopwatch {
  private readonly timings = new WeakMap<Call, Map<string, Timing>>();
  private readonly spilling = new WeakSet<Call>();

  constructor(private readonly timeoutMs: number) {}

  /** The same object comes back for the same plan. Variants of a call that name it as `origin` share its timings. */
  async time(
    trial: Trial,
    call: Call,
    conditions: Conditions,
    options: TimingOptions = {},
    origin = call,
  ): Promise<Timing> {
    const { fingerprint, plan, usesJit } = await explain(trial, call, 'plan');
    const known = this.timings.get(origin) ?? new Map<string, Timing>();
    this.timings.set(origin, known);
    const memory = this.spilling.has(origin) ? (call.settings?.work_mem ?? conditions.settings.work_mem) : undefined;
    // A wider search takes longer, even if it ends with the same plan.
    const search =
      nodesOf(plan).filter(isJoin).length >= MANY_JOINS ? conditions.settings.join_collapse_limit : undefined;
    const key = JSON.stringify([
      fingerprint,
      memory,
      search,
      call.hidesWork && [conditions.key, call.settings, call.sql],
    ]);
    const timing = known.get(key) ?? { ms: 0, timedOut: true, runs: 0, plan, usesJit };
    const limitMs = Math.ceil(Math.min(options.limitMs ?? this.timeoutMs, this.timeoutMs));

    let stalls = limitMs < STALL_MS ? 2 : 0;
    let owed = options.again && !timing.timedOut && runsFor(timing.ms) > 1;
    const isWanted = (): boolean =>
      timing.timedOut
        ? timing.ms < limitMs
        : !!options.confirm && timing.ms < limitMs && timing.runs < runsFor(timing.ms);
    for (; owed || isWanted(); owed = false) {
      try {
        const run = await explain(trial, call, 'time', limitMs);
        if (timing.timedOut || run.ms < timing.ms)
          Object.assign(timing, { ms: run.ms, plan: run.plan, timedOut: false });
        if (nodesOf(run.plan).some(spills)) this.spilling.add(origin);
      } catch (error) {
        if (!(error instanceof TimedOut)) throw error;
        if (timing.timedOut && stalls-- <= 0) timing.ms = limitMs;
      }
      timing.runs++;
    }
    known.set(key, timing);
    return timing;
  }
}
