/**
 * The password of the daemon's role. Every member of a cluster needs it, and a standby cannot set a new one. So it is
 * derived from a secret that replicates: the stored password of a second role, which cannot log in.
 */
import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import type { Server } from './server.js';

export const KEY_ROLE = 'rowcast_daemon_key';
const SCRAM_ITERATIONS = 4096;

/** The password as PostgreSQL stores it (RFC 5803), so that the password itself reaches no log. */
export function scramVerifier(password: string): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(password, salt, SCRAM_ITERATIONS, 32, 'sha256');
  const key = (name: string): Buffer => createHmac('sha256', salted).update(`${name} Key`).digest();
  const storedKey = createHash('sha256').update(key('Client')).digest('base64');
  return `SCRAM-SHA-256$${SCRAM_ITERATIONS}:${salt.toString('base64')}$${storedKey}:${key('Server').toString('base64')}`;
}

/** Undefined until the key has been made. Only roles that may read all data may read pg_authid. */
export async function readPassword({ client }: Server): Promise<string | undefined> {
  const { rows } = await client.query('SELECT rolpassword FROM pg_authid WHERE rolname = $1', [KEY_ROLE]);
  return rows[0]?.rolpassword ? createHash('sha256').update(rows[0].rolpassword).digest('hex').slice(0, 48) : undefined;
}

/** The server hashes the text with a salt of its own, so a log of this statement does not reveal the key. */
export async function makeKey({ client }: Server): Promise<void> {
  await client.query(`SET password_encryption = 'scram-sha-256';
    ALTER ROLE ${KEY_ROLE} PASSWORD '${randomBytes(24).toString('hex')}'`);
}
