/* The view rowcast_stats: a row for each outcome of the blocks that wanted the daemon. */
#include "report/report.h"
#include "support/shared.h"

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/builtins.h"

PG_FUNCTION_INFO_V1(rowcast_stats);
PG_FUNCTION_INFO_V1(rowcast_stats_reset);

/* Adds one block to its outcome's totals. */
void
count_block(Outcome outcome, int requests, int64 counts, double elapsed_ms)
{
	Totals	   *totals = &lock_shared()->totals[outcome];

	totals->blocks++;
	totals->requests += requests;
	totals->counts += counts;
	totals->elapsed_ms += elapsed_ms;
	unlock_shared();
}

/* Returns the view's rows, one for each call. */
Datum
rowcast_stats(PG_FUNCTION_ARGS)
{
	FuncCallContext *call;

	if (SRF_IS_FIRSTCALL())
	{
		call = SRF_FIRSTCALL_INIT();

		MemoryContext caller = MemoryContextSwitchTo(call->multi_call_memory_ctx);

		if (get_call_result_type(fcinfo, NULL, &call->tuple_desc) != TYPEFUNC_COMPOSITE)
			elog(ERROR, "rowcast_stats must be declared to return a row");
		BlessTupleDesc(call->tuple_desc);
		MemoryContextSwitchTo(caller);
	}
	call = SRF_PERCALL_SETUP();

	Outcome		outcome = OUTCOME_ANSWERED + call->call_cntr;

	if (outcome == OUTCOMES)
		SRF_RETURN_DONE(call);

	Totals		totals = lock_shared()->totals[outcome];

	unlock_shared();

	Datum		values[] = {
		CStringGetTextDatum(outcome_name(outcome)), BoolGetDatum(outcome != OUTCOME_ANSWERED),
		Int64GetDatum(totals.blocks), Int64GetDatum(totals.requests), Int64GetDatum(totals.counts),
		Float8GetDatum(totals.elapsed_ms),
	};
	bool		nulls[lengthof(values)] = {false};

	SRF_RETURN_NEXT(call, HeapTupleGetDatum(heap_form_tuple(call->tuple_desc, values, nulls)));
}

Datum
rowcast_stats_reset(PG_FUNCTION_ARGS)
{
	Shared	   *shared = lock_shared();

	memset(shared->totals, 0, sizeof(shared->totals));
	unlock_shared();
	PG_RETURN_VOID();
}
