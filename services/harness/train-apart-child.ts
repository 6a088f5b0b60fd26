import { RowcastError } from '../support/errors.js';
import type { TrainOptions } from '../trainer/train.js';
import { train } from '../trainer/train.js';
import type { TrainingMessage } from './train-apart.js';

function finish(message: TrainingMessage): void {
  process.send?.(message, () => process.exit());
}

process.on('disconnect', () => process.exit(1));
process.once('message', async (options: TrainOptions) => {
  try {
    finish({ result: await train({ ...options, progress: (progress) => process.send?.({ progress }) }) });
  } catch (error) {
    if (!(error instanceof RowcastError)) throw error;
    finish({ error: error.message });
  }
});
