import { createHash } from 'node:crypto';
import { join } from 'node:path';

import { withoutPassword } from '../../trainer/connection/connection-string.js';
import { stateFolder } from '../state-folder.js';

/** What else decides which database a connection string reaches. */
const VARIABLES = ['PGHOST', 'PGHOSTADDR', 'PGPORT', 'PGDATABASE', 'PGUSER', 'PGSERVICE'];

/** Where a database's model is kept without --model. It needs no connection, since the server may be down. */
export function defaultModelFile(db: string, env: NodeJS.ProcessEnv): string {
  const identity = JSON.stringify([withoutPassword(db), ...VARIABLES.map((name) => env[name] ?? '')]);
  return join(stateFolder(env), `${createHash('sha256').update(identity).digest('hex').slice(0, 16)}.rowcast`);
}
