/* Which other plans are made for a running one, and in which order. */
#include "auto/execution.h"
#include "auto/settings.h"

/* The counts are asked for again, with newer rows, when those have made the plan this many times dearer and it has run on. */
#define RECOUNT_GROWTH 3
#define RECOUNT_FACTOR 2
/* A remedy that has been in vain is planned again once the plan has run for this many plannings' time. */
#define NEGLIGIBLE_FACTOR 150

#define WITH_COUNTS (SWITCH_COUNTS | SWITCH_FEEDBACK)

static const struct
{
	uint32		switches;
	int			banned_feature; /* no estimate favours a ban, so it is only for a plan with this feature that is far off */
}			kinds[] = {
	{REWRITE_CACHED_SUBQUERY, 0},
	{REWRITE_HASHED_NOT_IN, 0},
	{REWRITE_IMPLIED_BOUND, 0},
	{REWRITE_SPLIT_OR, 0},
	{SWITCH_JOIN_LIMITS, 0},
	{WITH_COUNTS, 0},
	{WITH_COUNTS | SWITCH_NO_NESTLOOP, FEATURE_NESTLOOP},
	{WITH_COUNTS | SWITCH_NO_INDEXSCAN, FEATURE_INDEXSCAN},
};

Rival *
rival_of_kind(const Rescue *rescue, RivalKind kind)
{
	ListCell   *cell;

	foreach(cell, rescue->rivals)
		if (((Rival *) lfirst(cell))->kind == kind)
			return lfirst(cell);
	return NULL;
}

static bool
is_new_plan(const Execution *execution, const Rival *rival)
{
	ListCell   *cell;

	foreach(cell, execution->rescue.rivals)
	{
		const Rival *other = lfirst(cell);

		if (other->candidate.plan && other->candidate.shape.hash == rival->candidate.shape.hash)
			return false;
	}
	return rival->candidate.shape.hash != execution->source->plan_shape.hash;
}

/* Adds a planned rival, with a part to attempt if it can give the producer's rows. */
static Rival *
add_rival(Execution *execution, Rival *rival, bool must_be_new)
{
	const PlannedStmt *plan = rival->candidate.plan;
	Rescue	   *rescue = &execution->rescue;

	rescue->spent_ms += rival->candidate.plan_ms;
	postpone_timeout(rival->candidate.plan_ms);
	if (plan && (!must_be_new || is_new_plan(execution, rival)) && !is_stale(execution->source, execution->postgres))
		rival->part = producer_plan(plan);
	if (rival->part && !has_same_columns(rival->part->planTree, execution->supply.producer->plan))
		rival->part = NULL;
	if (rival->part)
		rival->expected_ms = ms_of_cost(rival->part->planTree);
	elog(DEBUG1, "rowcast: choice %s was planned in %.1f ms; its cost implies %.1f ms", choice_of(rival->candidate.switches, 0),
		 rival->candidate.plan_ms, rival->part ? rival->expected_ms : INFINITY);
	rescue->rivals = lappend(rescue->rivals, rival);
	return rival;
}

Rival *
plan_known_rival(Execution *execution, RivalKind kind)
{
	const Known *known = &execution->known;
	Rival	   *rival = palloc0(sizeof(Rival));

	rival->kind = kind;
	if (kind == RIVAL_VERDICT)
		plan_verdict(&rival->candidate, &known->verdict, execution->source, execution->query->params, false);
	else
	{
		rival->candidate = (Candidate) {.switches = SWITCH_REPLAN | SWITCH_LAST_GOOD, .skeleton = known->good_skeleton};
		plan_candidate(&rival->candidate, execution->source, execution->query->params, false);
	}
	/* With the parameters' values or with more memory, even the same nodes may do less. */
	return add_rival(execution, rival, !(execution->source->plan_shape.features & FEATURE_GENERIC) &&
					 !(rival->candidate.switches & SWITCH_MORE_MEMORY) && auto_settings.forcing == FORCE_NOTHING);
}

static Rival *
plan_new_rival(Execution *execution, uint32 switches, double limit_ms, bool must_be_new)
{
	Rival	   *rival = palloc0(sizeof(Rival));

	rival->kind = RIVAL_NEW;
	rival->candidate = (Candidate) {.switches = SWITCH_REPLAN | switches, .limit_ms = limit_ms};
	if (switches != 0 && (switches & ~REWRITES_OF_PLANS) == 0 && execution->source->deferred == NIL)
		rival->candidate.original = execution->postgres;
	/* A remedy keeps PostgreSQL's estimates, so that the two costs compare. */
	if (switches & ~REMEDIES)
		give_seen_rows(&rival->candidate, execution->rescue.evidence.seen);
	plan_candidate(&rival->candidate, execution->source, execution->query->params, false);
	return add_rival(execution, rival, must_be_new);
}

static bool
is_called_for(const Execution *execution, const Outlook *outlook, size_t kind)
{
	const Rescue *rescue = &execution->rescue;
	uint32		remedy = kinds[kind].switches & REMEDIES;
	int			banned = kinds[kind].banned_feature;

	if (rescue->considered & (1 << kind))
		return kinds[kind].switches == WITH_COUNTS && rescue->evidence.growth > RECOUNT_GROWTH * rescue->counted_growth &&
			outlook->elapsed_ms > Max(RECOUNT_FACTOR * rescue->counted_at_ms, outlook->costed_ms);
	if (remedy != 0)
		return (remedy & rescue->offered) &&
			((remedy & REWRITES_OF_PLANS) || outlook->is_lost || (remedy & ~(execution->known.habit.fruitless | execution->known.vain_remedies)) ||
			 outlook->elapsed_ms > NEGLIGIBLE_FACTOR * execution->source->plan_ms);
	return banned == 0 || ((banned & execution->source->plan_shape.features) && outlook->has_overrun &&
						   (outlook->is_lost || (banned == FEATURE_NESTLOOP && outlook->has_slow_loop)));
}

bool
plan_next_rival(Execution *execution, const Outlook *outlook)
{
	Rescue	   *rescue = &execution->rescue;

	if (rescue->considered == 0)
		rescue->offered = offered_switches(execution->source) & ~execution->known.verdict.banned;
	for (size_t kind = 0; kind < lengthof(kinds); kind++)
	{
		uint32		switches = kinds[kind].switches;
		double		limit_ms = switches & REWRITES_OF_PLANS ? SAFE_MS : planning_budget_of(execution, outlook, (switches & REMEDIES) != 0);

		if (limit_ms <= 0 || !is_called_for(execution, outlook, kind))
			continue;
		rescue->considered |= 1 << kind;

		Rival	   *rival = plan_new_rival(execution, (switches & SWITCH_COUNTS) && is_data_in_memory() ? switches | SWITCH_CACHED_COSTS : switches,
											limit_ms, true);

		if (switches & REMEDIES)
			rival->against_ms = outlook->costed_ms;
		if (switches != WITH_COUNTS)
			return true;
		rescue->counted_at_ms = outlook->elapsed_ms;
		rescue->counted_growth = rescue->evidence.growth;
		if (rival->candidate.plan)
			rescue->counts = &rival->candidate.survey;
		if (rival->part)
			rival->against_ms = recost_running_plan(execution, rival);
		if (rival->candidate.plan && producer_of(rival->candidate.plan) && !counts_on_stopping_early(execution->postgres))
			rescue->least_ms = ms_of_cost(producer_of(rival->candidate.plan));
		return true;
	}
	return false;
}

uint32
planned_remedies(const Rescue *rescue)
{
	uint32		switches = 0;
	ListCell   *cell;

	foreach(cell, rescue->rivals)
		if (((Rival *) lfirst(cell))->kind == RIVAL_NEW)
			switches |= ((Rival *) lfirst(cell))->candidate.switches & REMEDIES;
	return switches;
}

Rival *
plan_random_rival(Execution *execution, uint32 random)
{
	uint32		general = WITH_COUNTS | SWITCH_CACHED_COSTS | SWITCH_NO_NESTLOOP | SWITCH_NO_INDEXSCAN | SWITCH_NO_HASHJOIN | SWITCH_NO_SEQSCAN;

	return plan_new_rival(execution, random & (general | offered_switches(execution->source)), 0, false);
}
