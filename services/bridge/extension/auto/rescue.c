/* Decides at each pause whether to race a rival against the running plan. budget.c says for how long. */
#include "auto/execution.h"
#include "auto/settings.h"
#include "report/report.h"

#include "access/xact.h"
#include "common/hashfn.h"
#include "jit/jit.h"

/* Each pause comes when the plan has run this many times as long as at the one before. */
#define PAUSE_FACTOR 1.5
#define SHORTEST_PAUSE_MS 0.2

/* PostgreSQL's plan may be quick for these constants, so it runs for this share of a chosen plan's time first. */
#define HEAD_START_SHARE 0.04
/* A subquery that has run this often is worth caching. */
#define MANY_RUNS 4
#define MAX_RESTARTS 2
/* A plan that would be compiled with optimization first runs without, for this share of its costed time, up to a bound. */
#define UNCOMPILED_SHARE 0.03
#define UNCOMPILED_MS 350

static double
flip_ms_of(const Execution *execution)
{
	return USUAL_FACTOR * execution->known.habit.good.usual_ms + NOISE_MS;
}

/* Workers and compiling cannot be paused, nor can a write inside a subplan. Such a plan is judged before it begins. */
static bool
is_hard_to_pause(const Execution *execution)
{
	const PlanState *producer = execution->supply.producer;

	return producer->state->es_use_parallel_mode || execution->query->plannedstmt->jitFlags != PGJIT_NONE ||
		(producer != execution->query->planstate && execution->postgres->subplans != NIL);
}

/* A row that cannot be held ends all racing. */
static bool
can_have_head_start(const Execution *execution)
{
	const Supply *supply = &execution->supply;

	return !is_hard_to_pause(execution) && supply->may_hold && !supply->may_fetch_more;
}

double
first_pause_of(const Execution *execution)
{
	const Known *known = &execution->known;
	double		head_start_ms = HEAD_START_SHARE * known->verdict.chosen_ms;

	if (auto_settings.forcing == FORCE_RESCUE || (auto_settings.forcing == FORCE_TRIALS && known->verdict.switches != 0))
		return 0;
	if (known->verdict.switches != 0 && known->check_ms > 0 && !known->is_pinned)
		return known->check_ms;
	if (known->verdict.switches != 0)
		return known->is_pinned || head_start_ms < SHORTEST_PAUSE_MS || !can_have_head_start(execution) ? 0 : head_start_ms;
	if (deserves_another_look(execution))
		return is_hard_to_pause(execution) ? 0 : auto_settings.rescue_after_ms;
	if (has_flipped(execution) && known->lost_races == 0)
		return Min(flip_ms_of(execution), Max(known->quiet_ms, auto_settings.rescue_after_ms));
	if (known->quiet_ms > 0)
		return Max(known->quiet_ms, auto_settings.rescue_after_ms);
	if (is_hard_to_pause(execution) && known->history.calls == 0 && costed_ms_of(execution) > auto_settings.rescue_after_ms)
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

	double		start_ms = now_ms();
	double		postponed_ms = postpone_timeout(limit_ms == INFINITY ? 0 : limit_ms);
	AttemptEnd	end = race(execution, rival, limit_ms);

	postpone_timeout(now_ms() - start_ms - postponed_ms);
	elog(DEBUG1, "rowcast: choice %s %s after %.1f ms of %.1f", choice_of(rival->candidate.switches, 0),
		 end == ATTEMPT_FINISHED ? "won" : end == ATTEMPT_CUT ? "was cut" : "failed", rival->ms, limit_ms);
	rescue->races++;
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

/*
 * How long the verdict's plan may run now, or 0. These constants may suit PostgreSQL's plan, so it first gets only about
 * its usual time. It gets more if PostgreSQL's plan has then run as long without ending.
 */
static double
verdict_budget_of(const Execution *execution)
{
	const Verdict *verdict = &execution->known.verdict;
	const Rival *rival = rival_of_kind(&execution->rescue, RIVAL_VERDICT);

	if (verdict->switches == 0)
		return 0;
	if (rival == NULL)
		return execution->known.is_pinned ? INFINITY : USUAL_FACTOR * verdict->chosen_ms + SAFE_MS;

	/* PostgreSQL's known time is often only a floor. */
	double		budget_ms = Max(verdict->postgres_ms, execution->rescue.paused_ms) / 2;

	return rival->part && execution->rescue.paused_ms >= rival->given_ms && budget_ms > 2 * rival->given_ms ? budget_ms : 0;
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
	Rival	   *chosen = rival_of_kind(&execution->rescue, RIVAL_VERDICT);
	double		budget_ms = verdict_budget_of(execution);

	if (budget_ms > 0 && run_race(execution, chosen ? chosen : plan_known_rival(execution, RIVAL_VERDICT), budget_ms))
		return true;
	return awaits_last_good(execution) &&
		run_race(execution, plan_known_rival(execution, RIVAL_LAST_GOOD), flip_ms_of(execution) + execution->rescue.paused_ms);
}

/* A plan is compiled because it was costed high. If it is quick all the same, compiling is most of its time. */
static bool
race_without_jit(Execution *execution, const Outlook *outlook)
{
	PlannedStmt *plan = without_jit(execution->postgres);
	Rival	   *rival = palloc0(sizeof(Rival));

	rival->kind = RIVAL_NEW;
	rival->candidate = (Candidate) {.switches = SWITCH_REPLAN, .plan = plan, .shape = shape_of(plan), .survey = execution->source->survey};
	rival->part = producer_plan(plan);
	return run_race(execution, rival, Min(UNCOMPILED_SHARE * outlook->costed_ms, UNCOMPILED_MS));
}

void
race_rivals(Execution *execution, const Run *run)
{
	if (race_known_rivals(execution) || !auto_settings.rescue || execution->known.is_pinned)
		return;
	/* This pause was meant only for the last good plan. */
	if (has_flipped(execution) && execution->rescue.restarts == 0 && !deserves_another_look(execution) && execution->rescue.paused_ms > NOISE_MS &&
		execution->rescue.paused_ms < Max(execution->known.quiet_ms, Min(flip_ms_of(execution), auto_settings.rescue_after_ms)))
		return;
	for (;;)
	{
		Outlook		outlook = outlook_of(execution, run);
		Rival	   *best = best_rival(execution, &outlook);

		if (!(best && is_decisive(&outlook, best)) && plan_next_rival(execution, &outlook))
			continue;
		/* The cause names the node whose estimate was worst, which the counts may show before its rows do. */
		if (best && execution->rescue.counts)
			execution->rescue.evidence = weigh_run(run, execution->postgres, &execution->source->survey, execution->rescue.counts);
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

static bool
must_stop_workers(Execution *execution, const Run *run)
{
	if (verdict_budget_of(execution) > 0 || awaits_last_good(execution))
		return true;
	if (!auto_settings.rescue || execution->known.is_pinned || execution->rescue.restarts >= MAX_RESTARTS)
		return false;

	Outlook		outlook = outlook_of(execution, run);

	return is_worth_stopping(execution, &outlook);
}

/*
 * For tests: races a random plan at a random checkpoint, for a random time. The chance falls with each checkpoint, so
 * that short plans are rescued and long ones also late. Only the timer pauses a filter, so now and then that is set.
 */
static double
force_rescue(Execution *execution, const Run *run)
{
	/* Only the session's statements are counted, so that a test meets the same plans in each run. */
	static TimestampTz latest_start;
	static uint32 statements;

	statements += latest_start != GetCurrentStatementStartTimestamp();
	latest_start = GetCurrentStatementStartTimestamp();

	uint32		seed = mix(execution->source->situation, statements);
	uint32		pauses = execution->rescue.forced_pauses++;
	uint32		random = mix(seed, pauses);

	if (random % (3 + pauses) != 0)
		return random >> 27 == 0 ? SHORTEST_PAUSE_MS / 10 : 0;
	random = mix(~seed, list_length(execution->rescue.rivals));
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
	mark_pace(run, elapsed_ms);
	if (auto_settings.forcing == FORCE_RESCUE)
		return force_rescue(execution, run);
	/* Another backend may have found a plan meanwhile. */
	if (at && execution->known.verdict.switches == 0 && !execution->is_explained && !recall(execution))
		return INFINITY;
	rescue->subquery_pauses = at && at->subplan && at->subplan->rows + at->subplan->ends >= MANY_RUNS &&
		!bms_is_empty(at->subplan->node->plan->extParam) ? rescue->subquery_pauses + 1 : 0;

	bool		must_stop = false;

	if (IsInParallelMode())
		must_stop = must_stop_workers(execution, run);
	else
		race_rivals(execution, run);
	if (must_stop)
	{
		rescue->restarts++;
		postpone_timeout(elapsed_ms - rescue->lost_ms);
		rescue->lost_ms = elapsed_ms;
	}
	rescue->next_ms = Max(PAUSE_FACTOR * elapsed_ms, has_flipped(execution) && elapsed_ms < flip_ms_of(execution) ?
						  flip_ms_of(execution) : auto_settings.rescue_after_ms);
	if (must_stop || rescue->winner)
		return STOP_RUN;
	/* The call may end in a cancel, and then nothing can be read any more. */
	if (at && !execution->is_explained)
		note_slow_call(execution, elapsed_ms);
	return rescue->next_ms - elapsed_ms;
}
