/*
 * Decides at each pause whether to race a rival against the running plan, and for how long.
 *
 * A lost race is time that the caller pays. So rivals are planned only within a small share of the plan's time unless
 * there is evidence against the plan, and are given much time only if the costs say that it has far to go.
 */
#include "auto/execution.h"
#include "auto/settings.h"
#include "report/report.h"

#include "access/xact.h"
#include "common/hashfn.h"
#include "jit/jit.h"

/* Each pause comes when the plan has run this many times as long as at the one before. */
#define PAUSE_FACTOR 1.5
#define SHORTEST_PAUSE_MS 0.2

/* Evidence: the plan has taken this many times what its cost implies, or has become this many times dearer. */
#define OVERRUN_FACTOR 8
#define GROSS_OVERRUN_FACTOR 100
#define NOTABLE_GROWTH 3
/* Or it has taken this many times its usual time, plus a little for noise. */
#define USUAL_FACTOR 3
#define NOISE_MS 2

/* Without evidence, planning rivals takes at most this share of the time that the plan is expected to take. */
#define PLANNING_SHARE 0.03
/* Planning with counts takes about twice PostgreSQL's planning, and this much for probes. */
#define PROBE_MS 1.5

/* On weak evidence, all lost races together take at most this much, which no caller would call a slowdown. */
#define SAFE_SHARE 0.4
#define SAFE_MS 35
/* A rival that the costs make this many times quicker gets a share of the running plan's expected time. */
#define CLEAR_GAIN 3
#define DECISIVE_GAIN 20
#define BOLD_SHARE 0.35
/* Costs predict times only within about this factor. */
#define COST_ERROR 6
/* A rival that was cut runs again only if it can be given this many times as long. */
#define RETRY_FACTOR 2.5

/* PostgreSQL's plan may be quick for these constants, so it runs for this share of a chosen plan's time first. */
#define HEAD_START_SHARE 0.04
/* A subquery that has run this often is worth caching. */
#define MANY_RUNS 4
#define MAX_RESTARTS 2

static double
costed_ms_of(const Execution *execution)
{
	return Max(execution->supply.producer->plan->total_cost * MS_PER_COST, 0.01);
}

static double
flip_ms_of(const Execution *execution)
{
	return USUAL_FACTOR * execution->known.habit.good.usual_ms + NOISE_MS;
}

/* Neither workers nor compiling can be paused, so such a plan is judged before it begins. */
static bool
is_hard_to_pause(const Execution *execution)
{
	return execution->supply.producer->state->es_use_parallel_mode || execution->query->plannedstmt->jitFlags != PGJIT_NONE;
}

static double
planning_ms_of(const Execution *execution)
{
	return 2 * execution->source->plan_ms + PROBE_MS;
}

double
first_pause_of(const Execution *execution)
{
	const Known *known = &execution->known;
	const Supply *supply = &execution->supply;
	double		head_start_ms = HEAD_START_SHARE * known->verdict.chosen_ms;

	if (auto_settings.forcing == FORCE_RESCUE)
		return 0;
	if (known->verdict.switches != 0)
		return known->is_pinned || head_start_ms < SHORTEST_PAUSE_MS || is_hard_to_pause(execution) || !supply->may_hold ||
			supply->may_fetch_more ? 0 : head_start_ms;
	if (known->quiet_ms > 0)
		return Max(known->quiet_ms, auto_settings.rescue_after_ms);
	if (has_flipped(execution))
		return Min(flip_ms_of(execution), auto_settings.rescue_after_ms);
	if (is_hard_to_pause(execution) && known->history.calls == 0)
		return 0;
	return auto_settings.rescue_after_ms;
}

/* Returns whether the rival won. */
static bool
run_race(Execution *execution, Rival *rival, double limit_ms)
{
	Rescue	   *rescue = &execution->rescue;

	if (rival->part == NULL)
		return false;

	AttemptEnd	end = race(execution, rival, limit_ms);

	elog(DEBUG1, "rowcast: choice %s %s after %.1f ms of %.1f", choice_of(rival->candidate.switches, 0),
		 end == ATTEMPT_FINISHED ? "won" : end == ATTEMPT_CUT ? "was cut" : "failed", rival->ms, limit_ms);
	rival->given_ms = limit_ms;
	rescue->spent_ms += rival->ms;
	if (end == ATTEMPT_FAILED)
		rival->part = NULL;
	if (end != ATTEMPT_FINISHED)
		return false;
	rescue->winner = rival;
	if (execution->is_explained)
		offer_rescue(execution->query->plannedstmt, choice_of(rival->candidate.switches, execution->source->plan_shape.features),
					 psprintf("PostgreSQL's plan was stopped after %.1f ms, and this one gave the rows in %.1f ms. %s",
							  rescue->paused_ms, rival->ms, cause_of(execution, rival)), outline_of(rival->candidate.plan));
	else if (rival->kind != RIVAL_VERDICT)
		share_rescue(execution);
	return true;
}

static Outlook
outlook_of(Execution *execution, const Run *run)
{
	Rescue	   *rescue = &execution->rescue;
	const History *history = &execution->known.history;
	Outlook		outlook = {.elapsed_ms = rescue->paused_ms, .costed_ms = costed_ms_of(execution)};

	rescue->evidence = weigh_run(run, execution->postgres, &execution->source->survey, rescue->counts);
	outlook.expected_ms = outlook.costed_ms * rescue->evidence.growth;
	outlook.has_overrun = outlook.elapsed_ms > OVERRUN_FACTOR * outlook.costed_ms ||
		(history->calls > 0 && outlook.elapsed_ms > USUAL_FACTOR * history->usual_ms + NOISE_MS);
	outlook.repeats_subquery = rescue->subquery_pauses > 1 ||
		(rescue->subquery_pauses == 1 && outlook.expected_ms > CLEAR_GAIN * outlook.elapsed_ms);
	elog(DEBUG1, "rowcast: paused at %.1f ms%s; its cost implies %.1f ms, and %.1f with the known rows", outlook.elapsed_ms,
		 IsInParallelMode() ? " with workers" : "", outlook.costed_ms, outlook.expected_ms);
	return outlook;
}

static bool
may_plan(const Execution *execution, const Outlook *outlook)
{
	const Rescue *rescue = &execution->rescue;
	double		spent_ms = rescue->spent_ms + planning_ms_of(execution);

	if (outlook->has_overrun || outlook->repeats_subquery || rescue->evidence.growth >= NOTABLE_GROWTH)
		return planning_ms_of(execution) <= SAFE_SHARE * Max(outlook->elapsed_ms, outlook->expected_ms) + SAFE_MS;
	return spent_ms <= PLANNING_SHARE * Max(outlook->elapsed_ms, outlook->expected_ms);
}

/* How long the rival is worth running now, or 0. */
static double
budget_of(const Execution *execution, const Outlook *outlook, const Rival *rival)
{
	double		spent_ms = execution->rescue.spent_ms;
	double		left_ms = outlook->expected_ms - outlook->elapsed_ms;
	bool		is_gross = outlook->elapsed_ms > GROSS_OVERRUN_FACTOR * outlook->costed_ms;
	double		safe_ms = (is_gross ? 1 : SAFE_SHARE) * outlook->elapsed_ms + SAFE_MS - spent_ms;
	double		ample_ms = COST_ERROR * rival->expected_ms + NOISE_MS;
	double		budget_ms = 0;

	if (rival->part == NULL)
		return 0;
	/* It is the running plan with less work, so all that it can lose is the time so far. */
	if (rival->candidate.switches == (SWITCH_REPLAN | REWRITE_CACHED_SUBQUERY))
		return INFINITY;
	if (left_ms >= CLEAR_GAIN * rival->expected_ms)
		budget_ms = Min(Max(safe_ms, BOLD_SHARE * left_ms - spent_ms), Max(ample_ms, outlook->elapsed_ms + SAFE_MS));
	else if (outlook->has_overrun)
		budget_ms = Min(safe_ms, Max(ample_ms, outlook->elapsed_ms));
	return budget_ms >= rival->expected_ms / COST_ERROR && budget_ms >= RETRY_FACTOR * rival->given_ms ? budget_ms : 0;
}

/* Of the rivals that are worth running, one that has not yet run goes first, and then the cheapest. */
static Rival *
best_rival(const Execution *execution, const Outlook *outlook)
{
	Rival	   *best = NULL;
	ListCell   *cell;

	foreach(cell, execution->rescue.rivals)
	{
		Rival	   *rival = lfirst(cell);

		if (budget_of(execution, outlook, rival) > 0 &&
			(best == NULL || Max(rival->expected_ms, rival->given_ms) < Max(best->expected_ms, best->given_ms)))
			best = rival;
	}
	return best;
}

static bool
awaits_verdict(const Execution *execution)
{
	return execution->known.verdict.switches != 0 && !rival_of_kind(&execution->rescue, RIVAL_VERDICT);
}

static bool
awaits_last_good(const Execution *execution)
{
	return auto_settings.rescue && has_flipped(execution) && execution->rescue.paused_ms >= flip_ms_of(execution) &&
		has_skeleton(execution->known.good_skeleton) && !rival_of_kind(&execution->rescue, RIVAL_LAST_GOOD);
}

/* The plans that have been good before go first. Their times are known, so they need no costs. */
static bool
race_known_rivals(Execution *execution)
{
	const Verdict *verdict = &execution->known.verdict;

	if (awaits_verdict(execution) &&
		run_race(execution, plan_known_rival(execution, RIVAL_VERDICT), execution->known.is_pinned ? INFINITY :
				 Max(USUAL_FACTOR * verdict->chosen_ms, verdict->postgres_ms / 2) + SAFE_MS))
		return true;
	return awaits_last_good(execution) &&
		run_race(execution, plan_known_rival(execution, RIVAL_LAST_GOOD), flip_ms_of(execution) + execution->rescue.paused_ms);
}

/* A plan is compiled because it was costed high. If it is quick all the same, compiling is most of its time. */
static bool
race_without_jit(Execution *execution, const Outlook *outlook)
{
	PlannedStmt *plan = memcpy(palloc(sizeof(PlannedStmt)), execution->postgres, sizeof(PlannedStmt));
	Rival	   *rival = palloc0(sizeof(Rival));

	plan->jitFlags = PGJIT_NONE;
	rival->kind = RIVAL_NEW;
	rival->candidate = (Candidate) {.switches = SWITCH_REPLAN, .plan = plan, .shape = shape_of(plan), .survey = execution->source->survey};
	rival->part = producer_plan(plan);
	return run_race(execution, rival, Min(PLANNING_SHARE * outlook->costed_ms, 10 * SAFE_MS));
}

void
race_rivals(Execution *execution, const Run *run)
{
	if (race_known_rivals(execution) || !auto_settings.rescue || execution->known.is_pinned)
		return;
	for (;;)
	{
		Outlook		outlook = outlook_of(execution, run);
		Rival	   *best = best_rival(execution, &outlook);
		bool		is_decisive = best && outlook.expected_ms > DECISIVE_GAIN * best->expected_ms;

		if (!is_decisive && may_plan(execution, &outlook) && plan_next_rival(execution, &outlook))
			continue;
		if (best && run_race(execution, best, budget_of(execution, &outlook, best)))
			return;
		if (best)
			continue;
		if (run->points[run->producer->plan->plan_node_id].node == execution->supply.producer && execution->rescue.next_ms == 0 &&
			(execution->query->plannedstmt->jitFlags & PGJIT_OPT3) && execution->source->deferred == NIL && outlook.elapsed_ms < NOISE_MS)
			race_without_jit(execution, &outlook);
		return;
	}
}

/* While workers run, no rival can be planned or raced, and the plan's work so far is lost if they are stopped. */
static bool
is_worth_stopping(Execution *execution, const Run *run)
{
	if (awaits_verdict(execution) || awaits_last_good(execution))
		return true;
	if (!auto_settings.rescue || execution->known.is_pinned || execution->rescue.restarts >= MAX_RESTARTS)
		return false;

	Outlook		outlook = outlook_of(execution, run);
	const Rival *best = best_rival(execution, &outlook);
	double		left_ms = outlook.expected_ms - outlook.elapsed_ms;

	if (outlook.repeats_subquery && (offered_switches(execution->source) & REWRITE_CACHED_SUBQUERY))
		return execution->rescue.restarts == 0;
	if (best && left_ms > CLEAR_GAIN * (best->expected_ms + outlook.elapsed_ms))
		return true;
	return execution->rescue.restarts == 0 &&
		(outlook.elapsed_ms > 2 * OVERRUN_FACTOR * outlook.costed_ms ||
		 (execution->rescue.evidence.growth > DECISIVE_GAIN && left_ms > DECISIVE_GAIN * outlook.elapsed_ms));
}

/* For tests: goes on for a few checkpoints, and then races a random plan for a random time. */
static double
force_rescue(Execution *execution, const Run *run)
{
	static uint32 pauses;
	uint32		random = mix(execution->source->situation, ++pauses);

	if (random % 5 != 0)
		return 0;
	random = murmurhash32(random);
	if (IsInParallelMode())
		return execution->rescue.restarts++ < MAX_RESTARTS ? STOP_RUN : INFINITY;
	outlook_of(execution, run);
	if (run_race(execution, plan_random_rival(execution, random), random >> 30 == 0 ? 0.01 : 200))
		return STOP_RUN;
	return list_length(execution->rescue.rivals) < 3 ? 0 : INFINITY;
}

double
judge_pause(Execution *execution, Run *run, const Checkpoint *at)
{
	Rescue	   *rescue = &execution->rescue;
	double		elapsed_ms = own_time_of(execution);
	double		due_ms = rescue->next_ms > 0 ? rescue->next_ms : first_pause_of(execution);

	/* The timer goes by the wall clock, and on a busy machine the plan has had only a part of that time. */
	if (elapsed_ms < due_ms && auto_settings.forcing != FORCE_RESCUE)
		return Max(due_ms - elapsed_ms, SHORTEST_PAUSE_MS);
	if (!is_repeatable(execution->source))
	{
		execution->supply.may_hold = false;
		return INFINITY;
	}
	rescue->paused_ms = elapsed_ms;
	if (auto_settings.forcing == FORCE_RESCUE)
		return force_rescue(execution, run);
	/* Another backend may have found a plan meanwhile. */
	if (at && execution->known.verdict.switches == 0 && !execution->is_explained && !recall(execution))
		return INFINITY;
	rescue->subquery_pauses = at && at->subplan && at->subplan->rows + at->subplan->ends >= MANY_RUNS &&
		!bms_is_empty(at->subplan->node->plan->extParam) ? rescue->subquery_pauses + 1 : 0;

	bool		must_stop = false;

	if (IsInParallelMode())
		rescue->restarts += must_stop = is_worth_stopping(execution, run);
	else
		race_rivals(execution, run);
	rescue->next_ms = Max(PAUSE_FACTOR * elapsed_ms, has_flipped(execution) && elapsed_ms < flip_ms_of(execution) ?
						  flip_ms_of(execution) : auto_settings.rescue_after_ms);
	if (must_stop || rescue->winner)
		return STOP_RUN;
	/* The call may end in a cancel, and then nothing can be read any more. */
	if (at && !execution->is_explained)
		note_slow_call(execution, elapsed_ms);
	return rescue->next_ms - elapsed_ms;
}
