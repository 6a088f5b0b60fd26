/** The fourth step: indexes for what is still slow. They are built and measured only if the user allows it. */
import { quoteName } from '../../query/schema.js';
import { quoteText } from '../../query/sql/write.js';
import type { Fix } from '../advice.js';
import type { Context } from '../context.js';
import { withChanges } from '../fixes/candidate.js';
import type { IndexCandidate } from '../fixes/indexes.js';
import { indexesFor } from '../fixes/indexes.js';
import { explain } from '../plans/explain.js';
import { nodesOf, textAt } from '../plans/nodes.js';
import { profileOf } from '../plans/profile.js';
import { OWN_MARK } from '../server/give-way.js';
import { isSetback } from '../server/sandbox.js';
import type { Script } from './script.js';
import type { Subject } from './subject.js';
import { effectOf, MENDED } from './subject.js';

const MOST_BUILT = 2;
/** An estimate is rough, so it must promise more than a measurement has to show. */
const LEAST_ESTIMATED_SAVING = 0.7;

/** Whether the planner would use the index. Undefined without hypopg, or for an index that it cannot imitate. */
async function wouldBeUsed(
  context: Context,
  script: Script,
  subject: Subject,
  index: IndexCandidate,
): Promise<boolean | undefined> {
  const schema = context.facts.extensions.hypopg;
  if (!schema) return undefined;
  try {
    return await withChanges(context, script.changesFor([subject]), async (trial) => {
      trial.afterwards(`SELECT ${OWN_MARK} ${quoteName(schema)}.hypopg_reset()`);
      const create = `${quoteName(schema)}.hypopg_create_index(${quoteText(index.definition)})`;
      const [[name]] = (await trial.read(`SELECT ${OWN_MARK} indexname FROM ${create}`)).rows;
      const { plan } = await explain(trial, subject.statement.calls[0], 'plan');
      return nodesOf(plan).some((step) => textAt(step, 'Index Name') === name);
    });
  } catch (error) {
    if (isSetback(error)) return undefined;
    throw error;
  }
}

/** The estimate is for the slowest call, and for those that are about as slow. */
function estimatedMs({ current }: Subject, saving: number): number {
  return current.reduce((sum, { ms }) => sum + (ms > current[0].ms / 4 ? ms * (1 - saving) : ms), 0) / current.length;
}

export class IndexAdviser {
  private readonly estimated: { index: IndexCandidate; effects: Fix['effects'][number][] }[] = [];

  constructor(
    private readonly context: Context,
    private readonly script: Script,
  ) {}

  async advise(subject: Subject): Promise<void> {
    const { context, script } = this;
    const [[call], [now]] = [subject.statement.calls, subject.current];
    if (!subject.profile || now.ms < context.options.slowMs) return;
    const isUnchanged = now === subject.baseline[0];
    const profile = isUnchanged ? subject.profile : await profileOf(context, call, now, script.changesFor([subject]));
    for (const index of (await indexesFor(context, profile)).slice(0, MOST_BUILT)) {
      const { obstacle } = index.changes[0];
      if (obstacle) subject.notes.add(`Not built: ${index.title}, because ${obstacle}.`);
      const isBuilt = context.options.buildIndexes && !obstacle;
      if (isBuilt) context.options.progress(`Building and checking: ${index.title}`);
      if (!(isBuilt ? await script.consider(index, [subject]) : await this.estimate(subject, index))) continue;
      // The cause points at a node of the plan as it is today.
      if (!isUnchanged) return;
      subject.suspects.push({ cause: index.cause, fixes: [index], isLikely: false });
      subject.indexSavings.set(index, isBuilt ? 1 - subject.current[0].ms / now.ms : index.saving);
      return;
    }
  }

  private async estimate(subject: Subject, index: IndexCandidate): Promise<boolean> {
    const isMended = subject.current[0].ms * MENDED < subject.baseline[0].ms;
    if (isMended || index.saving < LEAST_ESTIMATED_SAVING) return false;
    const effect = effectOf(subject, subject.current, estimatedMs(subject, index.saving));
    const serves = ({ table, keys }: IndexCandidate): boolean =>
      table.oid === index.table.oid && index.keys.every((key, i) => keys[i] === key);
    const earlier = this.estimated.find((one) => serves(one.index));
    if (earlier) {
      earlier.effects.push(effect);
      return true;
    }
    const isUsed = await wouldBeUsed(this.context, this.script, subject, index);
    if (isUsed === false) return false;
    const effects = [effect];
    this.estimated.push({ index, effects });
    const notes = [
      `Not built: the time after is estimated from the rows that it would spare${isUsed ? ', and hypopg shows that the planner would use it' : ''}. Measure it with --build-indexes.`,
      ...index.notes,
      ...(index.table.isOwned ? [] : [`Only ${index.table.owner} may create it.`]),
    ];
    // A statement that fails would stop a script that is run with ON_ERROR_STOP.
    const lacking = index.table.isOwned
      ? {}
      : { apply: [], undo: [], notes: [...notes, ...index.changes[0].apply.map((sql) => `${sql};`)] };
    this.script.add(index, { effects, evidence: isUsed ? 'hypopg' : 'estimated', notes, ...lacking });
    return true;
  }
}
