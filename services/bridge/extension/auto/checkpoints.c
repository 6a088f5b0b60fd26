/*
 * Counts the rows of a plan's nodes, and pauses the plan when a timer has fired.
 *
 * A pause is a plain call from between two nodes, and a stop is a jump from there to pull_rows. Only the executor's
 * own frames lie between, so no handler in a user's function can see either.
 */
#include "auto/run.h"

#include "utils/timeout.h"

/* An hour, which keeps the timer's arithmetic in range. */
#define LONGEST_PAUSE_MS 3600000

typedef struct Wrapping
{
	Run		   *run;
	const Checkpoint *subplan;
} Wrapping;

/* The innermost run. Nodes are called with nothing of ours, so they start from this. */
static Run *volatile running;
static TimeoutId timer = MAX_TIMEOUTS;

static Datum pause_at_filter(ExprState *filter, ExprContext *context, bool *is_null);

/* In a signal handler. A scan that rejects row after row never returns, so until the pause its filter is a checkpoint. */
static void
on_timer(void)
{
	Run		   *run = running;

	if (run == NULL)
		return;
	run->is_due = true;
	for (Checkpoint *point = run->points; point < run->points + run->point_count; point++)
		if (point->node && point->node->qual && point->node->qual->parent == point->node &&
			point->node->qual->evalfunc != pause_at_filter)
		{
			point->filter = point->node->qual->evalfunc;
			point->node->qual->evalfunc = pause_at_filter;
		}
}

static void
arm(Run *run, double ms)
{
	if (timer == MAX_TIMEOUTS)
		timer = RegisterTimeout(USER_TIMEOUT, on_timer);
	run->pause_at = GetCurrentTimestamp() + (int64) (Min(ms, LONGEST_PAUSE_MS) * 1e3);
	if (ms > 0)
		enable_timeout_at(timer, run->pause_at);
	else
		run->is_due = true;
}

static void
disarm(Run *run)
{
	if (timer != MAX_TIMEOUTS)
		disable_timeout(timer, false);
	run->pause_at = 0;
	run->is_due = false;
	for (Checkpoint *point = run->points; point < run->points + run->point_count; point++)
		if (point->filter && point->node->qual->evalfunc == pause_at_filter)
			point->node->qual->evalfunc = point->filter;
}

static pg_noinline void
pause_run(Run *run, const Checkpoint *at)
{
	/* A stop must not jump past someone's PG_TRY, as XMLTABLE has one. */
	bool		may_pause = PG_exception_stack == run->exit && InterruptHoldoffCount == 0 &&
		(at == NULL || at->subplan == NULL || run->pauses_in_subplans);

	/* With is_due still set, the plan pauses as soon as it is out of there. */
	if (!may_pause)
		return;
	disarm(run);

	MemoryContext context = CurrentMemoryContext;
	double		next_ms = run->pause(run, at, run->argument);

	MemoryContextSwitchTo(context);
	if (next_ms == STOP_RUN)
	{
		run->is_stopped = true;
		siglongjmp(*run->exit, 1);
	}
	arm(run, next_ms);
}

static Datum
pause_at_filter(ExprState *filter, ExprContext *context, bool *is_null)
{
	Run		   *run = running;
	const Checkpoint *point = &run->points[filter->parent->plan->plan_node_id];

	Assert(point->node->qual == filter);
	pause_run(run, point);
	return point->filter(filter, context, is_null);
}

static TupleTableSlot *
count_rows(PlanState *node)
{
	Run		   *run = running;
	Checkpoint *point = &run->points[node->plan->plan_node_id];

	Assert(point->node == node);
	if (unlikely(run->is_due))
		pause_run(run, point);

	TupleTableSlot *row = point->next_row(node);

	if (likely(!TupIsNull(row)))
		point->rows++;
	else if (point->ends++ == 0)
		point->first_rows = point->rows;
	return row;
}

static bool
find_last_id(PlanState *node, int *last)
{
	*last = Max(*last, node->plan->plan_node_id);
	return planstate_tree_walker(node, find_last_id, last);
}

static bool
add_checkpoints(PlanState *node, Wrapping *wrapping)
{
	Checkpoint *point = &wrapping->run->points[node->plan->plan_node_id];

	/* Several expressions may share a subplan. */
	if (point->node)
		return false;
	point->node = node;
	point->next_row = node->ExecProcNodeReal;
	point->subplan = wrapping->subplan;
	ExecSetExecProcNode(node, count_rows);
	return planstate_tree_walker(node, add_checkpoints, wrapping);
}

/* Subplans are in the list before the plans that use them, so each node is marked with the innermost. */
static void
begin_run(Run *run)
{
	List	   *subplans = run->producer->state->es_subplanstates;
	int			last = 0;
	ListCell   *cell;

	find_last_id(run->producer, &last);
	foreach(cell, subplans)
		if (lfirst(cell))
			find_last_id(lfirst(cell), &last);
	run->point_count = last + 1;
	run->points = palloc0(run->point_count * sizeof(Checkpoint));
	run->pause_at = 0;
	run->is_due = run->is_stopped = false;
	foreach(cell, subplans)
		if (lfirst(cell))
			add_checkpoints(lfirst(cell), &(Wrapping) {run, &run->points[((PlanState *) lfirst(cell))->plan->plan_node_id]});
	add_checkpoints(run->producer, &(Wrapping) {run, NULL});
	run->outer = running;
	pg_compiler_barrier();
	running = run;
}

static void
end_run(Run *run)
{
	Run		   *outer = run->outer;

	disarm(run);
	running = outer;
	/* A parallel hash join sets its own function once it has begun. */
	for (Checkpoint *point = run->points; point < run->points + run->point_count; point++)
		if (point->node && point->node->ExecProcNodeReal == count_rows)
			ExecSetExecProcNode(point->node, point->next_row);
	/* This run was a statement in one of the outer plan's functions, and had taken over the timer. */
	if (outer && outer->pause_at != 0 && !outer->is_due)
		enable_timeout_at(timer, outer->pause_at);
}

static RunEnd
pull(Run *run, double first_pause_ms)
{
	PlanState  *producer = run->producer;

	run->exit = PG_exception_stack;
	arm(run, first_pause_ms);
	if (first_pause_ms == 0)
		pause_run(run, NULL);
	for (;;)
	{
		ResetPerTupleExprContext(producer->state);

		/* Not through ExecProcNode, since the caller may already be inside this node's instrumentation. */
		TupleTableSlot *row = producer->ExecProcNodeReal(producer);

		if (TupIsNull(row))
			return RUN_FINISHED;
		if (!run->take(row, run->argument))
			return RUN_SUSPENDED;
	}
}

RunEnd
pull_rows(Run *run, double first_pause_ms)
{
	MemoryContext context = CurrentMemoryContext;
	ScanDirection direction = run->producer->state->es_direction;
	volatile RunEnd end = RUN_STOPPED;

	begin_run(run);
	PG_TRY();
	{
		end = pull(run, first_pause_ms);
	}
	PG_CATCH();
	{
		if (!run->is_stopped)
		{
			end_run(run);
			PG_RE_THROW();
		}
		MemoryContextSwitchTo(context);
		run->producer->state->es_direction = direction;
	}
	PG_END_TRY();
	end_run(run);
	return end;
}
