import { UsageError } from '../support/errors.js';
import type { Kind } from './estimator.js';

const KINDS = {
  synopsis: () => import('./kinds/synopsis.js'),
  'seconcdf-mscn': () => import('./kinds/seconcdf-mscn.js'),
  'seconcdf-lwnn': () => import('./kinds/seconcdf-lwnn.js'),
  'neurocdf-mscn': () => import('./kinds/neurocdf-mscn.js'),
  'neurocdf-lwnn': () => import('./kinds/neurocdf-lwnn.js'),
  'neurocdf-monotone': () => import('./kinds/neurocdf-monotone.js'),
  mscn: () => import('./kinds/mscn.js'),
  lwnn: () => import('./kinds/lwnn.js'),
  'robust-mscn': () => import('./kinds/robust-mscn.js'),
  sampling: () => import('./kinds/sampling.js'),
  ptshist: () => import('./kinds/ptshist.js'),
  quadhist: () => import('./kinds/quadhist.js'),
  quicksel: () => import('./kinds/quicksel.js'),
  leo: () => import('./kinds/leo.js'),
} satisfies Record<string, () => Promise<{ kind: Kind }>>;

export type KindName = keyof typeof KINDS;

export const KIND_NAMES = Object.keys(KINDS) as KindName[];
export const DEFAULT_KIND: KindName = 'synopsis';

/** The kinds that count joins and learn from queries. Under `serve --db` they learn from the live workload. */
export const LIVE_KINDS: readonly string[] = [
  'seconcdf-mscn',
  'neurocdf-mscn',
  'mscn',
  'robust-mscn',
] satisfies KindName[];

export function isKindName(name: string): name is KindName {
  return Object.hasOwn(KINDS, name);
}

export async function importKind(name: string): Promise<Kind> {
  if (!isKindName(name)) throw new UsageError(`There is no kind "${name}". Choose from: ${KIND_NAMES.join(', ')}.`);
  return (await KINDS[name]()).kind;
}

/** Refuses a kind that the daemon should not train for a whole database. */
export async function checkServingKind(name: string): Promise<void> {
  if (!(await importKind(name)).singleTable) return;
  throw new UsageError(
    `The kind ${name} cannot serve a database: it is a single-table model, and counts no join. ` +
      `Choose from: ${[DEFAULT_KIND, ...LIVE_KINDS].join(', ')}. To try it anyway, make a --model with rowcast train.`,
  );
}
