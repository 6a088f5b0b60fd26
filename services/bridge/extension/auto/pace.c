/*
 * Predicts a running plan's time from the pace of its loops, which needs no cost model.
 *
 * If a nested loop has taken 2 of its 60 outer rows in the 15 ms since the last pause, it needs about 435 ms more.
 */
#include "auto/run.h"

void
mark_pace(Run *run, double elapsed_ms)
{
	for (Checkpoint *point = run->points; point < run->points + run->point_count; point++)
	{
		/* A node that had given no row yet may have spent the time on starting. */
		if (point->marked_rows > 0 && point->rows > point->marked_rows)
			point->row_ms = (elapsed_ms - point->marked_ms) / (point->rows - point->marked_rows);
		if (point->rows > point->marked_rows)
		{
			point->marked_rows = point->rows;
			point->marked_ms = elapsed_ms;
		}
	}
	run->marked_ms = elapsed_ms;
}

static double
time_left_in(const Run *run, const Plan *plan)
{
	double		left_ms = 0;
	ListCell   *cell;

	check_stack_depth();
	if (plan->plan_node_id >= run->point_count || run->points[plan->plan_node_id].ends > 0)
		return 0;
	/* The inner side of a loop begins again for each row, and its time is in the loop's pace. */
	foreach(cell, IsA(plan, NestLoop) ? list_make1(plan->lefttree) : inputs_of(plan))
		left_ms = Max(left_ms, time_left_in(run, lfirst(cell)));
	if (IsA(plan, NestLoop))
	{
		const Checkpoint *outer = &run->points[plan->lefttree->plan_node_id];

		left_ms = Max(left_ms, outer->ends > 0 ? 0 : outer->row_ms * (plan->lefttree->plan_rows - outer->rows));
	}
	/* A limit ends its input early. With no row so far, the first is taken to need twice the time again. */
	if (IsA(plan, Limit) && plan->total_cost < plan->lefttree->total_cost)
	{
		double		rows = run->points[plan->plan_node_id].rows;

		left_ms = Min(left_ms, run->marked_ms * (plan->plan_rows - rows) / (rows + 0.5));
	}
	return left_ms;
}

double
time_left_at_pace(const Run *run)
{
	return Max(time_left_in(run, run->producer->plan), 0);
}
