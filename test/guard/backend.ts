/** A simulated backend: it obeys directives as the extension does, with made-up times for each plan. */
import { CANDIDATES, FEATURE } from '../../services/guard/candidates.js';
import { Guard } from '../../services/guard/guard.js';
import type { Directive, Repeatability, Run, Trial } from '../../services/guard/protocol.js';
import type { Choice } from '../../services/guard/status.js';
import { Random } from '../../services/support/random.js';

export const DATABASE = { name: 'shop', system: '1', oid: 5 };

export interface World {
  /** Milliseconds for each choice that has a plan of its own, by the statement's constant. */
  times: (value: number) => Partial<Record<Choice, number>> & { postgres: number };
  repeatable?: Repeatability;
  /** The most by which other work stretches a run's wall time. */
  load?: number;
  timeoutMs?: number;
  indexes?: number;
  situation?: (value: number) => number;
}

const choiceOf = (switches: number): Choice =>
  CANDIDATES.findLast((candidate) => candidate.switches === switches)?.choice ?? 'postgres';

export class Backend {
  clock = 0;
  requests = 0;
  readonly guard: Guard;
  private readonly random: Random;
  private readonly leases = new Map<number, Directive & { left: number }>();
  private waiting: Run[] = [];
  private epoch = -1;

  constructor(
    public world: World,
    { seed = 1, guard = undefined as Guard | undefined } = {},
  ) {
    this.random = new Random(seed, 'backend');
    this.guard = guard ?? new Guard(() => this.clock);
  }

  get status() {
    this.post();
    return this.guard.statements()[0];
  }

  private post(situation?: number) {
    const ask = situation === undefined ? undefined : { userid: 10, queryid: '7', situation };
    const reply = this.guard.exchange({ database: DATABASE, runs: this.waiting.splice(0), ask });
    this.requests++;
    if (reply.epoch !== this.epoch) this.leases.clear();
    this.epoch = reply.epoch;
    return reply as Directive;
  }

  private attempt(switches: number, value: number, limitMs: number) {
    const times = this.world.times(value);
    const own = times[choiceOf(switches)];
    const cpu = (own ?? times.postgres) * (0.97 + 0.06 * this.random.next());
    const ms = cpu * (1 + ((this.world.load ?? 1) - 1) * this.random.next());
    const share = Math.min(1, limitMs / ms);
    const usage = { ms: ms * share, cpu: cpu * share, workerCpu: 0, processes: 1, blocks: 100, reads: 0, sleeps: 0 };
    return { ...usage, switches, plan: own === undefined ? 0 : switches, isCut: share < 1 };
  }

  private trials(pairs: readonly number[], ran: Trial, value: number, { skipPlans = [] }: Directive) {
    const trials: Trial[] = [];
    let [best, spent] = [ran.ms, 0];
    for (let i = 0; i < pairs.length && spent <= 0.6 * ran.ms; i += 2) {
      const trial = this.attempt(pairs[i], value, pairs[i + 1] * best + (pairs[i + 1] > 1 ? 0.5 : 0));
      const isSame = pairs[i] !== 0 && (trial.plan === 0 || trial.plan === ran.plan);
      if (isSame || skipPlans.includes(trial.plan))
        trials.push({ ...trial, ms: 0.1, cpu: 0.1, end: isSame ? 'same' : 'known' });
      else trials.push({ ...trial, end: trial.isCut ? 'cut' : 'finished' });
      spent += trials[i / 2].ms;
      if (trials[i / 2].end === 'finished') best = Math.min(best, trial.ms);
    }
    return trials;
  }

  /** Returns the choice that ran, its own time, and the time with trials. */
  run(value = 1) {
    const { repeatable = 'twice', timeoutMs = Number.POSITIVE_INFINITY, indexes = 1 } = this.world;
    const situation = this.world.situation?.(value) ?? 1;
    let lease = this.leases.get(situation);
    if (!lease || lease.left < 1) {
      const directive = this.post(situation);
      lease = { ...directive, left: directive.lease ?? 0 };
      this.leases.set(situation, lease);
    }
    lease.left--;

    const isNew = lease.values?.includes(value) === false;
    const deadlineMs = (isNew && lease.deadlineMs) || timeoutMs;
    let ran = this.attempt(isNew && !lease.deadlineMs ? 0 : (lease.use ?? 0), value, deadlineMs);
    let trials: Trial[] = [];
    if (ran.switches !== 0 && (ran.plan === 0 || lease.plans?.includes(ran.plan) === false)) {
      if (!lease.plans && lease.describe) trials = [{ ...ran, ms: 0.1, end: 'same' }];
      ran = this.attempt(0, value, timeoutMs);
    } else if (ran.isCut && deadlineMs < timeoutMs) {
      trials = [{ ...ran, end: 'cut' }];
      ran = this.attempt(0, value, timeoutMs);
    }
    const isSlow = ran.switches !== 0 || ran.ms >= (lease.minMs ?? 0);
    const isObserved = !!lease.observe && isSlow && (ran.switches !== 0 || !lease.use);
    const due =
      ran.switches !== 0 ? lease.tryAfterChosen : lease.skipValues?.includes(value) ? [] : lease.tryAfterPostgres;
    if (due && isSlow && !isObserved && !ran.isCut && repeatable === 'twice') {
      if (!trials.some(({ ms }) => ms > 0.6 * ran.ms)) {
        trials.push(...this.trials(due, { ...ran, end: 'finished' }, value, lease));
      }
    }
    this.waiting.push({
      ...ran,
      ...{ userid: 10, queryid: '7', situation, values: value, indexes, repeatable, planMs: 0.1, sendMs: 0 },
      features: FEATURE.nestloop | FEATURE.indexscan | FEATURE.hashjoin | FEATURE.seqscan,
      end: ran.isCut ? 'cancelled' : 'finished',
      trials: trials.length > 0 ? trials : undefined,
      observed: isObserved && !ran.isCut ? [[1, 2, 100, 0]] : undefined,
      text: 'SELECT 1',
    });
    if (trials.length > 0 || isObserved || ran.isCut || ran.ms >= (lease.alarmMs ?? Number.POSITIVE_INFINITY)) {
      this.leases.delete(situation);
    }
    const totalMs = trials.reduce((sum, { ms }) => sum + ms, ran.ms);
    this.clock += totalMs;
    return { choice: choiceOf(ran.switches), ms: ran.ms, totalMs, value, isCut: ran.isCut };
  }

  runs(count: number, value: (i: number) => number = () => 1) {
    return Array.from({ length: count }, (_, i) => this.run(value(i)));
  }
}

export const total = (runs: readonly { totalMs: number }[]) => runs.reduce((sum, { totalMs }) => sum + totalMs, 0);
