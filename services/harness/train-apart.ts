/** Trains in a process of its own, so that Ctrl-C is heard at once and training's heap is gone before any timing. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { extname } from 'node:path';
import { RowcastError } from '../support/errors.js';
import { releasing } from '../support/on-exit.js';
import type { TrainOptions, TrainResult } from '../trainer/train.js';

export type TrainingMessage = { progress: string } | { result: TrainResult } | { error: string };

export function trainApart({ progress, ...options }: TrainOptions): Promise<TrainResult> {
  const ending = extname(import.meta.url);
  const execArgv = ending === '.ts' ? ['--import', 'tsx'] : process.execArgv;
  const child = fork(new URL(`./train-apart-child${ending}`, import.meta.url), { execArgv });
  let [result, error]: [TrainResult?, string?] = [];
  child.on('message', (message: TrainingMessage) => {
    if ('progress' in message) progress?.(message.progress);
    else if ('result' in message) result = message.result;
    else error = message.error;
  });
  child.send(options);
  return releasing(
    () => child.kill('SIGKILL'),
    async () => {
      const [code, signal] = await once(child, 'close');
      if (result) return result;
      throw new RowcastError(`Training ${options.kind} failed: ${error ?? `it ended with ${signal ?? code}.`}`);
    },
  );
}
