// Runs a command with DATABASE_URL set to a throwaway copy of the shop database.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from '../../services/trainer/database/connection.js';
import { startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';

const server = await startPostgres();
const client = await connect(server.url);
await client.query(SHOP_SQL).finally(() => client.end());
const [command, ...args] = process.argv.slice(2);
const child = spawn(command, args, { stdio: 'inherit', env: { ...process.env, DATABASE_URL: server.url } });
process.exitCode = (await once(child, 'close'))[0] ?? 1;
await server.stop();
