/** The entry point of a process that talks to the database for the daemon, which never does so itself. */
import { existsSync } from 'node:fs';
import { messageOf } from '../../support/errors.js';
import { compareWithFile } from '../../trainer/changes.js';
import type { ChildMessage, Job, Jobs, RefreshTarget } from './refresh-process.js';

const send = (message: ChildMessage): void => void process.send?.(message);

async function check({ db, file }: RefreshTarget): Promise<Jobs['check']> {
  const started = performance.now();
  const { stale, isSameStructure } = await compareWithFile(db, file);
  const seconds = (performance.now() - started) / 1000;
  return { isEmpty: isSameStructure && !existsSync(file), isStructural: !isSameStructure, stale, seconds };
}

async function refresh(target: RefreshTarget): Promise<Jobs['refresh']> {
  const { refreshModel } = await import('../../trainer/refresh.js');
  const result = await refreshModel({ ...target, progress: (progress) => send({ progress }) });
  const { user, system } = process.cpuUsage();
  return { ...result, cpuSeconds: (user + system) / 1e6 };
}

// Ctrl-C and a terminal's hang-up reach the whole process group. The daemon decides when this process ends.
for (const signal of ['SIGINT', 'SIGHUP']) process.on(signal, () => {});
process.on('disconnect', () => process.exit());
process.on('message', ({ name, target }: Job) =>
  (name === 'check' ? check(target) : refresh(target)).then(
    (result) => send({ result }),
    (error) => send({ error: messageOf(error) }),
  ),
);
