import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Runs `release` after `work`, and also if the process exits or is told to end meanwhile. */
export async function releasing<T>(release: () => void, work: () => Promise<T>): Promise<T> {
  const exit = (signal: NodeJS.Signals): void => process.exit(128 + constants.signals[signal]);
  // The last to be acquired is the first to be released.
  process.prependListener('exit', release);
  for (const signal of SIGNALS) process.on(signal, exit);
  try {
    return await work();
  } finally {
    release();
    process.off('exit', release);
    for (const signal of SIGNALS) process.off(signal, exit);
  }
}
