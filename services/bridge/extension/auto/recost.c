/* Turns plans' costs into times that compare: a rival's, and the running plan's with the rival's counts. */
#include "auto/execution.h"

#include "optimizer/cost.h"

/* A memoized loop is never taken for more than this many times cheaper than its cost. */
#define MAX_DISCOUNT 4

static double
memoized_rows(const Plan *plan, bool counts_all_loops)
{
	double		rows = IsA(plan, NestLoop) && (counts_all_loops || is_memoize(plan->righttree)) ? plan->plan_rows : 0;
	ListCell   *cell;

	check_stack_depth();
	foreach(cell, IsA(plan, Limit) ? NIL : inputs_of(plan))
		rows += memoized_rows(lfirst(cell), counts_all_loops);
	return rows;
}

/* The planner charges twice for each row that a loop takes from a Memoize, though such a row is quicker than a hash join's. */
static double
discounted_ms(const Plan *plan, bool counts_all_loops)
{
	/* Before 18, a banned method that could not be avoided adds a penalty to the cost. */
	Cost		cost = fmod(plan->total_cost, disable_cost);

	return Max(cost - 2 * cpu_tuple_cost * memoized_rows(plan, counts_all_loops), cost / MAX_DISCOUNT) * MS_PER_COST;
}

double
ms_of_cost(const Plan *plan)
{
	return discounted_ms(plan, false);
}

static bool
has_limit(const Plan *plan)
{
	bool		found = plan && IsA(plan, Limit) && plan->total_cost < plan->lefttree->total_cost;
	ListCell   *cell;

	check_stack_depth();
	foreach(cell, plan ? inputs_of(plan) : NIL)
		found = found || has_limit(lfirst(cell));
	return found;
}

bool
counts_on_stopping_early(const PlannedStmt *plan)
{
	bool		found = has_limit(plan->planTree);
	ListCell   *cell;

	foreach(cell, plan->subplans)
		found = found || has_limit(lfirst(cell));
	return found;
}

double
recost_running_plan(Execution *execution, const Rival *rival)
{
	uint8		skeleton[SKELETON_BYTES];
	Candidate	same = {
		.switches = rival->candidate.switches, .skeleton = skeleton, .is_recounted = true, .seen = rival->candidate.seen,
		.seen_count = rival->candidate.seen_count,
	};

	save_skeleton(execution->postgres, &execution->source->survey, skeleton);
	if (has_skeleton(skeleton))
		plan_candidate(&same, execution->source, execution->query->params, false);
	execution->rescue.spent_ms += same.plan_ms;

	const Plan *again = same.plan ? producer_of(same.plan) : NULL;

	if (again == NULL)
		return 0;

	/* With other counts the planner may leave out a Memoize that the running plan has. */
	double		ms = discounted_ms(again, memoized_rows(execution->supply.producer->plan, false) > 0 && memoized_rows(again, false) == 0);

	elog(DEBUG1, "rowcast: the running plan was costed again in %.1f ms; with counts its cost implies %.1f ms", same.plan_ms, ms);
	return ms;
}
