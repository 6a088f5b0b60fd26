/** Says why each slow statement of a workload is slow, and measures what would mend it. It changes nothing. */
import { loadParser } from '../query/sql/syntax.js';
import { RowcastError } from '../support/errors.js';
import type { Advice, Fix, StatementAdvice } from './advice.js';
import { volumeCause } from './causes/plan.js';
import { causesAmong } from './causes/suspect.js';
import { count, duration } from './causes/wording.js';
import type { AdviseOptions, Context } from './context.js';
import { DEFAULTS } from './context.js';
import { databaseSettings } from './fixes/settings.js';
import { shortened } from './output/words.js';
import { Stopwatch } from './plans/stopwatch.js';
import { Catalog } from './server/catalog.js';
import { readFacts } from './server/facts.js';
import { ReachFinder } from './server/reach.js';
import { isSetback, OutOfTime, Sandbox } from './server/sandbox.js';
import { collectFromFile, collectFromServer } from './statements/collect.js';
import { examine } from './steps/examine.js';
import { IndexAdviser } from './steps/indexes.js';
import { chooseFixes, Script } from './steps/script.js';
import { offerStatementFixes } from './steps/statement-fixes.js';
import type { Subject } from './steps/subject.js';
import { meanMs, stakeMs } from './steps/subject.js';
import { survey } from './steps/survey.js';

/** Each step may take this share of the time that is left when it starts. */
const SHARES = { survey: 0.4, examine: 0.5, leastExamine: 0.2, oneStatement: 0.6, script: 0.8, indexes: 0.7 };

/** A recorded time this many times the measured one was not reproduced. */
const UNLIKE = 10;

/** Does `work` for each subject in turn. A failure costs only that subject's share. Returns whether time sufficed. */
function forEach(
  { sandbox }: Context,
  subjects: readonly Subject[],
  share: number,
  work: (subject: Subject) => Promise<void>,
): Promise<boolean> {
  return sandbox.within(share * sandbox.remainingMs, async () => {
    for (const subject of subjects) {
      if (sandbox.remainingMs <= 0) throw new OutOfTime();
      const own = subject === subjects.at(-1) ? 1 : SHARES.oneStatement;
      const isDone = await sandbox
        .within(own * sandbox.remainingMs, () => work(subject))
        .catch((error) => {
          if (!isSetback(error)) throw error;
          return subject.notes.add(`A step was left out, because ${error.message}.`);
        });
      if (!isDone) subject.notes.add('Its share of the time ran out before everything was tried.');
    }
  });
}

async function findFixes(
  context: Context,
  subjects: readonly Subject[],
  surveyMs: number,
): Promise<{ fixes: Fix[]; isComplete: boolean }> {
  const { sandbox, options } = context;
  const slow = subjects.filter(({ baseline }) => baseline[0].ms >= options.slowMs);
  const settings = databaseSettings(context);
  const script = new Script(context, subjects);
  const indexes = new IndexAdviser(context, script);
  // Checking one setting on the whole workload takes about as long as the survey did, so time is kept for two.
  const spare = 1 - (2 * surveyMs) / Math.max(sandbox.remainingMs, 1);
  const examineShare =
    slow.length > 1 ? Math.max(SHARES.leastExamine, Math.min(SHARES.examine, spare)) : SHARES.examine;
  const finished = [
    await forEach(context, slow, examineShare, (subject) => {
      options.progress(
        `Examining ${slow.indexOf(subject) + 1} of ${slow.length}: statement ${subject.number}, ${duration(stakeMs(subject))} at stake`,
      );
      return examine(context, subject, settings);
    }),
    await sandbox.within(SHARES.script * sandbox.remainingMs, () => chooseFixes(context, script, slow)),
    await forEach(context, slow, SHARES.indexes, (subject) => indexes.advise(subject)),
    await forEach(context, slow, 1, (subject) => offerStatementFixes(context, script, subject)),
  ];
  return { fixes: script.fixes, isComplete: !finished.includes(false) };
}

function adviceFor(subject: Subject, fixes: readonly Fix[], slowMs: number): StatementAdvice {
  const { number, statement, baseline, current, profile, helpful, isFinished } = subject;
  const [{ sql, line, values, hidesWork }] = statement.calls;
  const savings = new Map([...helpful].map(([candidate, { ms }]) => [candidate, 1 - ms / baseline[0].ms]));
  const causes = causesAmong(subject.suspects, new Map([...savings, ...subject.indexSavings]));
  const own = fixes.filter(({ effects }) =>
    effects.some((one) => one.statement === number && one.afterMs < one.beforeMs),
  );
  const [fastest] = [current[0], ...helpful.values()].sort((a, b) => a.ms - b.ms);
  const reduced = statement.calls[0].form.isReduced
    ? ['It writes or locks rows, so only a SELECT that finds the same rows was timed.']
    : [];
  return {
    number,
    sql,
    line,
    values,
    valuesDrawn: statement.valuesDrawn,
    calls: statement.shape.calls,
    timedCalls: baseline.length,
    ms: meanMs(baseline),
    timedOut: baseline.some(({ timedOut }) => timedOut),
    stakeMs: stakeMs(subject),
    afterMs: current.some((timing, i) => timing !== baseline[i]) ? meanMs(current) : undefined,
    outcome: isFinished ? 'examined' : !profile && baseline[0].ms < slowMs ? 'quick' : 'unfinished',
    causes: causes.length === 0 && profile && isFinished ? [volumeCause(profile, hidesWork)] : causes,
    fixes: own.map((fix) => fix.number),
    notes: [...reduced, ...subject.notes],
    plan: profile?.plan,
    fixedPlan: own.length > 0 && fastest !== baseline[0] ? fastest.plan : undefined,
  };
}

function notReproduced({ number, statement: { shape, calls }, baseline }: Subject, slowMs: number): string[] {
  const recordedMs = (shape.totalMs ?? 0) / shape.calls;
  if (recordedMs < slowMs || recordedMs < UNLIKE * baseline[0].ms) return [];
  return [
    `Statement ${number} (${shortened(calls[0].sql, 90)}) took ${duration(recordedMs)} a call on the server, and ${duration(baseline[0].ms)} here. Its time may go to other values, to writing or to locks. A log with its real values would tell more.`,
  ];
}

export async function advise(given: Partial<AdviseOptions> = {}): Promise<Advice> {
  const options: AdviseOptions = {
    ...DEFAULTS,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  };
  await loadParser();
  const fromFile = options.workload === undefined ? undefined : await collectFromFile(options.workload);
  const sandbox = await Sandbox.open(options.db, options);
  try {
    const facts = await readFacts(sandbox, options.role);
    const [catalog, reach] = [new Catalog(sandbox, facts), new ReachFinder(sandbox, facts)];
    const context = { options, sandbox, facts, catalog, reach, stopwatch: new Stopwatch(options.timeoutMs) };
    const { shapes, skipped, notes } = fromFile ?? (await collectFromServer(sandbox, facts));
    const source = options.workload ?? 'pg_stat_statements';
    if (shapes.length === 0) {
      const why = skipped.slice(0, 3).map(({ line, reason }) => `${line ? `Line ${line}: ` : ''}${reason}.`);
      throw new RowcastError([`${source} has no query to advise on.`, ...why, ...notes].join(' '));
    }
    options.progress(`Timing ${count(shapes.length, 'statement')} from ${source}`);
    sandbox.startClock(options.budgetMs);
    const surveyed = await survey(context, shapes, (shapes.length > 1 ? SHARES.survey : 1) * options.budgetMs);
    const { fixes, isComplete } = await findFixes(context, surveyed.subjects, options.budgetMs - sandbox.remainingMs);
    notes.push(...surveyed.subjects.flatMap((subject) => notReproduced(subject, options.slowMs)));
    if (options.interrupt?.aborted)
      notes.push('The run was interrupted. Fixes that were not yet checked are left out.');
    else if (!isComplete)
      notes.push('The time ran out, and fixes that were not yet checked are left out. Raise --budget for more.');
    return {
      format: 1,
      database: facts.database,
      role: facts.role,
      serverVersion: facts.version,
      searchPath: facts.searchPath,
      source,
      statements: surveyed.subjects.map((subject) => adviceFor(subject, fixes, options.slowMs)),
      fixes,
      skipped: [...skipped, ...surveyed.skipped],
      notes,
    };
  } catch (error) {
    throw error instanceof OutOfTime ? new RowcastError('advise was interrupted before it had timed anything.') : error;
  } finally {
    await sandbox.close();
  }
}
