import { homedir } from 'node:os';
import { join } from 'node:path';

/** Where this user's Rowcast keeps what should outlive a restart. */
export function stateFolder(env: NodeJS.ProcessEnv): string {
  return join(env.XDG_STATE_HOME || join(env.HOME || homedir(), '.local', 'state'), 'rowcast');
}
