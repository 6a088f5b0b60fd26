/*
 * After five custom plans, PostgreSQL keeps a generic plan if it costs less than their average. Custom plans have the
 * parameters' values and so the right counts, while the generic plan has PostgreSQL's estimates. It may then look
 * cheaper only for being wrong. A custom plan was free to take the generic plan's shape, so a generic plan that has
 * another shape and yet costs less is such a one. So is one that is cheap only if the values are average ones.
 * Its cost is raised, and custom plans go on.
 */
#include "apply/generic_plans.h"
#include "planning/plan_shape.h"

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
/* A scan is long if, read to its end, it costs this much, and this many times what the plan claims. */
#define LONG_SCAN_COST 1000
#define LONG_SCAN_FACTOR 10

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

/* A walker that finds a parameter of the statement. */
static bool
has_parameter(Node *node, void *unused)
{
	return node != NULL && (IsA(node, Param) ? ((Param *) node)->paramkind == PARAM_EXTERN :
							expression_tree_walker(node, has_parameter, NULL));
}

/* The side of "column = $1" or "column = ANY ($1)" that is not the parameter, or NULL for any other clause. */
static Node *
compared_column(Expr *clause)
{
	const ScalarArrayOpExpr *list = IsA(clause, ScalarArrayOpExpr) ? (ScalarArrayOpExpr *) clause : NULL;
	List	   *operands = list ? list->args : is_opclause(clause) ? ((OpExpr *) clause)->args : NIL;

	if (list_length(operands) != 2 || has_parameter(linitial(operands), NULL) == has_parameter(lsecond(operands), NULL) ||
		get_oprrest(list ? list->opno : ((OpExpr *) clause)->opno) != F_EQSEL)
		return NULL;
	return list_nth(operands, has_parameter(linitial(operands), NULL));
}

bool
has_outsized_value(PlannerInfo *root, const RelOptInfo *rel)
{
	bool		has_choice = bms_membership(root->all_baserels) == BMS_MULTIPLE;
	ListCell   *cell;

	foreach(cell, root->limit_tuples > 0 || root->parse->limitCount ? rel->pathlist : NIL)
		has_choice |= root->query_pathkeys != NIL && ((Path *) lfirst(cell))->pathkeys != NIL;
	foreach(cell, has_choice ? rel->baserestrictinfo : NIL)
	{
		RestrictInfo *filter = lfirst(cell);
		Node	   *column = compared_column(filter->clause);
		double		factor = column == NULL ? 0 :
			largest_share(root, column) / Max(clause_selectivity(root, (Node *) filter, 0, JOIN_INNER, NULL), 1e-10);

		if (factor >= OUTSIZED_FACTOR && rel->rows * factor >= OUTSIZED_ROWS)
			return true;
	}
	return false;
}

/*
 * Whether the plan suits only average values. For an outsized value, a sort reads every row where an ordered scan
 * would read a few, and a nested loop runs far more often. For a rare one, a scan that should stop early reads to its end.
 */
static bool
bets_on_average(const Plan *plan, Cost claimed, bool has_outsized_values)
{
	ListCell   *cell;

	/* A subplan that was dropped leaves a gap. */
	if (plan == NULL)
		return false;
	foreach(cell, inputs_of(plan))
		if (bets_on_average(lfirst(cell), claimed, has_outsized_values))
			return true;
	if (IsA(plan, Sort) || IsA(plan, NestLoop))
		return has_outsized_values;
	return is_table_scan(plan) && plan->total_cost >= Max(LONG_SCAN_COST, LONG_SCAN_FACTOR * claimed) &&
		has_parameter((Node *) plan->qual, NULL);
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
	bool		is_bet = false;
	Cost		average = 0;
	ListCell   *cell;

	for (int i = 0; i < kept; i++)
	{
		differs |= plans->shapes[i] != shape;
		average += plans->costs[i] / kept;
	}
	foreach(cell, lappend(list_copy(plan->subplans), plan->planTree))
		is_bet |= bets_on_average(lfirst(cell), plan->planTree->total_cost, has_outsized_values);
	if (is_bet || (differs && plan->planTree->total_cost < average))
		plan->planTree->total_cost = LOSING_FACTOR * (Max(average, plan->planTree->total_cost) + 1);
}
