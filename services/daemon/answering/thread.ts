/** The entry point of a worker thread. */
import type { MessagePort } from 'node:worker_threads';
import { parentPort, workerData } from 'node:worker_threads';
import { openModel } from '../../models/model.js';
import type { ModelFile } from '../../models/model-file.js';
import { Answerer } from './answerer.js';
import type { Route } from './reply.js';
import { answerFirstRequests, warmUp } from './warm-up.js';

export interface ThreadData {
  readonly files: readonly ModelFile[];
  readonly maxTables: number;
}

export type Job = readonly [route: Route, body: string];

const { files, maxTables } = workerData as ThreadData;
const port = parentPort as MessagePort;
const models = await Promise.all(files.map((file) => openModel(file, 'A model file')));
const answerer = new Answerer(models, maxTables);
answerFirstRequests(models, maxTables);
await warmUp(models, (body) => answerer.answer('estimate', body), { maxMs: 150 });

// Replies go back in the order of their requests.
let previous = Promise.resolve();
port.on('message', ([route, body]: Job) => {
  previous = previous.then(async () => port.postMessage(await answerer.answer(route, body)));
});
port.postMessage('ready');
