/* The executor's hooks in mode auto: start the chosen plan, measure it, and follow it with trials. */
#include "auto/auto.h"
#include "auto/execution.h"
#include "report/report.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "tcop/pquery.h"
#include "utils/snapmgr.h"

/* A run that waits for the disk or for workers is slow too, but one that waits for a lock or a processor is not. */
#define WAITING_FACTOR 5

static dlist_head executions = DLIST_STATIC_INIT(executions);
/* Statements in a trial, or in the planning of a candidate, are not watched themselves. */
static bool is_busy;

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
execution_with_top(const PlanState *top)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &executions)
		if (dlist_container(Execution, link, iterator.cur)->query->planstate == top)
			return dlist_container(Execution, link, iterator.cur);
	elog(ERROR, "rowcast: a plan has outlived its execution");
}

/* Its memory hangs from the QueryDesc's, so that an error frees both. */
static Execution *
new_execution(QueryDesc *query, const Statement *statement, Source *source)
{
	MemoryContext context = AllocSetContextCreate(GetMemoryChunkContext(query), "rowcast execution", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Execution  *execution = palloc0(sizeof(Execution));
	Candidate  *postgres = &execution->postgres;

	execution->context = context;
	execution->query = query;
	execution->handle = statement->handle;
	execution->source = source;
	execution->allowance_ms = settings.timeout;
	initStringInfo(&execution->trials);
	*postgres = (Candidate) {.plan = query->plannedstmt, .shape = shape_of(query->plannedstmt)};
	if (source)
	{
		postgres->survey = source->survey;
		execution->values = hash_values(&source->constants, query->params);
		if (source->constants.parameters && !source->has_bound_params)
			postgres->shape.features |= FEATURE_GENERIC;
		if (source->survey.may_use_workers)
			postgres->shape.features |= FEATURE_WORKERS;
	}
	execution->chosen = *postgres;
	execution->subject = (Subject) {statement->query_id, GetUserId(), situation_of(postgres)};
	MemoryContextSwitchTo(caller);
	return execution;
}

static void
set_attention(const Execution *execution, Attention attention)
{
	enter_statement(execution->subject.query_id)->attention = attention;
}

/* Runs `work` in the execution's memory, with the hooks standing aside. */
static void
while_busy(void (*work) (Execution *, uint64), Execution *execution, uint64 argument)
{
	MemoryContext caller = MemoryContextSwitchTo(execution->context);

	is_busy = true;
	PG_TRY();
	{
		work(execution, argument);
	}
	PG_FINALLY();
	{
		is_busy = false;
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
}

/* Chooses the plan, and prepares what the directive asks to be measured. */
static void
prepare(Execution *execution, uint64 is_explained)
{
	const Directive *directive = &execution->directive;
	QueryDesc  *query = execution->query;

	choose_plan(execution, is_explained);
	query->plannedstmt = execution->chosen.plan;
	execution->is_over = is_explained || directive->epoch < 0;
	if (is_explained)
		offer_verdict(query->plannedstmt, execution->chosen.switches ? directive->choice : "postgres",
					  execution->chosen.switches || directive->use == 0 ? directive->reason :
					  "No other plan has won with these constants.");
	if (execution->is_over)
		return;
	set_attention(execution, directive->watch ? ATTENTION_WATCHED : ATTENTION_TIMED);
	if (directive->describe)
		describe_execution(execution);
	execution->has_deadline = needs_deadline(execution);
	if (execution->has_deadline)
		query->plannedstmt = execution->postgres.plan;
	else if (directive->observe && (execution->chosen.switches != 0 || directive->use == 0))
	{
		execution->is_observed = true;
		query->instrument_options |= INSTRUMENT_ROWS;
	}
	if (query->plannedstmt->parallelModeNeeded)
		share_worker_clock();
}

/* The statement that a plan was marked with, if it is to be looked at now. */
static Statement *
statement_of(const QueryDesc *query)
{
	uint32		handle;

	if (settings.mode != MODE_AUTO || is_busy || !read_handle(query->plannedstmt, &handle) || IsInParallelMode() ||
		query->plannedstmt->planTree->total_cost < settings.min_cost)
		return NULL;

	Statement  *statement = find_statement(handle);

	if (statement == NULL)
		invalidate_plans(handle);
	return statement && !is_skipped_query_id(statement->query_id) ? statement : NULL;
}

/* NULL for a statement that is at most timed. */
static Execution *
begin_execution(QueryDesc *query, int flags, bool is_explained)
{
	Statement  *statement = flags & (EXEC_FLAG_BACKWARD | EXEC_FLAG_WITH_NO_DATA) ? NULL : statement_of(query);

	if (statement == NULL || !ActiveSnapshotSet() || !is_outermost_planner())
		return NULL;

	Source	   *source = source_of(query->plannedstmt);

	if (statement->attention == ATTENTION_TIMED && !(is_explained && source))
		return NULL;
	if (source == NULL)
	{
		invalidate_plans(statement->handle);
		return NULL;
	}

	Execution  *execution = new_execution(query, statement, source);

	while_busy(prepare, execution, is_explained);
	return execution;
}

void
auto_start(ExecutorStart_hook_type next_start, QueryDesc *query, int flags)
{
	/* This hook comes first, so only EXPLAIN has asked for instruments. */
	bool		is_explained = query->instrument_options != 0 || (flags & EXEC_FLAG_EXPLAIN_ONLY);
	Execution  *execution = begin_execution(query, flags, is_explained);

	if (execution == NULL)
	{
		if (is_explained && settings.mode == MODE_AUTO && !is_busy)
			offer_verdict(query->plannedstmt, "postgres", is_outermost_planner() ? "It is not watched." :
						  "A module that was loaded later plans it. Start a new session.");
		next_start(query, flags);
		return;
	}

	Usage		start = read_usage();

	next_start(query, flags);
	add_usage_since(&execution->usage, &start);
	execution->on_delete = (MemoryContextCallback) {.func = forget_execution, .arg = execution};
	dlist_push_head(&executions, &execution->link);
	MemoryContextRegisterResetCallback(execution->context, &execution->on_delete);
}

static bool
is_slow(const Usage *usage, const PlannedStmt *plan)
{
	return usage->cpu >= watch_min_ms ||
		(usage->ms >= WAITING_FACTOR * watch_min_ms && (usage->reads > 0 || plan->parallelModeNeeded));
}

/* Queues the report of an execution, unless it is a quick one of a statement that is not watched. True if it is urgent. */
static bool
conclude(Execution *execution, const char *end, bool ran_to_end)
{
	const Directive *directive = &execution->directive;
	bool		has_finished = strcmp(end, "finished") == 0;

	execution->is_over = true;
	if (!directive->watch)
	{
		if (!is_slow(&execution->usage, execution->chosen.plan))
			return false;
		set_attention(execution, ATTENTION_WATCHED);
		if (has_finished)
			describe_execution(execution);
	}
	report_execution(execution, end, ran_to_end);
	if (directive->watch && has_finished && execution->trials.len == 0 && execution->usage.ms < directive->alarm_ms &&
		!(execution->is_observed && execution->chosen.switches != 0))
		return false;
	end_lease(&execution->subject);
	return true;
}

/* What the daemon is told of an error: that the plan may be to blame for it, or nothing. */
static const char *
end_for_error(int code)
{
	int			category = ERRCODE_TO_CATEGORY(code);

	return code == ERRCODE_QUERY_CANCELED ? "cancelled" :
		category == ERRCODE_DATA_EXCEPTION || category == ERRCODE_INSUFFICIENT_RESOURCES ? "failed" : NULL;
}

/* Reports the slow run of a statement that was only being timed. */
static void
report_slow_run(QueryDesc *query, const Usage *usage, const char *end)
{
	Statement  *statement = end && is_slow(usage, query->plannedstmt) ? statement_of(query) : NULL;

	if (statement == NULL)
		return;
	statement->attention = ATTENTION_WATCHED;
	/* Describing the plan reads the catalogs, which is not allowed after an error. The next run will be reported. */
	if (strcmp(end, "finished") != 0)
		return;

	Execution  *execution = new_execution(query, statement, source_of(query->plannedstmt));
	MemoryContext caller = MemoryContextSwitchTo(execution->context);

	execution->usage = *usage;
	if (execution->source == NULL)
		invalidate_plans(execution->handle);
	send_reports(conclude(execution, end, true), &execution->allowance_ms);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(execution->context);
}

static void
try_and_report(Execution *execution, uint64 count)
{
	bool		ran_to_end = count == 0 || execution->query->estate->es_processed < count;

	/* A trial must fetch as the statement did: with a limit on rows, no parallel worker is started. */
	if (!execution->is_observed)
		run_trials(execution, count == 0 ? 0 : ran_to_end ? PG_INT64_MAX : count);
	send_reports(conclude(execution, "finished", ran_to_end), &execution->allowance_ms);
}

static bool
is_portal(const QueryDesc *query)
{
	return ActivePortal && ActivePortal->queryDesc == query;
}

/* Whether the caller may come back for more rows, as a portal and a SQL function do. SPI's limit is final. */
static bool
may_fetch_more(const QueryDesc *query, uint64 count)
{
	return count != 0 && (is_portal(query) || query->dest->mydest != DestSPI);
}

/* Whether this call was the statement's last, and a trial may follow at once. */
static bool
is_last_call(const QueryDesc *query, uint64 count)
{
	/* A portal is drained into a store while its transaction commits. */
	if (is_portal(query) && ActivePortal->holdStore)
		return false;
	return !may_fetch_more(query, count) || query->estate->es_processed < count;
}

void
auto_run(ExecutorRun_hook_type next_run, EXECUTOR_RUN_PARAMETERS)
{
	Execution  *execution = execution_of(query);
	Statement  *statement = execution || query->instrument_options ? NULL : statement_of(query);

	if (execution ? execution->is_over : statement == NULL || statement->attention != ATTENTION_TIMED)
	{
		next_run(EXECUTOR_RUN_ARGUMENTS);
		return;
	}

	/* If more rows may be asked for later, all are held. Any limit keeps the plan from starting workers. */
	if (execution && execution->has_deadline)
		while_busy(run_under_deadline, execution, may_fetch_more(query, count) ? PG_INT64_MAX : count);

	DestReceiver *receiver = query->dest;
	Usage		timed = {0};
	Usage	   *usage = execution ? &execution->usage : &timed;

	if (execution && trials_due(execution)->length > 0)
		query->dest = timed_receiver(receiver, &execution->send_ms, execution->context);

	Usage		start = read_usage();

	PG_TRY();
	{
		next_run(EXECUTOR_RUN_ARGUMENTS);
	}
	PG_CATCH();
	{
		const char *end = end_for_error(geterrcode());

		query->dest = receiver;
		add_usage_since(usage, &start);
		if (execution == NULL)
			report_slow_run(query, usage, end);
		else if (end)
			conclude(execution, end, false);
		PG_RE_THROW();
	}
	PG_END_TRY();
	query->dest = receiver;
	add_usage_since(usage, &start);
	if (execution == NULL)
		report_slow_run(query, usage, "finished");
	else if (is_last_call(query, count))
		while_busy(try_and_report, execution, count);
}

void
auto_end(ExecutorEnd_hook_type next_end, QueryDesc *query)
{
	Execution  *execution = execution_of(query);

	/* A portal may be closed while its transaction ends, so the report only joins the queue. */
	if (execution && !execution->is_over && execution->directive.watch)
	{
		execution->blocked = "partial";
		conclude(execution, "finished", false);
	}
	next_end(query);
	if (IsParallelWorker())
		report_worker_clock();
	if (execution)
	{
		query->plannedstmt = execution->postgres.plan;
		MemoryContextDelete(execution->context);
	}
}
