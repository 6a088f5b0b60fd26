/** The models that the study compares, with the paper's settings where the product's defaults depart from them. */
import type { Settings } from '../../models/estimator.js';
import type { KindChoice } from '../accuracy/evaluate.js';

const arm = (kind: string, settings: Settings = {}, variant = ''): KindChoice => ({
  name: kind + variant,
  kind,
  settings,
});

const MEASURES = ['neurocdf-monotone', 'ptshist', 'quadhist', 'quicksel', 'leo'].map((kind) => arm(kind));

export function armsOf(subject: 'gaussian' | 'one table' | 'joins'): KindChoice[] {
  if (subject === 'gaussian') return [arm('neurocdf-monotone')];
  if (subject === 'one table') return [arm('sampling'), ...MEASURES];
  return [arm('sampling'), arm('synopsis')];
}
