/** The model files being served, and whether they have changed. */
import { stat } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Logger } from 'pino';
import { isSameDatabase } from '../../models/answer/fit.js';
import type { Model } from '../../models/model.js';
import { openModel } from '../../models/model.js';
import type { ModelFile } from '../../models/model-file.js';
import { readModelFile } from '../../models/model-file.js';
import { MAX_TABLES } from '../../query/query.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { Answerer } from '../answering/answerer.js';
import { warmUp } from '../answering/warm-up.js';
import { describeModel } from '../http/routes.js';
import type { Settings } from '../settings.js';
import type { Metrics } from './metrics.js';

const FIRST_ANSWERS_MS = 20;
const MISSING = 'missing';

export interface Loaded {
  readonly file: ModelFile;
  readonly model: Model;
}

interface Watched {
  readonly path: string;
  /** True if the daemon trains this model itself. */
  readonly isTrainedHere: boolean;
  /** Of the file as it was last tried, so that a bad one is reported once. */
  version?: string;
  loaded?: Loaded;
  failing?: boolean;
}

/** Comparing these works where change events do not: on network mounts, and through Kubernetes's swapped links. */
async function versionOf(path: string): Promise<string> {
  const found = await stat(path).catch(() => undefined);
  return found ? [found.ino, found.size, found.mtimeMs, found.ctimeMs].join() : MISSING;
}

const isAwaitingTraining = ({ isTrainedHere, version }: Watched): boolean => isTrainedHere && version === MISSING;

export class ModelFiles {
  readonly #files: readonly Watched[];
  readonly #log: Logger;
  readonly #metrics: Metrics;

  constructor({ model, db }: Settings, log: Logger, metrics: Metrics) {
    this.#files = [...new Set(model)].map((path, i) => ({ path, isTrainedHere: i < db.length }));
    this.#log = log;
    this.#metrics = metrics;
  }

  get loaded(): Loaded[] {
    return this.#files.flatMap((watched) => watched.loaded ?? []);
  }

  modelOf(path: string): Model | undefined {
    return this.#files.find((watched) => watched.path === path)?.loaded?.model;
  }

  /** False if the file holds the model that is already loaded. */
  async #load(watched: Watched): Promise<boolean> {
    const file = await readModelFile(watched.path);
    if (file.checksum === watched.loaded?.file.checksum) return false;
    const asked = { tables: [], joins: [], database: file.schema.database };
    const rival = this.#files.find(
      (other) => other !== watched && other.loaded && isSameDatabase(other.loaded.file.schema, asked),
    );
    if (rival) {
      const name = file.schema.database.name;
      throw new RowcastError(
        `${rival.path} and ${watched.path} are both models of database "${name}". Serve one of them.`,
      );
    }
    // Opening blocks the thread. Between two turns of the event loop, no request is shed for that.
    await nextTurn();
    const model = await openModel(file, watched.path);
    // The first answers of a new model are by far its slowest.
    const answerer = new Answerer([model], MAX_TABLES);
    await warmUp([model], (body) => answerer.answer('estimate', body), { maxMs: FIRST_ANSWERS_MS });
    watched.loaded = { file, model };
    this.#log.info({ file: watched.path, ...describeModel(model) }, 'model loaded');
    return true;
  }

  /** Throws for the first file that cannot be served. */
  async open(): Promise<void> {
    for (const watched of this.#files) {
      watched.version = await versionOf(watched.path);
      if (!isAwaitingTraining(watched)) await this.#load(watched);
    }
  }

  /** Reads the files that changed, or with `all`, every one. A bad file keeps its earlier model. True if any is new. */
  async refresh(all: boolean): Promise<boolean> {
    let changed = false;
    for (const watched of this.#files) {
      const version = await versionOf(watched.path);
      if (version === watched.version && !all) continue;
      watched.version = version;
      watched.failing = false;
      if (isAwaitingTraining(watched)) continue;
      try {
        changed = (await this.#load(watched)) || changed;
        this.#metrics.reloads.ok++;
      } catch (error) {
        watched.failing = true;
        this.#metrics.reloads.failed++;
        const outcome = watched.loaded ? 'the earlier model is still served' : 'no model is served from it';
        this.#log.error({ file: watched.path, reason: messageOf(error) }, `cannot load the model file; ${outcome}`);
      }
    }
    this.#metrics.failingFiles = this.#files.filter((watched) => watched.failing).length;
    return changed;
  }
}
