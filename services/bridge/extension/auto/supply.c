/*
 * Stands in for a plan's producer, and hands out the rows of whichever plan finds them first.
 *
 * PostgreSQL's plan begins, and its first rows are held back. Until one has been handed out, a pause may race a rival
 * against it (rescue.c). If the rival finishes, the paused plan and its held rows are dropped.
 */
#include "auto/execution.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "utils/snapmgr.h"

/* PostgreSQL's rows are held until they fill this much, or the plan has run this long. Then the plan stays. */
#define MAX_HELD_BYTES (1024 * 1024)
#define MAX_HOLDING_MS 1000
/* Past work_mem, a rival's rows go to a temporary file, of at most 256 MB. */
#define MAX_SPILLED_BLOCKS (256 * 1024 * 1024 / BLCKSZ)

/* Where a rival puts its rows. They must outlast its sandbox, so they have an owner and a context of their own. */
typedef struct Holding
{
	Tuplestorestate *rows;
	int64		spilled_blocks;
} Holding;

static bool
hold_rival_row(TupleTableSlot *row, void *argument)
{
	Holding    *holding = argument;
	int64		written = pgBufferUsage.temp_blks_written;

	if (row)
		tuplestore_puttupleslot(holding->rows, row);
	else
	{
		/* Reading writes the file's last block, which could pass temp_file_limit. That must happen in the sandbox. */
		tuplestore_advance(holding->rows, true);
		tuplestore_rescan(holding->rows);
	}
	holding->spilled_blocks += pgBufferUsage.temp_blks_written - written;
	return holding->spilled_blocks <= MAX_SPILLED_BLOCKS;
}

/* As after an error, so that a file is closed without being written to. */
static void
release_owner(ResourceOwner owner)
{
	ResourceOwnerRelease(owner, RESOURCE_RELEASE_BEFORE_LOCKS, false, false);
	ResourceOwnerRelease(owner, RESOURCE_RELEASE_LOCKS, false, false);
	ResourceOwnerRelease(owner, RESOURCE_RELEASE_AFTER_LOCKS, false, false);
	ResourceOwnerDelete(owner);
}

AttemptEnd
race(Execution *execution, Rival *rival, double limit_ms)
{
	const QueryDesc *query = execution->query;
	Supply	   *supply = &execution->supply;
	bool		is_top = supply->producer == query->planstate;
	ResourceOwner caller_owner = CurrentResourceOwner;
	ResourceOwner owner = CurrentResourceOwner = ResourceOwnerCreate(caller_owner, "rowcast rows");
	MemoryContext context = AllocSetContextCreate(execution->context, "rowcast rows", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Holding		holding = {tuplestore_begin_heap(false, false, work_mem), 0};
	PlanAttempt attempt = {
		.plan = rival->part, .switches = rival->candidate.switches, .snapshot = query->snapshot, .params = query->params,
		.environment = query->queryEnv, .text = query->sourceText, .count = is_top && !supply->may_fetch_more ? supply->count : 0,
		.limit_ms = limit_ms, .take = hold_rival_row, .argument = &holding,
	};

	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = caller_owner;

	AttemptEnd	end = attempt_plan(&attempt);

	rival->ms = attempt.ms;
	if (end == ATTEMPT_FINISHED)
	{
		supply->won = holding.rows;
		supply->won_owner = owner;
		return end;
	}
	release_owner(owner);
	MemoryContextDelete(context);
	return end;
}

static bool
hold_row(TupleTableSlot *row, void *argument)
{
	Execution  *execution = argument;
	Supply	   *supply = &execution->supply;

	if (!supply->may_hold || (uint64) list_length(supply->held) + 1 == supply->count || supply->held_bytes > MAX_HELD_BYTES ||
		execution->rescue.paused_ms > MAX_HOLDING_MS)
	{
		supply->pending = row;
		return false;
	}

	MemoryContext caller = MemoryContextSwitchTo(execution->context);
	MinimalTuple tuple = ExecCopySlotMinimalTuple(row);

	supply->held = lappend(supply->held, tuple);
	supply->held_bytes += tuple->t_len;
	MemoryContextSwitchTo(caller);
	return true;
}

/* A sandbox cannot be entered in parallel mode. That mode may be left for a while, as long as no Gather has begun. */
static bool
leave_parallel_mode(void)
{
	bool		leaves = IsInParallelMode() && !ParallelContextActive();

	if (leaves)
		ExitParallelMode();
	return leaves;
}

static double
on_pause(Run *run, const Checkpoint *at, void *argument)
{
	Execution  *execution = argument;
	bool		has_left = leave_parallel_mode();

	MemoryContextSwitchTo(execution->context);

	double		next_ms = judge_pause(execution, run, at);

	if (has_left)
		EnterParallelMode();
	return next_ms;
}

static void
end_restarted(Supply *supply)
{
	if (supply->restarted == NULL)
		return;
	standard_ExecutorFinish(supply->restarted);
	standard_ExecutorEnd(supply->restarted);
	FreeQueryDesc(supply->restarted);
	supply->restarted = NULL;
}

/* A stopped plan cannot go on, so PostgreSQL's plan begins again in an executor of its own. Only a SELECT is parallel. */
static PlanState *
restart(Execution *execution)
{
	const QueryDesc *query = execution->query;
	Supply	   *supply = &execution->supply;

	end_restarted(supply);
	supply->restarted = CreateQueryDesc(execution->postgres, query->sourceText, GetActiveSnapshot(), InvalidSnapshot, None_Receiver,
										query->params, query->queryEnv, 0);
	standard_ExecutorStart(supply->restarted, 0);
	supply->restarted->estate->es_use_parallel_mode = true;
	return supply->restarted->planstate;
}

/* Runs PostgreSQL's plan until it ends, its rows must go out, or a rival wins. */
static void
find_rows(Execution *execution)
{
	Supply	   *supply = &execution->supply;
	Run			run = {
		.producer = supply->producer, .take = hold_row, .pause = on_pause, .argument = execution,
		/* What lies above a write's producer may use its subplans too, so none may be left half run. */
		.pauses_in_subplans = supply->producer == execution->query->planstate,
	};
	RunEnd		end;

	for (double first_ms = first_pause_of(execution); (end = pull_rows(&run, first_ms)) == RUN_STOPPED; first_ms = execution->rescue.paused_ms + 1)
	{
		MemoryContext caller = MemoryContextSwitchTo(execution->context);

		supply->held = NIL;
		supply->held_bytes = 0;
		settle_stopped_run(&run);

		bool		has_left = leave_parallel_mode();

		if (supply->won == NULL)
			race_rivals(execution, &run);
		if (supply->won == NULL)
			run.producer = restart(execution);
		if (has_left)
			EnterParallelMode();
		MemoryContextSwitchTo(caller);
		if (supply->won)
			return;
	}
	supply->rest = end == RUN_SUSPENDED ? run.producer : NULL;
	if (end == RUN_FINISHED && supply->restarted)
		ExecShutdownNode(run.producer);
}

/* The node above may have been compiled for the producer's kind of slot. */
static void
make_slots(Execution *execution)
{
	Supply	   *supply = &execution->supply;
	EState	   *estate = supply->producer->state;
	TupleDesc	columns = ExecGetResultType(supply->producer);
	bool		is_fixed;
	const TupleTableSlotOps *kind = ExecGetResultSlotOps(supply->producer, &is_fixed);
	ListCell   *cell;

	supply->stored_slot = ExecInitExtraTupleSlot(estate, columns, &TTSOpsMinimalTuple);
	if (supply->producer == execution->query->planstate)
		return;
	supply->slot = ExecInitExtraTupleSlot(estate, columns, is_fixed ? kind : &TTSOpsVirtual);
	foreach(cell, supply->won ? execution->source->deferred : NIL)
		supply->deferred = lappend(supply->deferred, ExecPrepareExpr((Expr *) copyObjectImpl(lfirst_node(TargetEntry, cell)->expr), estate));
}

/* Hands out the row in stored_slot, with an INSERT's deferred columns. */
static TupleTableSlot *
complete_row(const Execution *execution)
{
	const Supply *supply = &execution->supply;
	TupleTableSlot *stored = supply->stored_slot;
	TupleTableSlot *slot = supply->slot;
	ListCell   *value;
	ListCell   *column;

	if (slot == NULL)
		return stored;
	ExecClearTuple(slot);
	slot_getallattrs(stored);
	memcpy(slot->tts_values, stored->tts_values, stored->tts_nvalid * sizeof(Datum));
	memcpy(slot->tts_isnull, stored->tts_isnull, stored->tts_nvalid * sizeof(bool));
	forboth(value, supply->deferred, column, execution->source->deferred)
	{
		int			i = lfirst_node(TargetEntry, column)->resno - 1;

		slot->tts_values[i] = ExecEvalExprSwitchContext(lfirst(value), GetPerTupleExprContext(supply->producer->state), &slot->tts_isnull[i]);
	}
	return ExecStoreVirtualTuple(slot);
}

static TupleTableSlot *
next_of_restarted(Supply *supply)
{
	TupleTableSlot *row = supply->rest ? ExecProcNode(supply->rest) : NULL;

	if (supply->rest && TupIsNull(row))
	{
		ExecShutdownNode(supply->rest);
		supply->rest = NULL;
	}
	return row;
}

static TupleTableSlot *
supply_row(PlanState *producer)
{
	Execution  *execution = execution_with_producer(producer);
	Supply	   *supply = &execution->supply;
	TupleTableSlot *pending;

	CHECK_FOR_INTERRUPTS();
	if (!supply->has_begun)
	{
		supply->has_begun = true;
		ExecSetExecProcNode(producer, supply->produce);
		find_rows(execution);
		ExecSetExecProcNode(producer, supply_row);
		if (supply->won || supply->held != NIL)
			make_slots(execution);
	}
	if (supply->won)
		return tuplestore_gettupleslot(supply->won, true, false, supply->stored_slot) ? complete_row(execution) : NULL;
	if (supply->handed < list_length(supply->held))
	{
		ExecStoreMinimalTuple(list_nth(supply->held, supply->handed++), supply->stored_slot, false);
		return complete_row(execution);
	}
	/* From here on the producer is its own again. */
	if (supply->restarted == NULL)
		ExecSetExecProcNode(producer, supply->produce);
	pending = supply->pending;
	supply->pending = NULL;
	return pending ? pending : next_of_restarted(supply);
}

static bool
find_producer(PlanState *node, Execution *execution)
{
	if (node->plan != producer_of(execution->query->plannedstmt))
		return planstate_tree_walker(node, find_producer, execution);
	execution->supply.producer = node;
	return true;
}

void
guard_producer(Execution *execution, uint64 count, bool may_fetch_more)
{
	PlanState  *top = execution->query->planstate;
	const Plan *producer = producer_of(execution->postgres);
	Supply	   *supply = &execution->supply;

	/* Another plan reads other rows, and its predicate locks could fail this or another transaction. */
	if (producer == NULL || execution->source->plan_shape.is_foreign || IsolationIsSerializable() ||
		(execution->known.is_pinned && execution->known.verdict.switches == 0))
		return;
	/* Holding a write's rows would change what a volatile function sees. A SELECT is looked at only if it is paused. */
	if (producer != top->plan && !is_repeatable(execution->source))
		return;
	find_producer(top, execution);
	supply->produce = supply->producer->ExecProcNodeReal;
	supply->count = count;
	supply->may_fetch_more = may_fetch_more;
	/* A limit above the producer may never ask for a second row, and a dropped row would waste its nextval(). */
	supply->may_hold = producer == top->plan || (!IsA(top, LimitState) && execution->source->deferred == NIL);
	ExecSetExecProcNode(supply->producer, supply_row);
}

void
end_supply(Supply *supply)
{
	end_restarted(supply);
	if (supply->won == NULL)
		return;
	ExecClearTuple(supply->stored_slot);
	tuplestore_end(supply->won);
	ResourceOwnerDelete(supply->won_owner);
}
