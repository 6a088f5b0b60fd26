/* The state of one statement's planning. */
#include "planning/planning.h"

static Planning *current;

Planning *
current_planning(void)
{
	return current;
}

PlannedStmt *
run_planner(Planning *planning, planner_hook_type planner, Query *query, const char *text, int options,
			ParamListInfo params)
{
	Planning   *outer = current;
	PlannedStmt *plan;

	current = planning;
	PG_TRY();
	{
		plan = call_planner(planner, query, text, options, params, planning->order->explain);
	}
	PG_FINALLY();
	{
		current = outer;
	}
	PG_END_TRY();
	return plan;
}

QueryBlock *
answered_block(const Planning *planning, const PlannerInfo *root)
{
	return planning && planning->root == root ? planning->block : NULL;
}

QueryBlock *
corrected_block(const Planning *planning, const PlannerInfo *root)
{
	return planning && planning->report.mode != MODE_SHADOW ? answered_block(planning, root) : NULL;
}

int
block_number(const Planning *planning, const PlannerInfo *root)
{
	ListCell   *cell;

	foreach(cell, planning->roots)
		if (lfirst(cell) == root)
			return foreach_current_index(cell) + 1;
	return 0;
}

void
note_applied(QueryBlock *block, TableSet set)
{
	Count	   *count = find_count(&block->reply, set);

	block->planning->report.counts += !count->used;
	block->planning->report.counts_from[count->sources] += !count->used;
	count->used = true;
}
