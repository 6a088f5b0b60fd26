/*
 * Runs a chosen plan under a deadline, for constants with which it has not been measured. Its rows are held back until
 * it ends, so that PostgreSQL's plan can still take over. That plan is the one that the executor has started: it either
 * runs as usual, or has its top node hand out the held rows.
 */
#include "auto/execution.h"

#include "executor/executor.h"
#include "executor/instrument.h"
#include "miscadmin.h"

typedef struct HeldRows
{
	DestReceiver base;
	MemoryContext context;
	List	   *tuples;
	Size		bytes;
	int			next;
	TupleTableSlot *slot;
	const Execution *execution;
	uint64		count;
} HeldRows;

/* A temporary file could fail the statement, so a large result is left to PostgreSQL's plan. */
static bool
hold_row(TupleTableSlot *slot, DestReceiver *self)
{
	HeldRows   *held = (HeldRows *) self;
	MemoryContext caller = MemoryContextSwitchTo(held->context);
	MinimalTuple tuple = ExecCopySlotMinimalTuple(slot);

	held->tuples = lappend(held->tuples, tuple);
	held->bytes += GetMemoryChunkSpace(tuple) + sizeof(ListCell);
	MemoryContextSwitchTo(caller);
	if (held->bytes > (Size) work_mem * 1024)
		elog(ERROR, "the held rows exceed work_mem");
	return true;
}

static void
run_into_held_rows(void *argument)
{
	HeldRows   *held = argument;

	run_plan(held->execution->chosen.plan, held->execution->query, &held->base, held->count);
}

static void
rewind_held_rows(Datum held)
{
	((HeldRows *) DatumGetPointer(held))->next = 0;
}

/* Stands in for the top node of PostgreSQL's plan. */
static TupleTableSlot *
next_held_row(PlanState *top)
{
	HeldRows   *held = execution_with_top(top)->held;

	CHECK_FOR_INTERRUPTS();
	if (held->next == list_length(held->tuples))
		return NULL;
	/* Before version 15 any portal can be rewound. A rescan calls this back, once. */
	if (held->next == 0)
		RegisterExprContextCallback(top->ps_ExprContext, rewind_held_rows, PointerGetDatum(held));
	return ExecStoreMinimalTuple(list_nth(held->tuples, held->next++), held->slot, false);
}

static void
hand_out(Execution *execution, HeldRows *held)
{
	QueryDesc  *query = execution->query;
	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);

	held->slot = ExecInitExtraTupleSlot(query->estate, query->tupDesc, &TTSOpsMinimalTuple);
	if (query->planstate->ps_ExprContext == NULL)
		ExecAssignExprContext(query->estate, query->planstate);
	MemoryContextSwitchTo(caller);
	execution->held = held;
	/* The chosen plan has already dropped the columns that only a sort needed. */
	query->estate->es_junkFilter = NULL;
	ExecSetExecProcNode(query->planstate, next_held_row);
}

bool
needs_deadline(const Execution *execution)
{
	const Directive *directive = &execution->directive;

	return execution->chosen.switches != 0 && directive->deadline_ms > 0 &&
		!has_number(&directive->values, execution->values) && strcmp(repeatability_of(execution), "twice") == 0 &&
		obstacle_to_trial(directive->deadline_ms) == NULL;
}

void
run_under_deadline(Execution *execution, uint64 count)
{
	/* pg_stat_statements and auto_explain time the statement with this. */
	Instrumentation *total = statement_timer_of(execution->query);
	HeldRows   *held = palloc0(sizeof(HeldRows));
	Usage		start = read_usage();

	held->base = *None_Receiver;
	held->base.receiveSlot = hold_row;
	held->context = AllocSetContextCreate(execution->context, "rowcast held rows", ALLOCSET_DEFAULT_SIZES);
	held->execution = execution;
	held->count = count;
	execution->has_deadline = false;
	if (total)
		start_statement_timer(total);

	Ending		ending = run_until(run_into_held_rows, held, execution->directive.deadline_ms);

	if (total)
		stop_statement_timer(total);
	add_usage_since(&execution->usage, &start);
	if (ending == ENDING_FINISHED)
	{
		hand_out(execution, held);
		return;
	}
	MemoryContextDelete(held->context);
	report_trial(execution, &execution->chosen, &execution->usage, ending == ENDING_CUT ? "cut" : "failed");
	execution->abandoned_ms = execution->usage.ms;
	execution->chosen = execution->postgres;
	execution->usage = (Usage) {0};
	execution->description = NULL;
}
