/*
 * Lowers a finished plan's costs by the runs of subqueries that a rewrite saves, so that it compares fairly with other
 * plans. A plan does not record how many calls the planner charged for, so they are worked out from each node's cost.
 */
#include "rewrite/plans.h"

#include "jit/jit.h"
#include "optimizer/cost.h"

/* Hashing a key and finding its rows. */
#define LOOKUP_COST (4 * cpu_operator_cost)

typedef struct Costing
{
	const PlannedStmt *statement;
	List	   *covers;
	Cost	   *saved;			/* by plan_id, in one run of that subplan */
} Costing;

/* How many of the calls in each of `loops` loops reach what is beneath this node. */
static double
runs_of(const Plan *node, double calls, double loops, const Costing *costing)
{
	ListCell   *cell;

	foreach(cell, costing->covers)
		if (((Cover *) lfirst(cell))->node == node)
			return Min(calls, ((Cover *) lfirst(cell))->runs / loops);
	return calls;
}

/* How often the node runs its input from the start. The inner side of a loop may store its rows instead. */
static double
scans_of(const Plan *input, const Plan *node)
{
	bool		is_rescanned = IsA(node, NestLoop) && input == node->righttree && !IsA(input, Material);

	return is_rescanned ? Max(node->lefttree->plan_rows, 1) : 1;
}

/* What the node's calls of subplans save in one of its `loops` runs. `own_cost` leaves out its inputs. */
static Cost
saved_in_calls(const Plan *node, Cost own_cost, double loops, const Costing *costing)
{
	List	   *calls = subplans_called_by(node);
	Cost		row_cost = cpu_tuple_cost;
	Cost		saved = 0;
	ListCell   *cell;

	foreach(cell, calls)
		row_cost += lfirst_node(SubPlan, cell)->per_call_cost;
	foreach(cell, calls)
	{
		SubPlan    *call = lfirst(cell);
		double		count = own_cost / row_cost;
		double		runs = runs_of(*place_of(costing->statement, call), count, loops, costing);

		saved += (count - runs) * Max(call->per_call_cost - LOOKUP_COST, 0) +
			runs * Min(costing->saved[call->plan_id], call->per_call_cost);
	}
	return saved;
}

/* Lowers the costs of the node and those beneath it. Returns what one run of it saves. */
static Cost
lower_node(Plan *node, double loops, const Costing *costing)
{
	List	   *inputs = inputs_of(node);
	Cost		input_cost = 0;
	Cost		saved = 0;
	ListCell   *cell;

	check_stack_depth();
	foreach(cell, node->initPlan)
	{
		SubPlan    *call = lfirst(cell);

		input_cost += call->startup_cost + call->per_call_cost;
		saved += costing->saved[call->plan_id];
	}
	foreach(cell, inputs)
	{
		Plan	   *input = lfirst(cell);
		double		scans = scans_of(input, node);
		double		runs = runs_of(input, scans, loops, costing);

		input_cost += scans * input->total_cost;
		saved += (scans - runs) * Max(input->total_cost - LOOKUP_COST, 0);
		saved += runs * lower_node(input, Max(loops * runs, 1), costing);
	}
	if (node->total_cost <= 0)
		return 0;
	/* A node that stops early, such as Limit, was charged only a share of its inputs. */
	if (input_cost > node->total_cost)
		saved *= node->total_cost / input_cost;
	else
		saved += saved_in_calls(node, node->total_cost - input_cost, loops, costing);
	node->total_cost -= saved;
	node->startup_cost = Min(node->startup_cost, node->total_cost);
	return saved;
}

void
lower_costs(PlannedStmt *statement, List *covers)
{
	Costing		costing = {statement, covers, palloc0((list_length(statement->subplans) + 1) * sizeof(Cost))};
	ListCell   *cell;

	/* A subplan comes after those that it calls. */
	foreach(cell, statement->subplans)
		if (lfirst(cell))
			costing.saved[foreach_current_index(cell) + 1] = lower_node(lfirst(cell), 1, &costing);
	lower_node(statement->planTree, 1, &costing);

	Cost		cost = statement->planTree->total_cost;

	if (cost <= jit_above_cost)
		statement->jitFlags = PGJIT_NONE;
	if (cost <= jit_optimize_above_cost)
		statement->jitFlags &= ~PGJIT_OPT3;
	if (cost <= jit_inline_above_cost)
		statement->jitFlags &= ~PGJIT_INLINE;
}
