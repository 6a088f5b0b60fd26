/* Finds the subqueries of a finished plan, and covers one with a CustomScan that stores its rows and hands some on. */
#include "rewrite/plans.h"

#include "executor/executor.h"
#include "nodes/makefuncs.h"

static bool
find_calls(Node *node, List **calls)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubPlan))
		*calls = lappend(*calls, node);
	return expression_tree_walker(node, find_calls, calls);
}

/* The SubPlans in the node's usual expressions. A call from anywhere else must work with a covered subplan too. */
List *
subplans_called_by(const Plan *node)
{
	List	   *calls = NIL;

	find_calls((Node *) node->targetlist, &calls);
	find_calls((Node *) node->qual, &calls);
	if (IsA(node, NestLoop) || IsA(node, MergeJoin) || IsA(node, HashJoin))
		find_calls((Node *) ((const Join *) node)->joinqual, &calls);
	if (IsA(node, HashJoin))
		find_calls((Node *) ((const HashJoin *) node)->hashclauses, &calls);
	else if (IsA(node, IndexScan))
		find_calls((Node *) ((const IndexScan *) node)->indexqual, &calls);
	else if (IsA(node, IndexOnlyScan))
		find_calls((Node *) ((const IndexOnlyScan *) node)->indexqual, &calls);
	else if (IsA(node, BitmapIndexScan))
		find_calls((Node *) ((const BitmapIndexScan *) node)->indexqual, &calls);
	else if (IsA(node, Result))
		find_calls(((const Result *) node)->resconstantqual, &calls);
	return calls;
}

List *
nodes_of(const PlannedStmt *statement)
{
	List	   *nodes = lcons(statement->planTree, list_copy(statement->subplans));
	ListCell   *cell;

	/* The list grows as it is read. A subplan that the planner dropped is NULL. */
	foreach(cell, nodes)
		if (lfirst(cell) == NULL)
			nodes = foreach_delete_current(nodes, cell);
		else
			nodes = list_concat(nodes, inputs_of(lfirst(cell)));
	return nodes;
}

/* One subplan may have several calls, such as one for each partition. */
List *
subplan_calls_in(const PlannedStmt *statement)
{
	List	   *nodes = nodes_of(statement);
	List	   *calls = NIL;
	ListCell   *cell;

	foreach(cell, nodes)
		calls = list_concat(calls, subplans_called_by(lfirst(cell)));
	return calls;
}

Plan **
place_of(const PlannedStmt *statement, const SubPlan *call)
{
	return (Plan **) &lfirst(list_nth_cell(statement->subplans, call->plan_id - 1));
}

static int
unused_node_id(const PlannedStmt *statement)
{
	List	   *nodes = nodes_of(statement);
	int			last = 0;
	ListCell   *cell;

	foreach(cell, nodes)
		last = Max(last, ((Plan *) lfirst(cell))->plan_node_id);
	return last + 1;
}

CustomScan *
add_cover(PlannedStmt *statement, Plan **place, const CustomScanMethods *methods, double runs, List **covers)
{
	Plan	   *input = *place;
	Cover	   *record = palloc(sizeof(Cover));
	CustomScan *cover = makeNode(CustomScan);
	Plan	   *node = &cover->scan.plan;
	ListCell   *cell;

	node->startup_cost = input->startup_cost;
	node->total_cost = input->total_cost;
	node->plan_rows = input->plan_rows;
	node->plan_width = input->plan_width;
	node->parallel_safe = input->parallel_safe;
	node->plan_node_id = unused_node_id(statement);
	node->lefttree = input;		/* where the executor passes changed parameters on to it */
	node->extParam = bms_copy(input->extParam);
	node->allParam = bms_copy(input->allParam);
	foreach(cell, input->targetlist)
	{
		TargetEntry *column = flatCopyTargetEntry(lfirst(cell));

		column->expr = (Expr *) makeVarFromTargetEntry(OUTER_VAR, lfirst(cell));
		node->targetlist = lappend(node->targetlist, column);
	}
	cover->methods = methods;
	*place = node;
	*record = (Cover) {node, runs};
	*covers = lappend(*covers, record);
	return cover;
}

/* Starts the input, and makes the scan slot fit for its stored rows. */
void
begin_cover(CustomScanState *node, int flags)
{
	EState	   *estate = node->ss.ps.state;

	outerPlanState(node) = ExecInitNode(outerPlan(node->ss.ps.plan), estate, flags);
	init_scan_slot(estate, &node->ss, ExecGetResultType(outerPlanState(node)), &TTSOpsMinimalTuple);
	node->ss.ps.resultopsfixed = false;
}

void
restart_input(CustomScanState *node)
{
	/* With changed parameters it restarts by itself. */
	if (outerPlanState(node)->chgParam == NULL)
		ExecReScan(outerPlanState(node));
}

/* During a rescan: whether a value from further out has changed, so that the stored rows no longer hold. */
bool
has_other_changes(const CustomScanState *node, const Bitmapset *keys)
{
	return bms_nonempty_difference(node->ss.ps.chgParam, keys);
}

/* What PostgreSQL allows one hash table. */
Size
hash_memory_bytes(void)
{
	return (Size) Min(work_mem * hash_mem_multiplier * 1024.0, (double) (SIZE_MAX / 2));
}
