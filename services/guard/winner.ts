/** How a plan becomes the verdict, and how it is given up. */
import { choiceOf, SWITCH } from './candidates.js';
import type { Context } from './context.js';
import { holdSearches } from './schedule.js';
import type { Setback, Situation, Winner } from './state.js';
import { pushBounded } from './state.js';
import type { Trials } from './trials.js';

/** The wait after this many is a thousand searches long, and grows no further. */
const MOST_SETBACKS = 6;
/** At each win, the weight of the database's earlier wins is multiplied by this. */
const WIN_DECAY = 0.98;
const LEAST_WEIGHT = 0.01;

export function crown({ situation, wins, publish }: Context, winner: Winner): void {
  // The point of planning again is a plan for each set of parameters, which a skeleton would undo.
  situation.winner = winner.switches === SWITCH.replan ? { ...winner, skeleton: undefined } : winner;
  situation.chosenCallMs = undefined;
  situation.schedule.gap = 1;
  for (const switches of Object.keys(wins).map(Number)) {
    wins[switches] *= WIN_DECAY;
    if (wins[switches] < LEAST_WEIGHT) delete wins[switches];
  }
  wins[winner.switches] = (wins[winner.switches] ?? 0) + 1;
  publish();
}

/** Goes back to PostgreSQL's plan. The plans that only lost to the winner get another trial. */
export function revert({ situation, totals, publish }: Context, why: Setback): void {
  const { winner, round } = situation;
  if (!winner) return;
  pushBounded(situation.setbacks, { switches: winner.switches, plan: winner.plan, why }, MOST_SETBACKS);
  situation.winner = undefined;
  situation.chosenCallMs = undefined;
  if (round) situation.round = { ...round, tried: {}, losers: [] };
  holdSearches(situation);
  totals.reversions++;
  publish();
}

/** Plans that failed a caller, or were late more than once. One late call may only have met a busy server. */
export function distrustedPlans({ setbacks }: Situation): number[] {
  const lateOnes = setbacks.filter(({ why }) => why === 'late').map(({ plan }) => plan);
  const failed = setbacks.filter(({ why }) => why === 'failed' || why === 'unplannable').map(({ plan }) => plan);
  return [...new Set([...failed, ...lateOnes.filter((plan, i) => lateOnes.indexOf(plan) < i)])];
}

/** Bans, in all of the statement's situations, each rewrite whose rows were not the original's. */
export function banDifferingRewrites(context: Context, trials: Trials): void {
  const { statement, totals, notify, publish } = context;
  for (const { switches, ...rows } of trials.differingRewrites()) {
    // A set of rewrites is explained by one of them that is banned already.
    if (switches & statement.banned) continue;
    statement.banned |= switches;
    totals.bannedRewrites++;
    const { database, queryid, text } = statement;
    notify({ type: 'ban', database: database.name, queryid, query: text, rewrite: choiceOf(switches, 0), ...rows });
    for (const situation of statement.situations) {
      if ((situation.winner?.switches ?? 0) & switches) {
        revert({ ...context, situation, publish: () => publish(situation) }, 'differs');
      } else if (situation.version > 0) publish(situation);
    }
  }
}
