/** One search: what is done with one sampled call. It audits the verdict if there is one, and then tries candidates. */
import { audit } from './audit.js';
import { addSample, savingOf } from './baseline.js';
import { goalOf } from './compare.js';
import type { Context } from './context.js';
import type { TrialsRequest } from './protocol.js';
import { Race } from './race.js';
import { isHeld, isRoundOver, startRound } from './schedule.js';
import type { Sample } from './state.js';
import type { Steps } from './trials.js';
import { Trials } from './trials.js';

/** PostgreSQL's plan runs first, to give the time to beat. Past this limit the caller's time serves instead. */
const FIRST_RUN = { mostMs: 300, slackMs: 50 };

/** The best that is known of PostgreSQL's plan with these constants. On a busy server a caller mostly waits its turn. */
function sampleOf({ postgres }: Trials, { callerEnd, callerMs, isBusy }: TrialsRequest): Sample {
  const isCallerBetter = postgres.isFloor && !isBusy && (callerEnd === 'finished' || callerEnd === 'cancelled');
  if (!isCallerBetter || callerMs < postgres.ms) return { ms: postgres.ms, isFloor: postgres.isFloor };
  return { ms: callerMs, isFloor: callerEnd === 'cancelled' };
}

function noteSample({ situation, count }: Context, request: TrialsRequest, trials: Trials): void {
  const sample = sampleOf(trials, request);
  const { chosenCallMs = 0, unauditedCalls } = situation;
  const claimed = savingOf(situation, chosenCallMs).ms;
  if (sample.ms > 0 && addSample(situation, sample)) {
    // The call that starts a search is often an unusually slow one.
    count({ savedMs: unauditedCalls * Math.min(0, savingOf(situation, chosenCallMs).ms - claimed) });
    situation.unauditedCalls = 0;
  }
  if (request.callerEnd !== 'rescued' || situation.rescuedAgainstMs === undefined) return;
  const savedMs = Math.max(0, sample.ms - situation.rescuedAgainstMs);
  situation.rescuedAgainstMs = undefined;
  count({ savedMs, floorSavedMs: sample.isFloor ? savedMs : 0 });
}

function* auditAndImprove(context: Context, request: TrialsRequest, trials: Trials): Steps {
  const { situation, now } = context;
  const best = yield* audit(context, request, trials);
  noteSample(context, request, trials);
  if (!best) return;
  const isOver = isRoundOver(situation, request, now());
  const round = isOver ? startRound(situation, request, sampleOf(trials, request).ms, now()) : situation.round;
  if (round && (isOver || round.left > 0)) yield* new Race(context, request, trials, round, best).run();
}

function* findWinner(context: Context, request: TrialsRequest, trials: Trials): Steps {
  const { situation, now } = context;
  const { callerMs, callerEnd } = request;
  const isSettled = situation.round?.left === 0 && Object.keys(situation.round.tried).length > 0;
  if (isHeld(situation) || (isSettled && !isRoundOver(situation, request, now(), callerMs))) return;

  const limitMs = callerEnd === 'finished' ? 2 * callerMs + FIRST_RUN.slackMs : FIRST_RUN.mostMs;
  const first = yield* trials.run(0, Math.min(limitMs, FIRST_RUN.mostMs));
  const { postgres } = trials;
  const peakMs = postgres.isFloor ? Math.max(postgres.ms, callerMs) : postgres.ms;
  situation.obstacle = first.end === 'failed' ? 'failed' : goalOf(peakMs) <= 0 ? 'quick' : undefined;
  if (situation.obstacle) return;
  const earlier = isRoundOver(situation, request, now(), peakMs) ? undefined : situation.round;
  const round = earlier ?? startRound(situation, request, peakMs, now());
  // Quick constants say nothing of the slow ones for which the round was begun, unless it starts afresh with them.
  if (Object.keys(round.tried).length === 0) round.peakMs = peakMs;
  if (4 * peakMs >= round.peakMs) yield* new Race(context, request, trials, round).run();
  // What PostgreSQL's plan took with other constants, or other data, is no ground for a new verdict's savings.
  if (situation.winner) Object.assign(situation, { samples: [], unauditedCalls: 0 });
  noteSample(context, request, trials);
}

export function* search(context: Context, request: TrialsRequest): Steps {
  const { statement, situation } = context;
  situation.features = request.features;
  if (statement.pin) return;
  yield* (situation.winner ? auditAndImprove : findWinner)(context, request, new Trials(request));
}
