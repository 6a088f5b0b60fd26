/** What the guard knows of one database: its statements within a quota, its pins, incidents and headline. */
import { switchesOf } from './candidates.js';
import type { Context, Environment } from './context.js';
import type { History, SomeFigures } from './figures.js';
import { addFigures, mergeHistory, newHistory } from './figures.js';
import type { Incident } from './incidents.js';
import type { Database, NamedSubject, Pin, Subject } from './protocol.js';
import { LIMITS } from './protocol.js';
import { searchSoon } from './schedule.js';
import type { Situation, Statement } from './state.js';
import { newSituation, newStatement } from './state.js';
import type { Choice } from './status.js';

/** For a database, and for a statement. */
export const MAX_SITUATIONS = { database: 4000, statement: 16 };
export const MAX_QUERYIDS = 256;
/** A monthly report still outweighs a statement that is twenty times quicker and ran today. */
const STAKE_HALF_LIFE_MS = 7 * 24 * 3_600_000;
/** Past this many resets, the stores drop all their verdicts and get them again. */
const MAX_RESETS = 1000;

/** The part that is saved, beside the statements. */
export interface DatabaseRecord {
  database: Database;
  history: History;
  wins: Record<number, number>;
  incidents: Incident[];
  /** Each store's recent sequence numbers, which may come out of order. The latest store to sync is last. */
  stores: { readonly id: number; readonly sequences: number[] }[];
}

export function newRecord(database: Database): DatabaseRecord {
  return { database, history: newHistory(), wins: {}, incidents: [], stores: [] };
}

/** A statement without a shape is known by its query id. */
function keyOf({ userid, shape, queryid }: { userid: number; shape?: string; queryid?: string }): string {
  return shape === undefined ? `${userid} id ${queryid}` : `${userid} ${shape}`;
}

function stakeOf({ stakeMs, lastCallAt }: Statement, now: number): number {
  return stakeMs * 0.5 ** (Math.max(0, now - lastCallAt) / STAKE_HALF_LIFE_MS);
}

export class DatabaseGuard {
  readonly record: DatabaseRecord;
  /** Counts the changes of verdicts. It starts again with the daemon, as the epoch does. */
  version = 0;
  /** When all verdicts were last dropped, and the subjects that were reset since. */
  forgetVersion = 0;
  resets: (Subject & { readonly version: number })[] = [];
  situations = 0;
  readonly #environment: Environment;
  /** The latest to run is last. */
  readonly #statements = new Map<string, Statement>();
  readonly #pinned = new Set<Statement>();

  constructor(record: DatabaseRecord, environment: Environment) {
    this.record = record;
    this.#environment = environment;
  }

  all(): Statement[] {
    return [...this.#statements.values()];
  }

  /** Takes in a statement from the state file. */
  add(statement: Statement): void {
    this.#statements.set(keyOf(statement), statement);
    this.situations += statement.situations.length;
    if (statement.pin) this.#pinned.add(statement);
    for (const situation of statement.situations) if (situation.version > 0) this.#publish(situation);
  }

  #remove(statement: Statement): void {
    this.#statements.delete(keyOf(statement));
    this.#pinned.delete(statement);
    this.situations -= statement.situations.length;
  }

  #publish(situation: Situation): void {
    if (!situation.isReleased) situation.version = ++this.version;
  }

  statementOf(subject: { userid: number; shape?: string; queryid?: string }): Statement | undefined {
    return this.#statements.get(keyOf(subject));
  }

  find(subject: Subject): Context | undefined {
    const statement = this.statementOf(subject);
    const situation = statement?.situations.find(({ id, isReleased }) => id === subject.situation && !isReleased);
    return statement && situation && this.#contextOf(statement, situation);
  }

  /** Finds or makes the subject, as the latest to have run. Without a shape it is one of POST /v1/guard. */
  enter(subject: Omit<NamedSubject, 'shape'> & { readonly shape?: string }): Context {
    const { userid, shape, queryid } = subject;
    const known = this.statementOf(subject);
    const statement = known ?? newStatement(this.record.database, userid, queryid, shape);
    this.#statements.delete(keyOf(statement));
    this.#statements.set(keyOf(statement), statement);
    if (shape !== undefined) this.#adopt(statement, this.statementOf({ userid, queryid }));
    const isNewId = !statement.queryids.includes(queryid);
    if (isNewId && statement.queryids.push(queryid) > MAX_QUERYIDS) statement.queryids.splice(1, 1);
    if (!known || isNewId) this.#setPin(statement, statement.pin ?? this.pinFor(queryid, shape));

    const { situations } = statement;
    const isReleased = shape === undefined || undefined;
    const at = situations.findIndex((one) => one.id === subject.situation && one.isReleased === isReleased);
    situations.push(at < 0 ? { ...newSituation(subject.situation), isReleased } : situations.splice(at, 1)[0]);
    if (at < 0) this.situations++;
    this.#trimSituations(statement);
    return this.#contextOf(statement, situations[situations.length - 1]);
  }

  /** What was known under a query id alone goes to the shape that this id turns out to have. */
  #adopt(statement: Statement, earlier: Statement | undefined): void {
    if (!earlier) return;
    this.#remove(earlier);
    mergeHistory(statement.history, earlier.history, this.#environment.now());
    statement.text ||= earlier.text;
    statement.stakeMs += earlier.stakeMs;
    statement.lastCallAt = Math.max(statement.lastCallAt, earlier.lastCallAt);
    statement.situations.unshift(...earlier.situations);
    this.situations += earlier.situations.length;
    this.#setPin(statement, statement.pin ?? earlier.pin);
  }

  /** The one with least at stake goes, but not the latest. */
  #trimSituations({ situations }: Statement): void {
    while (situations.length > MAX_SITUATIONS.statement) {
      const stakes = situations.slice(0, -1).map(({ callerMs, savedMs }) => callerMs + Math.max(savedMs, 0));
      situations.splice(stakes.indexOf(Math.min(...stakes)), 1);
      this.situations--;
    }
  }

  #contextOf(statement: Statement, situation: Situation): Context {
    const { totals, now } = this.#environment;
    const count = (figures: SomeFigures): void => {
      const { callerMs = 0, savedMs = 0, trialMs = 0, wastedMs = 0, calls = 0 } = figures;
      addFigures(statement.history, figures, now());
      addFigures(this.record.history, figures, now());
      situation.callerMs += callerMs;
      situation.savedMs += savedMs;
      totals[savedMs > 0 ? 'savedMs' : 'lostMs'] += Math.abs(savedMs);
      totals.trialMs += trialMs;
      totals.wastedMs += wastedMs;
      if (calls > 0) Object.assign(statement, { stakeMs: stakeOf(statement, now()), lastCallAt: now() });
      statement.stakeMs += callerMs + Math.max(savedMs, 0);
    };
    const publish = (changed = situation): void => this.#publish(changed);
    return { ...this.#environment, statement, situation, wins: this.record.wins, count, publish };
  }

  /** Forgets the statements with least time at stake, and never a pinned one. */
  evictDownTo(situations: number): void {
    const now = this.#environment.now();
    const stakes = this.all().map((statement) => ({ statement, stake: stakeOf(statement, now) }));
    for (const { statement } of stakes.sort((a, b) => a.stake - b.stake)) {
      if (this.situations <= situations) return;
      if (!statement.pin) this.#remove(statement);
    }
  }

  #setPin(statement: Statement, choice: Choice | undefined): void {
    statement.pin = choice;
    if (choice) this.#pinned.add(statement);
    else this.#pinned.delete(statement);
  }

  /** A pin holds for every role, and for every query id of its shape. */
  pinFor(queryid: string, shape?: string): Choice | undefined {
    const covers = (one: Statement): boolean => (!!shape && one.shape === shape) || one.queryids.includes(queryid);
    return [...this.#pinned].find(covers)?.pin;
  }

  /** One for each shape. State file 1 may hold more than the backends have room for; the latest to run are then sent. */
  pins(): Pin[] {
    const latestLast = [...this.#pinned].sort((a, b) => a.lastCallAt - b.lastCallAt);
    const pins = latestLast.map(({ queryid, shape, pin = 'postgres', banned }): [string, Pin] => [
      shape ?? `id ${queryid}`,
      { queryid, shape, switches: switchesOf(pin) & banned ? 0 : switchesOf(pin) },
    ]);
    return [...new Map(pins).values()].slice(-LIMITS.pins);
  }

  /** The statements of every role that have this query id, or the shape of one that has. */
  covered(queryid: string): Statement[] {
    const named = this.all().filter(({ queryids }) => queryids.includes(queryid));
    const shapes = new Set(named.flatMap(({ shape }) => shape ?? []));
    const ids = new Set(this.all().flatMap((one) => (one.shape && shapes.has(one.shape) ? one.queryids : [])));
    return this.all().filter((one) => (one.shape ? shapes.has(one.shape) : ids.add(queryid).has(one.queryid)));
  }

  /** Without a choice it removes the pin. */
  pin(statements: readonly Statement[], choice: Choice | undefined): void {
    for (const statement of statements) {
      this.#setPin(statement, choice);
      for (const situation of statement.situations) {
        situation.chosenCallMs = undefined;
        situation.schedule.gap = 1;
        if (!choice && searchSoon(situation)) this.#publish(situation);
      }
    }
  }

  reset(statements: readonly Statement[]): void {
    for (const statement of statements) {
      const { userid, shape, situations } = statement;
      this.#remove(statement);
      this.record.incidents = this.record.incidents.filter((one) => one.userid !== userid || one.shape !== shape);
      for (const { id, isReleased } of situations) {
        if (shape === undefined || isReleased) continue;
        this.resets.push({ userid, shape, situation: id, version: ++this.version });
      }
    }
    if (this.resets.length > MAX_RESETS) this.#sendAllAgain();
  }

  /** The verdicts get versions after the one that drops them, so that a store is told to drop them only once. */
  #sendAllAgain(): void {
    this.resets = [];
    this.forgetVersion = ++this.version;
    for (const situation of this.all().flatMap(({ situations }) => situations)) {
      if (situation.version > 0) this.#publish(situation);
    }
  }

  resetAll(): void {
    for (const statement of this.all()) this.#remove(statement);
    Object.assign(this.record, newRecord(this.record.database), { stores: this.record.stores });
    this.#sendAllAgain();
  }
}
