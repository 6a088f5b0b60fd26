/** All the databases that are watched, within a bound, and the way in for the daemon. */
import { RowcastError } from '../support/errors.js';
import { adviceFor } from './advice.js';
import { switchesOf } from './candidates.js';
import type { Environment, Notice } from './context.js';
import type { DatabaseRecord } from './database.js';
import { DatabaseGuard, MAX_SITUATIONS, newRecord } from './database.js';
import { statusOf, summaryOf } from './describe.js';
import { addFigures, figuresOf, mergeHistory } from './figures.js';
import { incidentStatusOf } from './incidents.js';
import type { Statement1 } from './migrate.js';
import { migrate } from './migrate.js';
import type { Database, SyncReply, SyncRequest, TrialsReply, TrialsRequest } from './protocol.js';
import { LIMITS } from './protocol.js';
import type { Directive, GuardRequest } from './released.js';
import { direct, recordReleasedRun } from './released.js';
import { Searches } from './searches.js';
import type { Statement } from './state.js';
import { newTotals } from './state.js';
import type { Choice, GuardStatus, GuardTotals, IncidentStatus, StatementStatus, Summary } from './status.js';
import { sync } from './sync.js';

/** Past this, the database that holds most gives some up. So each is sure of an equal share. */
export const MAX_TOTAL_SITUATIONS = 4 * MAX_SITUATIONS.database;
const MAX_DATABASES = 1000;
/** Eviction frees a twentieth at once, so that it is rare and a new statement has time to show its stake. */
const KEPT_SHARE = 0.95;

/** A line of the state file. */
export type Saved = { totals: GuardTotals } | { record: DatabaseRecord } | { statement: Statement };

export interface Surroundings {
  readonly now?: () => number;
  readonly notify?: (notice: Notice) => void;
  /** For each database's name, the work on its model since the daemon started. */
  readonly refreshSeconds?: () => Iterable<readonly [string, number]>;
}

const keyOf = ({ system, oid }: Database): string => `${system} ${oid}`;

export class Guard implements GuardStatus {
  /** Count the changes that are worth saving soon (verdicts, pins, resets, incidents), and those that can wait. */
  verdictChanges = 0;
  runs = 0;
  /** The latest to report is last. */
  readonly #databases = new Map<string, DatabaseGuard>();
  readonly #searches = new Searches();
  readonly #environment: Environment;
  /** Tells a store that versions have started again. */
  readonly #epoch: number;
  /** Tells the backends of POST /v1/guard to drop their directives. */
  #directiveEpoch: number;

  readonly #refreshSeconds: Required<Surroundings>['refreshSeconds'];
  readonly #chargedSeconds = new Map<string, number>();

  constructor({ now = Date.now, notify = () => {}, refreshSeconds = () => [] }: Surroundings = {}) {
    this.#refreshSeconds = refreshSeconds;
    this.#environment = { totals: newTotals(), now, notify };
    this.#epoch = 1 + (Math.floor(now()) % (2 ** 31 - 1));
    this.#directiveEpoch = this.#epoch;
  }

  #enter(database: Database, record?: DatabaseRecord): DatabaseGuard {
    const key = keyOf(database);
    const { name, system, oid } = database;
    const guard =
      this.#databases.get(key) ?? new DatabaseGuard(record ?? newRecord({ name, system, oid }), this.#environment);
    this.#databases.delete(key);
    this.#databases.set(key, guard);
    // Its statements share this object, so they follow a rename.
    Object.assign(guard.record.database, { name });
    if (this.#databases.size > MAX_DATABASES) {
      const idle = [...this.#databases].find(([, other]) => other.pins().length === 0);
      if (idle) this.#databases.delete(idle[0]);
    }
    return guard;
  }

  /** Runs a request's work on its database, notes what must be saved, and keeps the state within its bounds. */
  #change<T>(database: Database, work: (guard: DatabaseGuard) => T): T {
    this.#chargeRefreshes();
    const guard = this.#enter(database);
    const { version, situations } = guard;
    const result = work(guard);
    if (guard.version !== version) this.verdictChanges++;
    if (guard.situations <= situations) return result;
    if (guard.situations > MAX_SITUATIONS.database) guard.evictDownTo(KEPT_SHARE * MAX_SITUATIONS.database);
    const all = [...this.#databases.values()];
    const excess = all.reduce((sum, one) => sum + one.situations, 0) - MAX_TOTAL_SITUATIONS;
    const largest = all.reduce((a, b) => (b.situations > a.situations ? b : a));
    if (excess > 0) largest.evictDownTo(KEPT_SHARE * largest.situations - excess);
    return result;
  }

  sync(request: SyncRequest): SyncReply {
    if (request.runs?.length || request.events?.length || request.unwatchedMs) this.runs++;
    if (request.events?.some(({ type }) => type === 'flip' || type === 'rescue')) this.verdictChanges++;
    return this.#change(request.database, (guard) => sync(guard, request, this.#epoch, this.#environment));
  }

  trials(request: TrialsRequest): TrialsReply {
    this.runs++;
    return this.#change(request.database, (guard) => {
      // A statement that is reset in the middle of a search stays forgotten.
      const context = request.trials.length === 0 ? guard.enter(request) : guard.find(request);
      return context ? this.#searches.step(context, request) : { done: true };
    });
  }

  exchange({ database, runs, ask }: GuardRequest): { epoch: number } & Partial<Directive> {
    this.runs += runs.length;
    return this.#change(database, (guard) => {
      for (const run of runs) if (recordReleasedRun(guard, run)) this.#revokeDirectives();
      return { epoch: this.#directiveEpoch, ...(ask && direct(guard, ask)) };
    });
  }

  #revokeDirectives(): void {
    this.#directiveEpoch = (this.#directiveEpoch + 1) % 2 ** 31;
    this.verdictChanges++;
  }

  /** Of every role, and of the query id's whole shape. Without a choice it removes the pin. Returns how many that is. */
  pin(database: Database, queryid: string, choice: Choice | undefined): number {
    const guard = this.#enter(database);
    const statements = guard.covered(queryid);
    if (choice && statements.some(({ banned }) => banned & switchesOf(choice))) {
      throw new RowcastError(`${choice} gave other rows than PostgreSQL's plan for this statement, and is banned.`);
    }
    if (choice && statements.length > 0 && !guard.pinFor(queryid) && guard.pins().length >= LIMITS.pins) {
      throw new RowcastError(`A database can have ${LIMITS.pins} pins. Remove one first.`);
    }
    guard.pin(statements, choice);
    this.#revokeDirectives();
    return statements.length;
  }

  /** Forgets one query id's shape, or all of a database, pins included. Returns how many statements that were. */
  reset(database: Database, queryid?: string): number {
    const guard = this.#enter(database);
    const statements = queryid === undefined ? guard.all() : guard.covered(queryid);
    if (queryid === undefined) guard.resetAll();
    else guard.reset(statements);
    this.#revokeDirectives();
    return statements.length;
  }

  #named(name: string): DatabaseGuard | undefined {
    return [...this.#databases.values()].findLast(({ record }) => record.database.name === name);
  }

  /** Work on a model counts against its database's headline, from when mode auto first reports from there. */
  #chargeRefreshes(): void {
    const { totals, now } = this.#environment;
    for (const [name, seconds] of this.#refreshSeconds()) {
      const refreshMs = 1000 * (seconds - (this.#chargedSeconds.get(name) ?? 0));
      this.#chargedSeconds.set(name, seconds);
      const guard = refreshMs > 0 && this.#named(name);
      if (!guard) continue;
      addFigures(guard.record.history, { refreshMs }, now());
      totals.refreshMs += refreshMs;
      this.runs++;
    }
  }

  /** What a database has gained, before refreshes are taken off. */
  savedSeconds(name: string): number {
    const { savedMs = 0, trialMs = 0, wastedMs = 0 } = this.#named(name)?.record.history.all ?? {};
    return (savedMs - trialMs - wastedMs) / 1000;
  }

  /** The latest to run in each database is last. */
  all(): Statement[] {
    return [...this.#databases.values()].flatMap((guard) => guard.all());
  }

  /** With a window, those that ran in the last so many milliseconds, with their sums over that time. */
  statements(windowMs?: number): StatementStatus[] {
    const since = this.#since(windowMs);
    const hasRun = ({ history }: Statement): boolean =>
      since === undefined || (history.periods.at(-1)?.to ?? 0) >= since;
    return this.all()
      .filter(hasRun)
      .map((statement) => statusOf(statement, since));
  }

  /** The latest first. */
  incidents(windowMs?: number): IncidentStatus[] {
    const since = this.#since(windowMs) ?? Number.NEGATIVE_INFINITY;
    return [...this.#databases.values()]
      .flatMap(({ record }) => record.incidents.filter(({ last_at }) => Date.parse(last_at) >= since))
      .map(incidentStatusOf)
      .sort((a, b) => Date.parse(b.last_at) - Date.parse(a.last_at));
  }

  /** The headline of one database, or of all. Advice for one of several names it. */
  summary(windowMs?: number, database?: Database): Summary {
    this.#chargeRefreshes();
    const since = this.#since(windowMs);
    const guards = [...this.#databases].filter(([key]) => !database || key === keyOf(database)).map(([, one]) => one);
    const advice = guards.flatMap((guard) => {
      const { history, database } = guard.record;
      const found = adviceFor(guard.all(), figuresOf([history], since).savedMs, since);
      return guards.length === 1 ? found : found.map((one) => ({ ...one, text: `In ${database.name}, ${one.text}` }));
    });
    const histories = guards.map(({ record }) => record.history);
    return summaryOf(histories, advice, since);
  }

  #since(windowMs?: number): number | undefined {
    return windowMs === undefined ? undefined : this.#environment.now() - windowMs;
  }

  totals(): GuardTotals {
    this.#chargeRefreshes();
    return structuredClone(this.#environment.totals);
  }

  /** All that is to be saved. A database comes before its statements. */
  saved(): Saved[] {
    this.#chargeRefreshes();
    const databases = [...this.#databases.values()].flatMap((guard): Saved[] => [
      { record: guard.record },
      ...guard.all().map((statement) => ({ statement })),
    ]);
    return [{ totals: this.#environment.totals }, ...databases];
  }

  restore(line: Saved): void {
    if ('totals' in line) Object.assign(this.#environment.totals, line.totals);
    else if ('record' in line) this.#enter(line.record.database, line.record);
    else {
      const guard = this.#enter(line.statement.database);
      guard.add({ ...line.statement, database: guard.record.database });
    }
  }

  /** State file 1 had no headline of its own, so that starts as the sum of its statements. */
  restoreReleased(old: Statement1): void {
    const { totals, now } = this.#environment;
    const statement = migrate(old, now());
    this.restore({ statement });
    const { history, wins } = this.#enter(old.database).record;
    mergeHistory(history, statement.history, now());
    for (const { winner } of statement.situations) if (winner) wins[winner.switches] = (wins[winner.switches] ?? 0) + 1;
    totals[old.savedMs > 0 ? 'savedMs' : 'lostMs'] += Math.abs(old.savedMs);
    totals.trialMs += old.trialMs;
  }
}
