/** The models that the study compares, with the paper's settings where the product's defaults depart from them. */
import type { Settings } from '../../models/estimator.js';
import type { KindChoice } from '../accuracy/evaluate.js';

const arm = (kind: string, settings: Settings = {}, variant = ''): KindChoice => ({
  name: kind + variant,
  kind,
  settings,
});

export const WITHOUT_CDF_LOSS = ' without CDF loss';
export const WITHOUT_CONSISTENCY = ' without consistency';

export function armsOf(_subject: 'gaussian' | 'one table' | 'joins'): KindChoice[] {
  return [arm('leo')];
}
