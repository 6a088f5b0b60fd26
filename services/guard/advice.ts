/** Settings for a whole database that would give much of the gain without Rowcast, as far as the trials measured. */
import { FEATURE, SWITCH } from './candidates.js';
import { figuresOf } from './figures.js';
import type { Situation, Statement } from './state.js';
import type { Advice } from './status.js';

/** A smaller share of the gain is not worth changing a setting. */
const LEAST_SHARE = 0.2;

interface Setting {
  readonly setting: string;
  /** The candidate that has this setting. */
  readonly switches: number;
  readonly applies?: (features: number) => boolean;
}

const SETTINGS: readonly Setting[] = [
  { setting: 'jit = off', switches: 0, applies: (features) => !(features & FEATURE.generic) },
  {
    setting: 'plan_cache_mode = force_custom_plan',
    switches: 0,
    applies: (features) => !!(features & FEATURE.generic),
  },
  { setting: 'random_page_cost = 1.1', switches: SWITCH.cachedCosts },
  { setting: 'a higher join_collapse_limit and from_collapse_limit', switches: SWITCH.joinLimits },
  { setting: 'work_mem at rowcast.max_work_mem', switches: SWITCH.moreMemory },
];

/** Every candidate is planned anew and without JIT, so what that alone gave is not the setting's doing. */
function shareIn({ winner, features }: Situation, { switches, applies }: Setting): number {
  const share = winner?.shares[switches | SWITCH.replan] ?? 0;
  if (applies) return applies(features) ? share : 0;
  return Math.max(0, share - (winner?.shares[SWITCH.replan] ?? 0));
}

/** `savedMs` is the database's, so a gain whose statement is forgotten counts as one that no setting gives. */
export function adviceFor(statements: readonly Statement[], savedMs: number, since?: number): Advice[] {
  const gains = statements.flatMap(({ history, situations }) => {
    const [inWindow, ever] = [figuresOf([history], since).savedMs, history.all.savedMs ?? 0];
    return ever > 0 ? situations.map((situation) => ({ situation, ms: (situation.savedMs * inWindow) / ever })) : [];
  });
  const advice = SETTINGS.map((one): Advice => {
    const ms = gains.reduce((sum, { situation, ms }) => sum + ms * shareIn(situation, one), 0);
    const share = savedMs > 0 ? Math.min(1, ms / savedMs) : 0;
    const hasLost = ({ winner, round, features }: Situation): boolean =>
      !winner && !!round?.losers.includes(one.switches | SWITCH.replan) && (one.applies?.(features) ?? true);
    const others = statements.filter(({ situations }) => situations.some(hasLost)).length;
    const caveat =
      others > 0
        ? ` It gave ${others} other statement${others === 1 ? '' : 's'} a plan that did not win, and may be slower.`
        : '';
    const text = `${one.setting} would give ${Math.floor(100 * share + 0.01)}% of this gain.${caveat}`;
    return { setting: one.setting, share, text };
  });
  return advice.filter(({ share }) => share >= LEAST_SHARE).sort((a, b) => b.share - a.share);
}
