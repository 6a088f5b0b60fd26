import { formatFigure } from '../../support/figures.js';
import type { Cause, CauseKind } from '../advice.js';
import type { Step } from '../plans/nodes.js';
import { labelOf } from '../plans/nodes.js';

/** Such as "1 row" or "1,000 rows", or the number alone. */
export function count(number: number, noun?: string): string {
  const whole = Math.round(number);
  return `${whole.toLocaleString('en')}${noun ? ` ${noun}${whole === 1 ? '' : 's'}` : ''}`;
}

export function listOf(items: readonly string[]): string {
  return new Intl.ListFormat('en-GB').format(new Set(items));
}

export function duration(ms: number): string {
  return ms >= 1000 ? `${formatFigure(ms / 1000)} s` : `${ms < 1 ? ms.toFixed(2) : formatFigure(ms)} ms`;
}

/** A sentence that ends by pointing at a node. */
export function at(step: Step, kind: CauseKind, text: string): Cause {
  return { kind, node: step.number, text: `${text} (node ${step.number}, ${labelOf(step)}).` };
}
