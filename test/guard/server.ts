/** A server that speaks the protocol and knows nothing of the policy. Its plans take made-up times. */
import { answerSync, answerTrials } from '../../services/daemon/guard/requests.js';
import { choiceOf, FEATURE } from '../../services/guard/candidates.js';
import type { Notice } from '../../services/guard/context.js';
import { histogramOf } from '../../services/guard/figures.js';
import { Guard } from '../../services/guard/guard.js';
import type { SyncReply, Trial, TrialOrder, Verdict } from '../../services/guard/protocol.js';
import { CHOICES, type Choice } from '../../services/guard/status.js';
import { Random } from '../../services/support/random.js';

export const DATABASE = { name: 'shop', system: '1', oid: 5 };

type Plan = number | { ms: number; cpuMs?: number; planMs?: number; checksum?: number; like?: Choice; fails?: true };

export interface Query {
  /** For each choice that has a plan of its own, by the statement's constant. */
  plans: (value: number) => Partial<Record<Choice, Plan>> & { postgres: Plan };
  shape?: string;
  queryid?: string;
  userid?: number;
  situation?: number;
  features?: number;
  offered?: number;
  indexes?: number;
  timeoutMs?: number;
  /** What a caller spends beside the plan, as on writing. */
  extraMs?: number;
}

const PLANNING_MS = 0.2;
const USUAL_FEATURES = FEATURE.nestloop | FEATURE.indexscan | FEATURE.hashjoin | FEATURE.seqscan;

export const subjectOf = ({ userid = 10, shape = '70', situation = 1, queryid }: Partial<Query>) => ({
  ...{ userid, shape, situation },
  queryid: queryid ?? `1${shape}`,
});
const keyOf = ({ userid, shape, situation }) => `${userid} ${shape} ${situation}`;

export class Server {
  clock = 1e12;
  guard: Guard;
  /** Each run takes up to this share more or less. */
  noise = 0.02;
  /** The first trial of a search meets cold caches. */
  coldMs = 0;
  /** The worker vanishes after so many trials. */
  mostTrials = Number.POSITIVE_INFINITY;
  pins: SyncReply['pins'] = [];
  readonly notices: Notice[] = [];
  readonly searches: Trial[][] = [];
  readonly verdicts = new Map<string, Verdict & { ranMs: number }>();
  private readonly random: Random;
  private last = { since: 0, epoch: 0, sequence: 0 };

  constructor(
    seed = 1,
    readonly database = DATABASE,
    readonly store = 1,
  ) {
    this.random = new Random(seed, 'server');
    this.guard = this.newGuard();
  }

  newGuard = () => new Guard({ now: () => this.clock, notify: (notice) => this.notices.push(notice) });

  /** As through the state file. */
  restartDaemon() {
    const saved = JSON.parse(JSON.stringify(this.guard.saved()));
    this.clock += 1000;
    this.guard = this.newGuard();
    for (const line of saved) this.guard.restore(line);
  }

  get status() {
    return this.guard.statements().at(-1);
  }

  get trialMs() {
    return this.searches.flat().reduce((sum, { ms }) => sum + ms, 0);
  }

  private post(answer, body) {
    const reply = answer(this.guard, JSON.stringify({ database: this.database, ...body }));
    if (reply.status !== 200) throw new Error(reply.fault?.trace ?? reply.body);
    return JSON.parse(reply.body);
  }

  sync(report = {}): SyncReply {
    const reply: SyncReply = this.post(answerSync, { store: this.store, ...this.last, ...report });
    this.last = { since: reply.version, epoch: reply.epoch, sequence: this.last.sequence + 1 };
    if (reply.forget) this.verdicts.clear();
    for (const verdict of reply.verdicts) {
      if (verdict.reset) this.verdicts.delete(keyOf(verdict));
      else this.verdicts.set(keyOf(verdict), { ...verdict, ranMs: 0 });
    }
    this.pins = reply.pins;
    return reply.more ? this.sync() : reply;
  }

  private planOf(query: Query, value: number, switches: number) {
    const plans = query.plans(value);
    const wanted = choiceOf(switches, query.features ?? 0);
    const choice = (plans[wanted] as { like?: Choice })?.like ?? (wanted in plans ? wanted : 'postgres');
    const plan = typeof plans[choice] === 'number' ? { ms: plans[choice] } : plans[choice];
    const ms = plan.ms * (1 + this.noise * (2 * this.random.next() - 1));
    return { cpuMs: ms, planMs: PLANNING_MS, checksum: 1, ...plan, ms, choice, hash: 100 + CHOICES.indexOf(choice) };
  }

  private trial(query: Query, value: number, order: TrialOrder, coldMs: number): Trial {
    const { switches, limitMs, skipPlans } = order;
    const plan = this.planOf(query, value, switches);
    const planMs = switches === 0 ? 0 : order.skeleton ? PLANNING_MS : plan.planMs;
    const common = { switches, plan: plan.hash, planMs };
    if (skipPlans.includes(plan.hash)) return { ...common, end: 'same', ms: planMs };
    if (plan.fails) return { ...common, end: 'failed', ms: planMs };
    const ms = plan.ms + planMs + coldMs;
    if (ms > limitMs) return { ...common, end: 'cut', ms: Math.max(limitMs, planMs), cpuMs: limitMs };
    const outline = plan.choice === 'postgres' ? 'Nested Loop' : 'Hash Join';
    const result = { rows: 1, checksum: plan.checksum, skeleton: plan.hash.toString(16), outline };
    return { ...common, ...result, end: 'finished', ms, cpuMs: plan.cpuMs + planMs + coldMs };
  }

  search(query: Query, value: number, callerMs: number, callerEnd: string) {
    const { features = USUAL_FEATURES, offered = 0, indexes = 1 } = query;
    const trials: Trial[] = [];
    const request = { ...subjectOf(query), values: value, callerMs, callerEnd, features, offered, indexes, trials };
    this.searches.push(trials);
    for (;;) {
      const reply = this.post(answerTrials, { ...request, postgresPlan: 100 });
      if (reply.done || trials.length >= this.mostTrials) break;
      trials.push(this.trial(query, value, reply.try, trials.length === 0 ? this.coldMs : 0));
    }
    this.sync();
  }

  /** One call, followed by enough idle time for a search. */
  call(query: Query, value = 1) {
    const subject = subjectOf(query);
    const verdict = this.verdicts.get(keyOf(subject));
    const pin = this.pins.find(({ shape, queryid }) => shape === subject.shape || queryid === subject.queryid);
    const switches = (pin ?? verdict)?.switches ?? 0;
    const plan = this.planOf(query, value, switches);
    const ms = Math.min(plan.ms + (query.extraMs ?? 0), query.timeoutMs ?? Number.POSITIVE_INFINITY);
    const kind = ms === query.timeoutMs ? 'cancelled' : switches === 0 ? 'postgres' : 'chosen';
    this.clock += ms;
    if (verdict) verdict.ranMs += ms;
    const isSampled = !verdict || verdict.ranMs >= verdict.searchAfterMs || ms > verdict.searchOverMs;
    const run = { ...subject, [`${kind}Calls`]: 1, [`${kind}Ms`]: ms, maxMs: ms, histogram: histogramOf(ms) };
    if (this.sync({ runs: [run] }).describe.length > 0) {
      const text = "SELECT 'secret' FROM t";
      this.sync({ events: [{ type: 'statement', ...subject, text, postgresPlan: 'Nested Loop' }] });
    }
    if (isSampled) this.search(query, value, ms, kind === 'postgres' ? 'finished' : kind);
    return { choice: choiceOf(switches, query.features ?? 0), ms };
  }

  calls(query: Query, count: number, value: (i: number) => number = (i) => i + 1) {
    return Array.from({ length: count }, (_, i) => this.call(query, value(i)));
  }

  /** A call that was paused, and finished by another plan. */
  rescue(query: Partial<Query>, fields = {}) {
    const event = {
      ...{ type: 'rescue', ...subjectOf(query), at: this.clock, switches: 3, plan: 101, skeleton: '65' },
      ...{ postgresPlan: 'Nested Loop', chosenPlan: 'Hash Join', pausedMs: 50, chosenMs: 10 },
      ...{ cause: 'Expected 1 row of t and found 1000.', sufferedCalls: 1, done: 'switched', ...fields },
    };
    const ms = event.pausedMs + event.chosenMs;
    const run = { ...subjectOf(query), rescuedCalls: 1, rescuedMs: ms, maxMs: ms, histogram: histogramOf(ms) };
    const described = { type: 'statement', ...subjectOf(query), text: "SELECT 'secret' FROM t" };
    this.sync({ events: [event, described], runs: [run] });
  }
}

export const totalMs = (calls: readonly { ms: number }[]) => calls.reduce((sum, { ms }) => sum + ms, 0);
export const changesIn = (calls: readonly { choice: string }[]) =>
  calls.filter(({ choice }, i) => i > 0 && choice !== calls[i - 1].choice).length;
