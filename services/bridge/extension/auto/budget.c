/*
 * How much of a caller's time may go to planning rivals and to racing them.
 *
 * A lost race is time that the caller pays. So a plan is looked into only within a small share of its time unless there
 * is evidence against it, and a rival is given much time only if the running plan has far to go.
 */
#include "auto/execution.h"
#include "auto/settings.h"

#include "access/xact.h"

/* Evidence: the plan takes this many times what its cost implies, or has become this many times dearer. */
#define OVERRUN_FACTOR 8
#define NOTABLE_GROWTH 10
/* Costly filters make a good plan late too, but not by this much. */
#define GROSS_OVERRUN_FACTOR 50

/* Without evidence, planning takes at most this share of the plan's time; or the larger one, up to LOOK_MS. */
#define PLANNING_SHARE 0.04
#define LOOK_SHARE 0.4
#define LOOK_MS 10
/* With evidence, it takes this share plus LOOK_MS. */
#define SUSPECT_SHARE 0.25
/* Other constants may need another plan, so the first calls are all looked into if that takes half the share. */
#define MAX_LOOKS 8
/* Planning with counts takes about this many times as long as PostgreSQL's planning, and this much for probes. */
#define COUNTING_FACTOR 1.5
#define PROBE_MS 1
#define PLANNING_ERROR 6		/* how far off that can be */

/* On weak evidence, all lost races together take at most this share plus SAFE_MS, and this share of a timeout. */
#define SAFE_SHARE 0.4
#define SAFE_TIMEOUT_SHARE 0.1
/* A rival that the costs make this many times quicker gets that share of the running plan's expected time. */
#define CLEAR_GAIN 3
/* With less gain than this, by the same counts, a rival was as often slower as faster. With more, it may run to its end. */
#define TRUSTED_GAIN 1.4
/* No other rival is planned before one that is this many times quicker has run. */
#define DECISIVE_GAIN 20
/* Costs predict times only within about this factor. */
#define COST_ERROR 6
#define ROOM_FACTOR 2			/* and a plan mostly takes up to this many times what they predict */
/* A rival that was cut runs again only if it can be given this many times as long. */
#define RETRY_FACTOR 2.5
/* A cached subquery is used on its cost alone if that is this many times lower. */
#define CACHING_GAIN 1.5
/* What it takes to end parallel workers and start them again. */
#define RESTART_MS 10

double
costed_ms_of(const Execution *execution)
{
	return Max(execution->supply.producer->plan->total_cost * MS_PER_COST, 0.01);
}

static double
counting_ms_of(const Execution *execution)
{
	return COUNTING_FACTOR * execution->source->plan_ms + PROBE_MS;
}

bool
deserves_another_look(const Execution *execution)
{
	const History *history = &execution->known.history;

	return history->calls > 0 && history->calls < MAX_LOOKS && execution->known.lost_races == 0 &&
		counting_ms_of(execution) < PLANNING_SHARE / 2 * history->usual_ms;
}

Outlook
outlook_of(Execution *execution, const Run *run)
{
	Rescue	   *rescue = &execution->rescue;
	const History *history = &execution->known.history;
	Outlook		outlook = {.elapsed_ms = rescue->paused_ms, .costed_ms = costed_ms_of(execution)};

	rescue->evidence = weigh_run(run, execution->postgres, &execution->source->survey, NULL);
	outlook.paced_ms = outlook.elapsed_ms + time_left_at_pace(run);

	/* If the counts say that every plan is slow, being slow is no evidence against this one. */
	double		explained_ms = OVERRUN_FACTOR * Max(outlook.costed_ms, rescue->least_ms);

	outlook.has_overrun = outlook.paced_ms > explained_ms ||
		(history->calls > 0 && outlook.elapsed_ms > USUAL_FACTOR * history->usual_ms + NOISE_MS);
	outlook.is_late = outlook.has_overrun || outlook.paced_ms > OVERRUN_FACTOR * outlook.costed_ms;
	outlook.is_lost = outlook.elapsed_ms > GROSS_OVERRUN_FACTOR * outlook.costed_ms ||
		(outlook.is_late && counts_on_stopping_early(execution->postgres));
	outlook.has_slow_loop = outlook.has_overrun && outlook.paced_ms > (1 + SAFE_SHARE) * outlook.elapsed_ms;
	outlook.has_grown = rescue->evidence.growth >= NOTABLE_GROWTH;
	outlook.repeats_subquery = rescue->subquery_pauses > 1 && outlook.elapsed_ms > CLEAR_GAIN * outlook.costed_ms;
	elog(DEBUG1, "rowcast: paused at %.1f ms%s; its cost implies %.1f ms, the rows so far %.1f, and its pace %.1f", outlook.elapsed_ms,
		 IsInParallelMode() ? " with workers" : "", outlook.costed_ms, outlook.costed_ms * rescue->evidence.growth, outlook.paced_ms);
	return outlook;
}

double
planning_budget_of(const Execution *execution, const Outlook *outlook, bool is_remedy)
{
	double		needed_ms = is_remedy ? execution->source->plan_ms : counting_ms_of(execution);
	double		whole_ms = Max(Max(outlook->costed_ms, outlook->paced_ms), execution->known.history.usual_ms);
	/* The growth comes from a rough model, which overstates it. */
	double		grown_ms = outlook->costed_ms * sqrt(execution->rescue.evidence.growth);
	double		budget_ms = outlook->is_late || outlook->has_grown || outlook->repeats_subquery ? SUSPECT_SHARE * Max(whole_ms, grown_ms) + LOOK_MS :
		Max(PLANNING_SHARE * whole_ms, Min(LOOK_SHARE * whole_ms, is_remedy ? SAFE_MS : LOOK_MS));

	if (execution->known.is_in_debt && !outlook->is_lost)
		budget_ms = PLANNING_SHARE * (is_remedy ? whole_ms : Max(whole_ms, grown_ms));
	budget_ms -= execution->rescue.spent_ms;
	/* A planning that is cut gives nothing for its time, so it gets room for the estimate's error. */
	return budget_ms < needed_ms ? 0 : Max(budget_ms, Min(PLANNING_ERROR * needed_ms, 2 * SAFE_MS));
}

/* Whether the plan's lateness is a reason to run this rival, whatever the two costs are. */
static bool
has_overrun(const Outlook *outlook, const Rival *rival)
{
	/* The counts know nothing of what a remedy would save. */
	if (rival->candidate.switches & REMEDIES)
		return outlook->is_lost;
	return outlook->has_overrun &&
		(outlook->is_lost || (rival->candidate.switches & SWITCH_NO_NESTLOOP) || rival->against_ms >= TRUSTED_GAIN * rival->expected_ms);
}

/* The running plan's time to go, by the estimates that the rival was planned with, or by a pace that they do not explain. */
static double
left_ms_of(const Outlook *outlook, const Rival *rival)
{
	return Max(has_overrun(outlook, rival) ? outlook->paced_ms : 0, rival->against_ms) - outlook->elapsed_ms;
}

/* It is the running plan with less work, so all that it can lose is the time so far. */
static bool
is_sure_bet(const Outlook *outlook, const Rival *rival)
{
	return rival->candidate.switches == (SWITCH_REPLAN | REWRITE_CACHED_SUBQUERY) && rival->given_ms < INFINITY &&
		(outlook->repeats_subquery || outlook->costed_ms - outlook->elapsed_ms > CACHING_GAIN * rival->expected_ms);
}

/* By the same estimates it is the cheaper plan, even with the running plan's work so far thrown away. */
static bool
is_better_from_the_start(const Outlook *outlook, const Rival *rival)
{
	double		left_ms = rival->against_ms - outlook->elapsed_ms;

	return rival->given_ms == 0 && left_ms >= TRUSTED_GAIN * rival->expected_ms && left_ms >= rival->expected_ms + SAFE_MS;
}

double
budget_of(const Execution *execution, const Outlook *outlook, const Rival *rival)
{
	double		spent_ms = execution->rescue.spent_ms;
	double		timeout_ms = statement_timeout_ms();
	double		safe_ms = Min(SAFE_SHARE * outlook->elapsed_ms, SAFE_TIMEOUT_SHARE * timeout_ms) + SAFE_MS - spent_ms;
	double		ample_ms = COST_ERROR * rival->expected_ms + NOISE_MS;
	double		left_ms = left_ms_of(outlook, rival);
	double		budget_ms = 0;

	if (rival->part == NULL)
		return 0;
	if (is_sure_bet(outlook, rival))
		return INFINITY;
	if (execution->known.is_in_debt && !outlook->is_lost)
		safe_ms = Min(safe_ms, 2 * PLANNING_SHARE * outlook->elapsed_ms - spent_ms);
	if (is_better_from_the_start(outlook, rival))
		budget_ms = COST_ERROR * Min(rival->against_ms, CLEAR_GAIN * rival->expected_ms) + SAFE_MS;
	else if (left_ms >= CLEAR_GAIN * rival->expected_ms)
		budget_ms = Min(Max(safe_ms, SAFE_SHARE * (outlook->elapsed_ms + left_ms) + SAFE_MS - spent_ms), Max(ample_ms, outlook->elapsed_ms) + SAFE_MS);
	else if (has_overrun(outlook, rival))
		budget_ms = Min(safe_ms, Max(ample_ms, outlook->elapsed_ms));
	budget_ms = Min(budget_ms, POSTPONED_SHARE * timeout_ms - spent_ms);
	/* A race that could make the call notably slower must have room to be won. */
	if (budget_ms < ROOM_FACTOR * rival->expected_ms)
		budget_ms = Min(budget_ms, has_overrun(outlook, rival) ? safe_ms : 0);
	return budget_ms >= rival->expected_ms / CLEAR_GAIN && budget_ms >= RETRY_FACTOR * rival->given_ms ? budget_ms : 0;
}

Rival *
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

bool
is_decisive(const Outlook *outlook, const Rival *rival)
{
	return Max(left_ms_of(outlook, rival), outlook->elapsed_ms) > DECISIVE_GAIN * rival->expected_ms ||
		(outlook->has_slow_loop && (rival->candidate.switches & SWITCH_NO_NESTLOOP));
}

bool
is_worth_stopping(const Execution *execution, const Outlook *outlook)
{
	const Rival *best = best_rival(execution, outlook);
	double		lost_ms = outlook->elapsed_ms + RESTART_MS;

	if (best && (is_sure_bet(outlook, best) || left_ms_of(outlook, best) > CLEAR_GAIN * (best->expected_ms + lost_ms)))
		return true;
	if (execution->rescue.restarts > 0)
		return false;
	if (outlook->repeats_subquery && execution->rescue.considered == 0 && (offered_switches(execution->source) & REWRITE_CACHED_SUBQUERY))
		return true;
	return outlook->elapsed_ms > 2 * OVERRUN_FACTOR * Max(outlook->costed_ms, execution->rescue.least_ms) ||
		(outlook->has_overrun && outlook->paced_ms > CLEAR_GAIN * lost_ms) ||
		(execution->rescue.counts == NULL && execution->rescue.evidence.growth > DECISIVE_GAIN && outlook->elapsed_ms > outlook->costed_ms &&
		 lost_ms < 2 * SAFE_MS);
}
