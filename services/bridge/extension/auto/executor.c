/*
 * The executor's hooks in mode auto. The executor is started with PostgreSQL's plan, and other plans only supply its
 * rows (supply.c). So whatever goes wrong with one of ours, PostgreSQL's is ready to run.
 */
#include "auto/auto.h"
#include "auto/execution.h"
#include "auto/settings.h"
#include "counts/plan_statement.h"
#include "report/report.h"
#include "support/sandbox.h"

#include "access/xact.h"
#include "jit/jit.h"
#include "tcop/pquery.h"
#include "utils/snapmgr.h"

/* What JIT takes for each node of a plan, without and with optimization; and the share of a run that it usually saves. */
#define COMPILING_MS 3
#define OPTIMIZING_MS 40
#define JIT_GAIN 0.1

/* The latest is first. */
static dlist_head executions = DLIST_STATIC_INIT(executions);

static void
forget_execution(void *argument)
{
	dlist_delete(&((Execution *) argument)->link);
}

static Execution *
execution_of(const QueryDesc *query)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &executions)
		if (dlist_container(Execution, link, iterator.cur)->query == query)
			return dlist_container(Execution, link, iterator.cur);
	return NULL;
}

Execution *
execution_with_producer(const PlanState *producer)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &executions)
		if (dlist_container(Execution, link, iterator.cur)->supply.producer == producer)
			return dlist_container(Execution, link, iterator.cur);
	elog(ERROR, "rowcast: a plan has outlived its execution");
}

double
own_time_of(const Execution *execution)
{
	return Max(execution->earlier_ms + work_since(&execution->start) - execution->rescue.spent_ms, 0);
}

/* NULL for a statement that is not watched. */
static Execution *
begin_execution(QueryDesc *query, int flags)
{
	if (settings.mode != MODE_AUTO || IsInParallelMode() || !ActiveSnapshotSet() || !is_outermost_planner() ||
		(flags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND | EXEC_FLAG_WITH_NO_DATA)) || is_in_sandbox())
		return NULL;

	Source	   *source = source_of(query->plannedstmt);

	if (source == NULL || is_skipped_query_id(source->query_id))
		return NULL;

	/* Its memory hangs from the QueryDesc's, so that an error frees both. */
	MemoryContext context = AllocSetContextCreate(GetMemoryChunkContext(query), "rowcast execution", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Execution  *execution = memset(palloc(sizeof(Execution)), 0, offsetof(Execution, known));

	execution->context = context;
	execution->query = query;
	execution->postgres = query->plannedstmt;
	execution->source = source;
	execution->subject = (Subject) {source->shape, GetUserId(), source->situation};
	/* This hook comes first, so only EXPLAIN has asked for instruments. */
	execution->is_explained = query->instrument_options != 0 || (flags & EXEC_FLAG_EXPLAIN_ONLY);

	bool		is_on = recall(execution);

	MemoryContextSwitchTo(caller);
	if (is_on)
		return execution;
	if (execution->is_explained)
		offer_verdict(query->plannedstmt, "postgres", "The daemon is stopped, or has no mode auto.");
	MemoryContextDelete(context);
	return NULL;
}

/* EXPLAIN shows the plan that would give the rows. A pin is the DBA's order, also where no rival could supply them. */
static bool
must_swap(Execution *execution)
{
	return execution->is_explained ||
		(execution->known.is_pinned && (producer_of(execution->postgres) == NULL || !is_repeatable(execution->source)));
}

static int
count_nodes(const Plan *plan)
{
	int			count = plan != NULL;
	ListCell   *cell;

	check_stack_depth();
	foreach(cell, plan ? inputs_of(plan) : NIL)
		count += count_nodes(lfirst(cell));
	return count;
}

/* PostgreSQL decides on JIT by cost alone, though compiling takes longer the more nodes a plan has. */
static bool
is_too_large_to_compile(const PlannedStmt *plan)
{
	int			nodes = count_nodes(plan->planTree);
	ListCell   *cell;

	foreach(cell, plan->subplans)
		nodes += count_nodes(lfirst(cell));
	return nodes * (plan->jitFlags & PGJIT_OPT3 ? OPTIMIZING_MS : COMPILING_MS) > JIT_GAIN * plan->planTree->total_cost * MS_PER_COST;
}

/* Merely starting a plan with JIT takes milliseconds, so one that a verdict will replace does without. */
static bool
skips_jit(const Execution *execution)
{
	const Known *known = &execution->known;

	if (execution->postgres->jitFlags == PGJIT_NONE || known->verdict.switches != 0)
		return execution->postgres->jitFlags != PGJIT_NONE;
	return auto_settings.rescue && auto_settings.forcing == FORCE_NOTHING && !known->is_pinned && !known->is_searched &&
		is_too_large_to_compile(execution->postgres);
}

/* The plan with which the executor is started. */
static PlannedStmt *
plan_to_start(Execution *execution)
{
	PlannedStmt *postgres = execution->postgres;
	const Verdict *verdict = &execution->known.verdict;
	Candidate	chosen;

	if (IsolationIsSerializable())
		return postgres;
	if (verdict->switches != 0 && must_swap(execution))
	{
		plan_verdict(&chosen, verdict, execution->source, execution->query->params, true);
		execution->is_swapped = chosen.plan && !is_stale(execution->source, postgres);
		return execution->is_swapped ? chosen.plan : postgres;
	}
	return skips_jit(execution) ? without_jit(postgres) : postgres;
}

static void
explain_choice(const Execution *execution)
{
	const Verdict *verdict = &execution->known.verdict;
	const char *reason = execution->known.is_pinned ? "It is pinned." :
		verdict->switches != 0 && !execution->is_swapped ? "The chosen plan cannot be used here." :
		verdict->switches == 0 && execution->query->plannedstmt != execution->postgres ?
		"It runs without JIT until trials have measured that, since compiling so many nodes would hardly pay." :
		verdict->reason[0] ? verdict->reason : "No other plan has been found faster.";

	offer_verdict(execution->query->plannedstmt,
				  !execution->is_swapped ? "postgres" : verdict->choice[0] ? verdict->choice :
				  choice_of(verdict->switches, execution->source->plan_shape.features), reason);
}

void
auto_start(ExecutorStart_hook_type next, QueryDesc *query, int flags)
{
	Execution  *execution = begin_execution(query, flags);

	if (execution == NULL)
	{
		if (settings.mode == MODE_AUTO && (query->instrument_options != 0 || (flags & EXEC_FLAG_EXPLAIN_ONLY)))
			offer_verdict(query->plannedstmt, "postgres", is_outermost_planner() ? "It is not watched." :
						  "A module that was loaded later plans it. Start a new session.");
		next(query, flags);
		return;
	}

	MemoryContext caller = MemoryContextSwitchTo(execution->context);

	query->plannedstmt = plan_to_start(execution);
	if (execution->is_explained)
		explain_choice(execution);
	MemoryContextSwitchTo(caller);
	execution->on_delete = (MemoryContextCallback) {.func = forget_execution, .arg = execution};
	dlist_push_head(&executions, &execution->link);
	MemoryContextRegisterResetCallback(execution->context, &execution->on_delete);
	next(query, flags);
}

static bool
is_portal(const QueryDesc *query)
{
	return ActivePortal && ActivePortal->queryDesc == query;
}

/*
 * A portal that has a name can be used by WHERE CURRENT OF and, before 15, be rewound. Both need its own nodes.
 * EXECUTE's portal has a name too, but is hidden and runs to its end.
 */
static bool
must_keep_plan(const QueryDesc *query)
{
	return is_portal(query) && ActivePortal->name[0] != '\0' && ActivePortal->visible &&
		(CAN_REWIND_ANY_PORTAL || is_updatable(query->plannedstmt));
}

static void
conclude(Execution *execution, bool is_cancelled, bool is_whole, bool may_read_catalogs)
{
	MemoryContext caller = MemoryContextSwitchTo(execution->context);

	execution->is_over = true;
	if (!execution->is_explained)
		remember(execution, is_cancelled, is_whole, may_read_catalogs);
	MemoryContextSwitchTo(caller);
}

void
auto_run(ExecutorRun_hook_type next, EXECUTOR_RUN_PARAMETERS)
{
	Execution  *execution = execution_of(query);

	if (execution == NULL || execution->is_over)
	{
		next(EXECUTOR_RUN_ARGUMENTS);
		return;
	}

	/* A portal and a SQL function may come back for more rows. SPI's limit is final. */
	bool		may_fetch_more = count != 0 && (is_portal(query) || query->dest->mydest != DestSPI);

	execution->start = read_usage();
	if (execution->supply.producer == NULL && execution->earlier_ms == 0 && !execution->is_swapped && !must_keep_plan(query) &&
		ScanDirectionIsForward(direction))
		guard_producer(execution, count, may_fetch_more);
	PG_TRY();
	{
		next(EXECUTOR_RUN_ARGUMENTS);
	}
	PG_CATCH();
	{
		if (geterrcode() == ERRCODE_QUERY_CANCELED)
			conclude(execution, true, true, false);
		else if (execution->job != 0 && current_store())
			remove_job(current_store(), execution->job);
		PG_RE_THROW();
	}
	PG_END_TRY();
	/* A portal is drained into a store while its transaction commits. */
	if (!may_fetch_more || query->estate->es_processed < count)
		conclude(execution, false, true, !(is_portal(query) && ActivePortal->holdStore && count == 0 && execution->earlier_ms > 0));
	else
		execution->earlier_ms += Max(work_since(&execution->start), 1e-6);
}

void
auto_end(ExecutorEnd_hook_type next, QueryDesc *query)
{
	Execution  *execution = execution_of(query);

	if (execution == NULL)
	{
		next(query);
		return;
	}
	/* The caller left rows unread. Its portal may be closed while the transaction ends. */
	if (!execution->is_over && execution->earlier_ms > 0)
	{
		execution->start = read_usage();
		conclude(execution, false, false, false);
	}
	end_supply(&execution->supply);
	next(query);
	query->plannedstmt = execution->postgres;
	MemoryContextDelete(execution->context);
}
