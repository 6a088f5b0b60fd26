/*
 * After five custom plans, PostgreSQL keeps a generic plan if it costs less than their average. Custom plans have the
 * parameters' values and so the right counts, while the generic plan has PostgreSQL's estimates. It may then look
 * cheaper only for being wrong. A custom plan was free to take the generic plan's shape, so a generic plan that has
 * another shape and yet costs less is such a one. Its cost is raised, and custom plans go on.
 */
#include "apply/generic_plans.h"
#include "watch/plan_shape.h"

#include "catalog/pg_statistic.h"
#include "common/hashfn.h"
#include "utils/fmgroids.h"
#include "utils/plancache.h"
#include "utils/selfuncs.h"

#define SLOTS 512
/* As many as PostgreSQL makes before it considers a generic plan. */
#define KEPT_PLANS 5
/* Enough to stay above the custom plans' average as that moves. */
#define LOSING_FACTOR 1000

#define OUTSIZED_ROWS 10000
#define OUTSIZED_FACTOR 50

/* The latest custom plans of one statement. */
typedef struct CustomPlans
{
	uint64		statement;
	uint64		count;
	uint32		shapes[KEPT_PLANS];
	Cost		costs[KEPT_PLANS];
} CustomPlans;

static CustomPlans *slots;

static uint64
hash_statement(const char *text, const PlannedStmt *plan)
{
	return hash_bytes_extended((const unsigned char *) text, strlen(text), plan->stmt_location);
}

void
note_custom_plan(const char *text, const PlannedStmt *plan, bool used_counts)
{
	if (text == NULL || (slots == NULL && !used_counts))
		return;
	if (slots == NULL)
		slots = MemoryContextAllocZero(TopMemoryContext, SLOTS * sizeof(CustomPlans));

	uint64		statement = hash_statement(text, plan);
	CustomPlans *plans = &slots[statement % SLOTS];

	if (plans->statement != statement && !used_counts)
		return;
	if (plans->statement != statement)
		*plans = (CustomPlans) {.statement = statement};
	plans->shapes[plans->count % KEPT_PLANS] = shape_of(plan).hash;
	plans->costs[plans->count++ % KEPT_PLANS] = plan->planTree->total_cost;
}

/* The share of the rows that the column's most common value has, or 0. */
static double
largest_share(PlannerInfo *root, Node *column)
{
	VariableStatData statistics;
	AttStatsSlot common;
	double		share = 0;

	examine_variable(root, column, 0, &statistics);
	if (HeapTupleIsValid(statistics.statsTuple) &&
		get_attstatsslot(&common, statistics.statsTuple, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		share = common.nnumbers > 0 ? common.numbers[0] : 0;
		free_attstatsslot(&common);
	}
	ReleaseVariableStats(statistics);
	return share;
}

static bool
is_parameter(Node *node)
{
	while (IsA(node, RelabelType))
		node = (Node *) ((RelabelType *) node)->arg;
	return IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN;
}

bool
has_outsized_value(PlannerInfo *root, const RelOptInfo *rel)
{
	bool		has_ordered_path = false;
	ListCell   *cell;

	if (root->limit_tuples <= 0 || root->query_pathkeys == NIL)
		return false;
	foreach(cell, rel->pathlist)
		has_ordered_path |= ((Path *) lfirst(cell))->pathkeys != NIL;
	foreach(cell, has_ordered_path ? rel->baserestrictinfo : NIL)
	{
		RestrictInfo *filter = lfirst(cell);
		OpExpr	   *test = (OpExpr *) filter->clause;

		if (!is_opclause(test) || list_length(test->args) != 2 || get_oprrest(test->opno) != F_EQSEL ||
			is_parameter(linitial(test->args)) == is_parameter(lsecond(test->args)))
			continue;

		double		factor = largest_share(root, list_nth(test->args, is_parameter(linitial(test->args)))) /
			Max(clause_selectivity(root, (Node *) filter, 0, JOIN_INNER, NULL), 1e-10);

		if (factor >= OUTSIZED_FACTOR && rel->rows * factor >= OUTSIZED_ROWS)
			return true;
	}
	return false;
}

static bool
has_sort(const Plan *plan)
{
	ListCell   *cell;

	foreach(cell, inputs_of(plan))
		if (has_sort(lfirst(cell)))
			return true;
	return IsA(plan, Sort);
}

void
judge_generic_plan(const char *text, PlannedStmt *plan, bool has_outsized_values)
{
	if (slots == NULL || text == NULL || plan_cache_mode != PLAN_CACHE_MODE_AUTO)
		return;

	uint64		statement = hash_statement(text, plan);
	const CustomPlans *plans = &slots[statement % SLOTS];

	if (plans->statement != statement)
		return;

	int			kept = (int) Min(plans->count, KEPT_PLANS);
	uint32		shape = shape_of(plan).hash;
	bool		differs = false;
	Cost		average = 0;

	for (int i = 0; i < kept; i++)
	{
		differs |= plans->shapes[i] != shape;
		average += plans->costs[i] / kept;
	}
	/* Sorting suits the average value. For an outsized one it reads every row, where an ordered scan would read a few. */
	if ((differs && plan->planTree->total_cost < average) || (has_outsized_values && has_sort(plan->planTree)))
		plan->planTree->total_cost = LOSING_FACTOR * (Max(average, plan->planTree->total_cost) + 1);
}
