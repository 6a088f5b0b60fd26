/** All the statements that are watched, within a bound, and the way in for the daemon. */
import { statusOf, verdictOf } from './describe.js';
import { direct } from './direct.js';
import type { Database, Directive, GuardReply, GuardRequest, Run, Subject } from './protocol.js';
import { recordRun } from './record.js';
import type { Statement, Totals } from './state.js';
import type { Choice, GuardStatus, GuardTotals, StatementStatus } from './status.js';

/** Over all statements, each of which has at least one. */
export const MAX_TOTAL_SITUATIONS = 4000;
/** Statements with a winner or a pin are the last to be forgotten, as long as they leave room for new ones. */
const MOST_PROTECTED_SHARE = 0.8;

const NOT_WATCHED = 'It has not run yet, or is too quick to gain.';

function keyOf({ system, oid }: Database, { userid, queryid }: Omit<Subject, 'situation'>): string {
  return `${system} ${oid} ${userid} ${queryid}`;
}

const isIn = ({ database }: Statement, { system, oid }: Database): boolean =>
  database.system === system && database.oid === oid;

export class Guard implements GuardStatus {
  /** Counts the changes that are worth saving soon: verdicts, pins and resets. */
  verdictChanges = 0;
  runs = 0;
  /** The latest to run is last. */
  readonly #statements = new Map<string, Statement>();
  readonly #totals: Totals = {
    savedMs: 0,
    lostMs: 0,
    trialMs: 0,
    trials: { won: 0, lost: 0, inconclusive: 0 },
    reversions: 0,
  };
  readonly #now: () => number;
  #situations = 0;
  #epoch: number;

  constructor(now: () => number = Date.now) {
    this.#now = now;
    this.#epoch = now() % 2 ** 31;
  }

  exchange({ database, runs, ask }: GuardRequest): GuardReply {
    for (const run of runs) this.#record(database, run);
    return { epoch: this.#epoch, ...(ask && this.#answer(database, ask, ask.explain ?? false)) };
  }

  #record(database: Database, run: Run): void {
    const key = keyOf(database, run);
    const { userid, queryid } = run;
    const counters = { calls: 0, totalMs: 0, slowMs: 0, peakMs: 0, trialMs: 0, savedMs: 0 };
    const statement = this.#statements.get(key) ?? { database, userid, queryid, text: '', ...counters, situations: [] };
    const winnerOf = () => statement.situations.find(({ id }) => id === run.situation)?.winner;
    const before = winnerOf();
    this.#remove(key);
    recordRun(statement, run, this.#totals, this.#now());
    this.add(statement);
    this.runs++;
    if (run.trials || winnerOf() !== before) this.verdictChanges++;
    // Other backends must stop using a plan that was given up.
    if (before && before.runs > 0 && !winnerOf()) this.#revokeDirectives();
  }

  #answer(database: Database, ask: Subject, isExplained: boolean): Directive {
    const statement = this.#statements.get(keyOf(database, ask));
    if (!statement) return isExplained ? { watch: 0, choice: 'postgres', reason: NOT_WATCHED } : { watch: 0 };
    const situation = statement.situations.find(({ id }) => id === ask.situation);
    if (!isExplained) return { ...direct(statement, situation, this.#now()), ...(!statement.text && { describe: 1 }) };
    // EXPLAIN makes no trial, so it must not hold the turn to make one, nor show a plan that is merely on trial.
    const taken = situation && { ...situation, offeredUntil: Number.POSITIVE_INFINITY };
    return { ...direct(statement, taken, this.#now()), ...verdictOf(statement, situation) };
  }

  #revokeDirectives(): void {
    this.#epoch = (this.#epoch + 1) % 2 ** 31;
    this.verdictChanges++;
  }

  #remove(key: string): void {
    this.#situations -= this.#statements.get(key)?.situations.length ?? 0;
    this.#statements.delete(key);
  }

  /** Adds a statement as the latest to have run. */
  add(statement: Statement): void {
    const key = keyOf(statement.database, statement);
    this.#remove(key);
    this.#statements.set(key, statement);
    this.#situations += statement.situations.length;
    if (this.#situations > MAX_TOTAL_SITUATIONS) this.#forgetSome();
  }

  /** Frees a twentieth at once, so that the walk is rare. */
  #forgetSome(): void {
    const forgetDownTo = (most: number, isSpared: (statement: Statement) => boolean): void => {
      for (const [key, statement] of this.#statements) {
        if (this.#situations <= most) return;
        if (!isSpared(statement)) this.#remove(key);
      }
    };
    const isProtected = ({ pin, situations }: Statement): boolean => !!pin || situations.some(({ winner }) => winner);
    const held = this.all().reduce((sum, one) => sum + (isProtected(one) ? one.situations.length : 0), 0);
    const goal = 0.95 * MAX_TOTAL_SITUATIONS;
    if (held <= MOST_PROTECTED_SHARE * MAX_TOTAL_SITUATIONS) forgetDownTo(goal, isProtected);
    forgetDownTo(goal, ({ pin }) => pin !== undefined);
    forgetDownTo(MAX_TOTAL_SITUATIONS, () => false);
  }

  all(): Statement[] {
    return [...this.#statements.values()];
  }

  /** Of every role. Without a choice it removes the pin. Returns how many statements have that query id. */
  pin(database: Database, queryid: string, choice: Choice | undefined): number {
    const found = this.all().filter((statement) => isIn(statement, database) && statement.queryid === queryid);
    for (const statement of found) statement.pin = choice;
    this.#revokeDirectives();
    return found.length;
  }

  /** Forgets one query id, or all of a database's, pins included. Returns how many statements that were. */
  reset(database: Database, queryid?: string): number {
    const found = this.all().filter((one) => isIn(one, database) && (queryid ?? one.queryid) === one.queryid);
    for (const statement of found) this.#remove(keyOf(database, statement));
    this.#revokeDirectives();
    return found.length;
  }

  statements(): StatementStatus[] {
    return this.all().map(statusOf);
  }

  totals(): GuardTotals {
    return structuredClone(this.#totals);
  }
}
