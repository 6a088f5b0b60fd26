import { pino } from 'pino';
import { readSettings } from './config.js';
import { startDaemon } from './daemon.js';

/** Runs the daemon as a process: settings from flags and the environment, JSON logs on stderr, signals. */
export async function serve(flags: Parameters<typeof readSettings>[0]): Promise<void> {
  const settings = await readSettings(flags, process.env);
  const formatters = { level: (level: string) => ({ level }) };
  const log = pino({ level: settings.logLevel, timestamp: pino.stdTimeFunctions.isoTime, formatters }, process.stderr);
  // The daemon outlives whatever reads its log.
  process.stderr.on('error', () => {});
  const starting = startDaemon(settings, log);
  process.on('SIGHUP', () =>
    starting.then(
      (daemon) => daemon.reload(),
      () => {},
    ),
  );
  const signalled = new Promise<string>((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, resolve);
  });
  const daemon = await starting;
  log.info({ signal: await signalled }, 'stopping');
  await daemon.stop();
}
