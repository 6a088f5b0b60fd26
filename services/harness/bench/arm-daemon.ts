/**
 * One daemon for all the arms of a target. They take turns behind one address and one connection, so that each pays
 * the same for the way there. It has no reply cache, which would answer every repeat for nothing.
 */
import { randomBytes } from 'node:crypto';
import { warmUp } from '../../daemon/answering/warm-up.js';
import { formatAddress, parseAddress } from '../../daemon/http/address.js';
import type { CountSource } from '../../daemon/http/app.js';
import { appFor } from '../../daemon/http/app.js';
import { drain, listen } from '../../daemon/http/listen.js';
import { Service } from '../../daemon/service.js';
import { DEFAULTS } from '../../daemon/settings.js';
import { statusOf } from '../../guard/describe.js';
import type { StatementStatus } from '../../guard/status.js';
import type { Model } from '../../models/model.js';
import type { Target } from './targets.js';

const WARM_UP_MS = 400;

export interface ArmDaemon {
  /** What makes the server ask this daemon. */
  readonly settings: { readonly 'rowcast.daemon': string; readonly 'rowcast.token': string };
  answerFrom(source: CountSource): void;
  /** Brings the model's code to the speed that it has in a daemon that has run for a while. */
  warm(model: Model): Promise<void>;
  /** The guard's view of a statement, or without an id, of the latest to run, under the constants that it last had. */
  verdict(queryId?: string): StatementStatus | undefined;
  close(): Promise<void>;
}

/** With `stateFile`, the guard goes on from where an earlier daemon stopped. */
export async function startArmDaemon(target: Target, stateFile?: string): Promise<ArmDaemon> {
  // Even on loopback there is a token: the exact arm runs the SQL that a request carries.
  const token = randomBytes(24).toString('hex');
  let current: CountSource = { estimate: () => ({ subplans: [] }) };
  const source: CountSource = { estimate: (query) => current.estimate(query) };
  const service = new Service(
    { ...DEFAULTS, token, cacheMb: 0, stateFile: stateFile ?? DEFAULTS.stateFile },
    undefined,
    source,
  );
  const app = appFor(service, true);
  const bound = await listen(app, parseAddress(target.listen ?? '127.0.0.1:0'), '666');
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  return {
    settings: { 'rowcast.daemon': target.daemon ?? formatAddress(bound), 'rowcast.token': token },
    answerFrom(source) {
      current = source;
    },
    warm(model) {
      current = model;
      const send = (body: string): unknown => app.inject({ method: 'POST', url: '/v1/estimate', headers, body });
      return warmUp([model], send, { maxMs: WARM_UP_MS });
    },
    verdict(queryId) {
      const statement = service.guard.all().findLast(({ queryids }) => !queryId || queryids.includes(queryId));
      return statement && statusOf({ ...statement, situations: statement.situations.slice(-1) });
    },
    close: () => drain(app),
  };
}
