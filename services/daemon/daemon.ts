/** The daemon's life: load, listen, warm up, follow the model files, stop. */
import type { Logger } from 'pino';
import { messageOf } from '../support/errors.js';
import type { Threads } from './answering/dispatcher.js';
import { ThreadPool } from './answering/thread-pool.js';
import { answerFirstRequests } from './answering/warm-up.js';
import { warmUpGuard } from './guard/requests.js';
import { formatAddress, parseAddress } from './http/address.js';
import { appFor } from './http/app.js';
import { forward } from './http/forward.js';
import { closedFolderAbove, drain, listen } from './http/listen.js';
import { warmThroughSocket } from './http/warm-socket.js';
import { Service } from './service.js';
import type { Settings } from './settings.js';
import type { Loaded } from './upkeep/model-files.js';
import { ModelFiles } from './upkeep/model-files.js';
import { Refresher } from './upkeep/refresher.js';

const POLL_MS = 1000;

export interface Daemon {
  /** In the form that rowcast.daemon takes. */
  readonly address: string;
  /** Reads every model file again, and looks at every database for changes. */
  reload(): Promise<void>;
  stop(): Promise<void>;
}

function startThreads(loaded: readonly Loaded[], { workers, maxTables }: Settings, log: Logger): Threads {
  const data = { files: loaded.map(({ file }) => file), maxTables };
  const onFault = (error: unknown): void => log.error({ reason: messageOf(error) }, 'a worker thread failed');
  return { large: new ThreadPool(1, data, onFault), everyday: new ThreadPool(workers - 1, data, onFault) };
}

export async function startDaemon(settings: Settings, log: Logger): Promise<Daemon> {
  const service = new Service({ ...settings, stateFile: settings.stateFile || `${settings.model[0]}.guard` }, log);
  const files = new ModelFiles(settings, log, service.metrics);
  const models = () => files.loaded.map(({ model }) => model);
  await (settings.allowMissing ? files.refresh(true) : files.open());
  answerFirstRequests(models(), settings.maxTables);
  service.dispatcher.serve(models());

  let markWarm = (): void => {};
  service.warm = new Promise((resolve) => {
    markWarm = resolve;
  });
  warmUpGuard();
  const app = appFor(service, true);
  const address = await listen(app, parseAddress(settings.listen), settings.socketMode);
  log.info({ address: formatAddress(address) }, 'listening');
  const closed = 'path' in address && closedFolderAbove(address.path);
  if (closed)
    log.warn({ folder: closed }, "other users cannot enter a folder above the socket; PostgreSQL's user must");

  const closeForwarder =
    settings.alsoListen &&
    (await forward(parseAddress(settings.alsoListen), address, log).catch(async (error: unknown) => {
      await drain(app);
      throw error;
    }));

  const stopping = new AbortController();
  const pools = new Set<ThreadPool>();
  /** The earlier threads serve until the new ones are ready, and then finish what they hold. */
  async function serveLoaded(): Promise<void> {
    const earlier = [...pools];
    const threads = startThreads(files.loaded, settings, log);
    pools.add(threads.large).add(threads.everyday);
    await Promise.all([threads.large.started, threads.everyday.started]);
    answerFirstRequests(models(), settings.maxTables);
    service.dispatcher.serve(models(), threads);
    for (const pool of earlier) await pool.retire().then(() => pools.delete(pool));
    if (stopping.signal.aborted) return;
    // Not awaited, so that the next reload need not wait for it.
    warmThroughSocket(service, address, stopping.signal, markWarm).then(() => log.debug('warmed up'));
  }

  let work = serveLoaded();
  const refresh = (all: boolean): Promise<void> => {
    work = work.then(async () => {
      if (!stopping.signal.aborted && (await files.refresh(all)) && !stopping.signal.aborted) await serveLoaded();
    });
    return work;
  };
  const poll = setTimeout(() => refresh(false).then(() => stopping.signal.aborted || poll.refresh()), POLL_MS);
  const refresher = new Refresher(settings, log, service.metrics, {
    modelOf: (file) => files.modelOf(file),
    learning: service.learning,
    missingJoins: (name) => service.missingJoins.list(models()).filter(({ database }) => database === name),
    savedSeconds: (name) => service.guard.savedSeconds(name),
  });

  return {
    address: formatAddress(address),
    reload() {
      refresher.checkNow();
      return refresh(true);
    },
    async stop() {
      stopping.abort();
      markWarm();
      clearTimeout(poll);
      if (closeForwarder) closeForwarder();
      await Promise.all([refresher.stop(), drain(app)]);
      await service.learning.stop();
      await Promise.all([...pools].map((pool) => pool.close()));
      await work;
    },
  };
}
