/** Tries a situation's candidates, each only for as long as it could still win. */
import { candidatesFor, FEATURE, REWRITES, SWITCH } from './candidates.js';
import { beats, beatsClearly, floorToBeat, goalOf, TO_WIN } from './compare.js';
import type { Context } from './context.js';
import type { Trial, TrialsRequest } from './protocol.js';
import { clipped } from './protocol.js';
import { allowanceMs } from './schedule.js';
import type { Round } from './state.js';
import { SETTLED } from './state.js';
import type { Steps, Trials } from './trials.js';
import { banDifferingRewrites, crown, distrustedPlans } from './winner.js';

/**
 * Limits grow, as shares of the time to beat, so that a plan that is far faster is found before the slow ones have had
 * their full time. The last is only for a time that is itself a floor.
 */
const LEVELS = [1 / 64, 1 / 16, 1 / 4, 1, 4];
/** A level with a shorter limit would spend most of it on planning. */
const LEAST_LEVEL_MS = 50;
/** A trial that was cut before its plan had run for this share of the limit gets the rest once more. */
const FAIR_SHARE = 0.7;
/** A plan that takes longer than this, and wins clearly, is not run again just to test its skeleton. */
const LONGEST_REPLAY_MS = 1000;
/** These switches can speed a plan up and leave its tree as it is. */
const OUTSIDE_TREE = REWRITES | SWITCH.moreMemory;
/** A setting for the whole database could stand in for these candidates. */
export const LIKE_A_SETTING: readonly number[] = [0, SWITCH.cachedCosts, SWITCH.joinLimits, SWITCH.moreMemory].map(
  (switches) => switches | SWITCH.replan,
);

/** What has won for this statement comes first, and then what has won most in its database. */
function inOrder({ statement, wins }: Context, { features, offered }: TrialsRequest): number[] {
  const own = statement.situations.map(({ winner }) => winner?.switches);
  const weightOf = (switches: number): number => (own.includes(switches) ? 1000 : 0) + (wins[switches] ?? 0);
  return candidatesFor(features, offered & ~statement.banned).sort((a, b) => weightOf(b) - weightOf(a));
}

export class Race {
  readonly #context: Context;
  readonly #request: TrialsRequest;
  readonly #trials: Trials;
  readonly #round: Round;
  /** The winner's trial with these constants. */
  #best?: Trial;
  /** The trials whose plans need no other, with what each has shown. */
  #known: Trial[] = [];
  /** The last trial of each candidate. */
  readonly #results = new Map<number, Trial>();

  constructor(context: Context, request: TrialsRequest, trials: Trials, round: Round, best?: Trial) {
    this.#context = context;
    this.#request = request;
    this.#trials = trials;
    this.#round = round;
    this.#best = best;
    if (best) this.#known.push(best);
  }

  /** The time to beat. An unfinished trial of PostgreSQL's plan leaves the caller's time, which may be a floor too. */
  #target(): { ms: number; isFloor: boolean } {
    const { callerMs, callerEnd } = this.#request;
    const { postgres } = this.#trials;
    if (this.#best) return { ms: this.#best.ms, isFloor: false };
    return postgres.isFloor ? { ms: Math.max(postgres.ms, callerMs), isFloor: callerEnd !== 'finished' } : postgres;
  }

  *run(): Steps {
    const { statement, situation } = this.#context;
    const round = this.#round;
    const candidates = inOrder(this.#context, this.#request);
    const isOpen = (switches: number): boolean => round.tried[switches] !== SETTLED && !(switches & statement.banned);
    // The worker may vanish at any step, and a later search then goes on from there.
    round.left = candidates.filter(isOpen).length;
    for (const level of LEVELS) {
      this.#known = this.#known.filter(({ end }) => end !== 'cut');
      for (const switches of candidates) {
        const target = this.#target();
        const isLast = !!this.#best || level >= (target.isFloor ? LEVELS[LEVELS.length - 1] : 1);
        const goalMs = isLast && !target.isFloor ? goalOf(target.ms) : level * target.ms;
        if (!isOpen(switches) || (!isLast && (goalMs < LEAST_LEVEL_MS || round.tried[switches] >= level))) continue;
        const limitMs = Math.max(goalMs, this.#adviceLimitMs(switches));
        if (limitMs <= 0) round.tried[switches] = SETTLED;
        else if (limitMs <= allowanceMs(statement, situation, round)) {
          const trial = yield* this.#try(switches, limitMs, goalMs);
          round.tried[switches] = trial.end === 'cut' && !isLast ? level : SETTLED;
        }
      }
    }
    round.left = candidates.filter(isOpen).length;
    this.#noteShares();
  }

  /** Beside a winner, a candidate that is like a setting runs on, to show how much of the gain that setting would give. */
  #adviceLimitMs(switches: number): number {
    const bestMs = this.#best?.ms;
    if (bestMs === undefined || !LIKE_A_SETTING.includes(switches)) return 0;
    return Math.min((bestMs + this.#trials.postgres.ms) / 2, 4 * bestMs + LEAST_LEVEL_MS);
  }

  #skipPlans(switches: number): number[] {
    const { features, postgresPlan } = this.#request;
    const alike = this.#known.filter((trial) => !((trial.switches ^ switches) & OUTSIDE_TREE));
    const mayBeatSameTree = switches & OUTSIDE_TREE || features & (FEATURE.generic | FEATURE.jit);
    const plans = [...(mayBeatSameTree ? [] : [postgresPlan]), ...distrustedPlans(this.#context.situation)];
    return [...new Set([...plans, ...alike.flatMap(({ plan }) => plan ?? [])])];
  }

  *#try(switches: number, limitMs: number, goalMs: number): Steps<Trial> {
    const { totals } = this.#context;
    const skipPlans = this.#skipPlans(switches);
    let trial = yield* this.#trials.run(switches, limitMs, { skipPlans });
    const planMs = trial.planMs ?? 0;
    // Getting the counts takes time that a verdict does not, since it makes the plan again from its skeleton.
    if (trial.end === 'cut' && trial.ms - planMs < FAIR_SHARE * limitMs && planMs < this.#trials.postgres.ms * 10) {
      trial = yield* this.#trials.run(switches, limitMs + planMs, { skipPlans });
    }
    this.#results.set(switches, trial);
    if (trial.end === 'same') return trial;
    this.#known.push(trial);
    banDifferingRewrites(this.#context, this.#trials);
    const leastMs = trial.ms - (trial.skeleton ? (trial.planMs ?? 0) : 0);
    const hasWon = trial.end === 'finished' && leastMs <= goalMs && (yield* this.#confirm(trial));
    totals.trials[hasWon ? 'won' : trial.end === 'failed' ? 'inconclusive' : 'lost']++;
    const { losers } = this.#round;
    if (!hasWon && !losers.includes(switches)) losers.push(switches);
    return trial;
  }

  /** Runs the plan as a verdict would, and PostgreSQL's until it has lost. A close win takes a second run of both. */
  *#confirm(first: Trial): Steps<boolean> {
    const { switches, skeleton } = first;
    const [trials, context] = [this.#trials, this.#context];
    if (switches & context.statement.banned) return false;
    const needsFloor = trials.postgres.isFloor && !beatsClearly(first, trials.postgres);
    if (needsFloor) yield* trials.run(0, floorToBeat(first));
    let trial = first;
    const isClear = beatsClearly(first, trials.postgres);
    if (!isClear && !trials.postgres.isFloor) {
      if (!skeleton && !beats(first, trials.postgres)) return false;
      yield* trials.run(0, floorToBeat(first));
    }
    if (!isClear || (skeleton && first.ms <= LONGEST_REPLAY_MS)) {
      const replay = switches === SWITCH.replan ? {} : { skeleton };
      trial = yield* trials.run(switches, isClear ? floorToBeat(first) : trials.postgres.ms, replay);
    }
    banDifferingRewrites(context, trials);
    if (!context.situation.winner) this.#best = undefined;
    if (switches & context.statement.banned || !beats(trial, trials.postgres)) return false;
    if (this.#best && trial.ms > goalOf(this.#best.ms, TO_WIN)) return false;
    this.#best = trial;
    this.#known.push(trial);
    const gainMs = trials.postgres.ms - trial.ms;
    const comparisons = [{ values: this.#request.values, hasWon: true, gainMs, atMs: context.situation.callerMs }];
    const { plan = 0, ms } = trial;
    const outline = clipped(trial.outline ?? first.outline);
    crown(context, { switches, plan, skeleton, outline, ms, comparisons, shares: {} });
    return true;
  }

  #noteShares(): void {
    const { winner } = this.#context.situation;
    const [best, postgresMs] = [this.#best, this.#trials.postgres.ms];
    if (!winner || !best) return;
    for (const switches of LIKE_A_SETTING) {
      const result = this.#results.get(switches);
      const isSame = result?.end === 'same';
      const trial = isSame ? this.#known.findLast(({ plan }) => plan === result.plan) : result;
      if (switches === winner.switches || (isSame && result.plan === winner.plan)) winner.shares[switches] = 1;
      else if (trial?.end === 'finished') {
        winner.shares[switches] = Math.max(0, Math.min(1, (postgresMs - trial.ms) / (postgresMs - best.ms)));
      }
    }
  }
}
