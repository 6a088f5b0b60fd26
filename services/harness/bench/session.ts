/** One connection to a target, on which every arm runs its statements, read-only. */
import pg from 'pg';
import type { StatementStatus } from '../../guard/status.js';
import { messageOf, RowcastError, UsageError } from '../../support/errors.js';
import { attempt, connect } from '../../trainer/database/connection.js';
import type { ArmDaemon } from './arm-daemon.js';
import { startArmDaemon } from './arm-daemon.js';
import type { Arm } from './arms.js';
import { readEnvironment } from './environment.js';
import type { ListedPlan } from './exact/run-and-count.js';
import { explain } from './explain.js';
import type { Environment, Measurement } from './records.js';
import { EXACT } from './records.js';
import { hashResult } from './result-hash.js';
import type { Target } from './targets.js';
import { endTrials, serverTime, untilTrialsEnd } from './workers.js';

const QUERY_CANCELED = '57014';
const UNBOUND_PARAMETERS = '08P01';
/** Far more than any answer takes, so that a busy machine shows as planning time and not as a fallback. */
const DAEMON_TIMEOUT = '30s';

/** Each is used where the server has it and the role may set it. */
const OPTIONAL_SETTINGS = {
  compute_query_id: 'on',
  idle_session_timeout: 0,
  // Ends a statement whose bench was stopped.
  client_connection_check_interval: '1s',
  // The bench waits for trials, so they run also where other work leaves no processor idle.
  'rowcast.trial_share': 1,
};

/** Exact counts need each clause's text, and no probe may replace them. An older extension has no probes. */
const EXACT_SETTINGS = `SET LOCAL rowcast.send_sql = on;
  SELECT set_config('rowcast.probes', 'off', true) WHERE current_setting('rowcast.probes', true) IS NOT NULL`;

export async function set(client: pg.Client, settings: object, until: 'session' | 'rollback'): Promise<void> {
  await client.query('SELECT set_config(key, value, $2) FROM json_each_text($1)', [settings, until === 'rollback']);
}

export async function loadExtension(client: pg.Client, settings: object): Promise<void> {
  const { rowCount: isLoaded } = await client.query("SELECT FROM pg_settings WHERE name = 'rowcast.mode'");
  const failure = await attempt(client, async () => {
    if (!isLoaded) await client.query("LOAD 'rowcast'");
    await set(client, settings, 'session');
  });
  if (!failure) return;
  throw new RowcastError(
    `Cannot use the extension in database "${client.database}": ${failure.message}. ` +
      'Run "rowcast extension install" on the server\'s machine, and connect as a superuser.',
  );
}

const addressOf = ({ user, host, port }: pg.Client): string => `${user}@${host}:${port}`;

export async function requireAuto(client: pg.Client): Promise<void> {
  const sql = "SELECT FROM pg_settings WHERE name = 'rowcast.mode' AND 'auto' = ANY (enumvals)";
  if ((await client.query(sql)).rowCount) return;
  throw new RowcastError(
    `The extension on ${addressOf(client)} has no mode auto. Run "rowcast extension install" there, or leave out --auto.`,
  );
}

/** A statement's error as its outcome. One that says nothing of the statement is thrown again. */
export function failureOf(error: unknown, isPastTimeout: boolean): Pick<Measurement, 'outcome' | 'error'> {
  if (!(error instanceof pg.DatabaseError) || error.severity === 'FATAL') throw error;
  if (error.code === UNBOUND_PARAMETERS) return { outcome: 'error', error: 'write values in place of $1, $2...' };
  if (error.code !== QUERY_CANCELED) return { outcome: 'error', error: error.message };
  // Cancelled by someone else: that is no timing.
  if (!isPastTimeout) throw error;
  return { outcome: 'timeout' };
}

async function prepare(client: pg.Client, target: Target, daemon?: ArmDaemon): Promise<Environment> {
  await client.query('SET idle_in_transaction_session_timeout = 0; SET rowcast.mode = off; BEGIN READ ONLY');
  const settings = { 'rowcast.timeout': DAEMON_TIMEOUT, 'rowcast.explain': true, 'rowcast.send_sql': false };
  if (daemon) await loadExtension(client, { ...settings, ...daemon.settings });
  for (const [name, value] of Object.entries(OPTIONAL_SETTINGS))
    await attempt(client, () => set(client, { [name]: value }, 'session'));
  const failure = await attempt(client, () => set(client, target.settings ?? {}, 'session'));
  if (failure) throw new UsageError(`Cannot apply the settings: ${failure.message}. Check --set and --config.`);
  const environment = await readEnvironment(client, target.profile);
  await client.query('COMMIT');
  return environment;
}

export class Session {
  /** When mode auto first ran, by the server's clock. */
  private autoSince?: string;

  private constructor(
    readonly target: Target,
    readonly environment: Environment,
    private readonly client: pg.Client,
    private readonly timeoutMs: number,
    private readonly daemon?: ArmDaemon,
  ) {}

  /** Without `injects`, the server needs no extension. */
  static async open(target: Target, timeoutMs: number, injects: boolean, stateFile?: string): Promise<Session> {
    const client = await connect(target.url);
    let daemon: ArmDaemon | undefined;
    try {
      daemon = injects ? await startArmDaemon(target, stateFile) : undefined;
      return new Session(target, await prepare(client, target, daemon), client, timeoutMs, daemon);
    } catch (error) {
      await Promise.all([client.end(), daemon?.close()]);
      throw error;
    }
  }

  get address(): string {
    return addressOf(this.client);
  }

  async warm(arms: readonly Arm[]): Promise<void> {
    for (const { model } of arms) if (model) await this.daemon?.warm(model);
  }

  requireAuto(): Promise<void> {
    return requireAuto(this.client);
  }

  /** The arms of a round see the same rows, even while others write. Nothing is ever committed. */
  async inSnapshot<T>(work: () => Promise<T>): Promise<T> {
    try {
      await this.client.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SAVEPOINT arm');
      const result = await work();
      await this.client.query('ROLLBACK');
      return result;
    } catch (error) {
      if (error instanceof RowcastError) throw error;
      throw new RowcastError(
        `The replay on ${this.address} stopped: ${messageOf(error)}. The same command resumes it.`,
      );
    }
  }

  private async under(arm: Arm, sql: string, work: () => Promise<Omit<Measurement, 'outcome'>>): Promise<Measurement> {
    if (arm.source) this.daemon?.answerFrom(arm.source);
    if (arm.isAuto) this.autoSince ??= await serverTime(this.client);
    if (arm.name === EXACT) await this.client.query(EXACT_SETTINGS);
    const settings = {
      statement_timeout: this.timeoutMs,
      'rowcast.mode': arm.isAuto ? 'auto' : arm.source ? 'on' : 'off',
      ...(arm.givenRows?.has(sql) && { 'rowcast.debug_rows': arm.givenRows.get(sql) }),
    };
    await set(this.client, settings, 'rollback');
    const started = performance.now();
    const outcome = await work().then(
      (figures): Measurement => ({ outcome: 'ok', ...figures }),
      (error: unknown) => failureOf(error, performance.now() - started >= this.timeoutMs),
    );
    await this.client.query('ROLLBACK TO arm');
    return outcome;
  }

  plan(arm: Arm, sql: string): Promise<Measurement> {
    return this.under(arm, sql, () => explain(this.client, 'COSTS', sql));
  }

  /** Only what EXPLAIN accepts is run, which keeps out COMMIT, SET, COPY, CALL and their like. */
  async fetchResult(arm: Arm, sql: string): Promise<Measurement> {
    const planned = await this.under(arm, sql, async () => ({
      ...(await explain(this.client, 'COSTS', sql)),
      queryId: (await explain(this.client, 'VERBOSE', sql)).queryId,
    }));
    if (planned.outcome !== 'ok') return planned;
    return {
      ...planned,
      ...(await this.under(arm, sql, async () => ({ result: await hashResult(this.client, sql) }))),
    };
  }

  /** Runs a statement that `fetchResult` has accepted as an application would, and times it by the client's clock. */
  async execute(arm: Arm, sql: string): Promise<Measurement & { ms: number }> {
    let ms = 0;
    const measured = await this.under(arm, sql, async () => {
      const started = performance.now();
      const result = await hashResult(this.client, sql).finally(() => {
        ms = performance.now() - started;
      });
      return { result };
    });
    return { ...measured, ms };
  }

  async untilTrialsEnd(quietMs = 0): Promise<void> {
    if (this.autoSince) await untilTrialsEnd(this.client, quietMs);
  }

  verdict(queryId?: string): StatementStatus | undefined {
    return this.daemon?.verdict(queryId);
  }

  /** Without TIMING, the clock is read only at the start and the end, and not for each row. */
  async time(arm: Arm, sql: string): Promise<Measurement> {
    const timed = await this.under(arm, sql, () => explain(this.client, 'ANALYZE, TIMING OFF', sql));
    return timed.outcome === 'timeout' ? { ...(await this.plan(arm, sql)), ...timed } : timed;
  }

  /** Runs a statement with these rows given to the planner. Undefined if it fails, or if the extension is too old. */
  async runListed(arm: Arm, sql: string, rows: string): Promise<ListedPlan | undefined> {
    let nodes: string | undefined;
    const listen = ({ message }: { message?: string }): void => {
      if (message?.startsWith('nodes ')) nodes ??= message;
    };
    await set(this.client, { client_min_messages: 'notice' }, 'rollback');
    this.client.on('notice', listen);
    const { outcome, plan } = await this.time({ ...arm, givenRows: new Map([[sql, `show ${rows}`]]) }, sql);
    this.client.off('notice', listen);
    return outcome === 'ok' && plan && nodes ? { plan, nodes } : undefined;
  }

  async close(): Promise<void> {
    // The connection may be what failed.
    const rolledBack = await this.client.query('ROLLBACK').catch(() => undefined);
    await this.daemon?.close();
    if (rolledBack && this.autoSince) await endTrials(this.client, this.autoSince).catch(() => {});
    await this.client.end();
  }
}
