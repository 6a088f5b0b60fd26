/*
 * Chooses the executions to observe, and counts the rows of their scans and joins.
 *
 * Observing runs up a debt of time, which a share of every execution's time pays off. Nothing is observed while a
 * backend is in debt, so most statements pay only for two readings of the clock.
 */
#include "auto/observe.h"
#include "auto/store.h"
#include "counts/plan_statement.h"
#include "daemon/daemon.h"
#include "skeleton/skeleton.h"
#include "support/sandbox.h"

#include "access/xact.h"
#include "storage/proc.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

/* What it costs to prepare a statement for counting, to count a row, and to send what was seen besides its planning. */
#define PREPARING_MS 0.03
#define ROW_MS 3e-6
#define SENDING_MS 0.3
/* No single call pays more than this many times the share. */
#define MOST_SHARES_OF_CALL 10
/* Marks a plan as the one whose statement was kept, in the way of source.c. */
#define KEPT_ITEM (-7656)

typedef struct Counter
{
	bool		is_wanted;
	bool		has_ended;
	ExecProcNodeMtd next_row;
	int64		rows;			/* until it first ended */
} Counter;

typedef struct Counting
{
	QueryDesc  *query;
	Source	   *source;
	NodeRelations *relations;	/* by plan_node_id, as are the counters */
	Counter    *counters;
	int			count;
	MemoryContextCallback on_delete;
} Counting;

double		observe_share;

static double debt_ms;
/* The end of the latest execution. Nested ones must not pay twice with the same time. */
static double paid_until_ms;
/* One execution is counted at a time. Its nodes are called with nothing of ours, so they start from this. */
static Counting *counting;
/* Outside mode auto: the statement of the plan that is about to run. */
static Source *kept;

void
define_observe_setting(void)
{
	DefineCustomRealVariable("rowcast.observe_share",
							 "The share of execution time that may go to telling the daemon the rows that plans saw.",
							 "With 0 nothing is observed, and with 1 every statement is.",
							 &observe_share, 0.01, 0, 1, PGC_SUSET, 0, NULL, NULL, NULL);
}

static bool
is_due(void)
{
	return settings.mode != MODE_OFF && observe_share > 0 && (debt_ms <= 0 || observe_share == 1) && counting == NULL &&
		!IsInParallelMode() && !is_in_sandbox() && is_outermost_planner();
}

static void
keep_source(Source *source, PlannedStmt *plan)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	keep_origins(source, plan);
	source->survey = (Survey) {.origins = source->survey.origins};
	item->cacheId = KEPT_ITEM;
	item->hashValue = source->serial;
	plan->invalItems = lappend(plan->invalItems, item);
	if (kept)
		MemoryContextDelete(kept->context);
	MemoryContextSetParent(source->context, TopMemoryContext);
	kept = source;
}

PlannedStmt *
plan_observably(Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain)
{
	PlanOrder	order = {.mode = settings.mode, .explain = explain};

	if (!is_due() || current_planning() || query->utilityStmt || (options & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL)) ||
		is_skipped_query_id((int64) query->queryId))
		return plan_statement(&order, query, text, options, params);

	Source	   *source = new_source(query, options, params != NULL);
	double		start_ms = now_ms();

	order.survey = &source->survey;
	order.is_observed = true;

	PlannedStmt *plan = plan_statement(&order, query, text, options, params);

	source->plan_ms = now_ms() - start_ms;
	if (source->survey.has_choices && plan->planTree->total_cost >= settings.min_cost)
		keep_source(source, plan);
	else
	{
		debt_ms += PREPARING_MS;
		MemoryContextDelete(source->context);
	}
	return plan;
}

/* The kept statement if it is this plan's. It then lasts as long as `context`. */
static Source *
take_kept(const PlannedStmt *plan, MemoryContext context)
{
	const PlanInvalItem *item = kept && plan->invalItems ? llast(plan->invalItems) : NULL;
	Source	   *source = kept;

	if (item == NULL || item->cacheId != KEPT_ITEM || item->hashValue != kept->serial)
		return NULL;
	MemoryContextSetParent(source->context, context);
	kept = NULL;
	return source;
}

static TupleTableSlot *
count_row(PlanState *node)
{
	Counter    *counter = &counting->counters[node->plan->plan_node_id];
	TupleTableSlot *row = counter->next_row(node);

	counter->has_ended |= TupIsNull(row);
	counter->rows += !counter->has_ended;
	return row;
}

/* A node that is begun again before its end, or is rewound to a mark, would give some rows twice. */
static void
choose_nodes(const Plan *plan, bool is_read_once)
{
	const NodeRelations *relations = &counting->relations[plan->plan_node_id];
	bool		rereads_inner = IsA(plan, NestLoop) || IsA(plan, MergeJoin) || IsA(plan, RecursiveUnion);
	ListCell   *cell;

	check_stack_depth();
	counting->counters[plan->plan_node_id].is_wanted = is_read_once && bms_is_empty(plan->extParam) &&
		relations->is_whole && !relations->is_parameterized && !relations->is_divided;
	foreach(cell, inputs_of(plan))
	{
		const Plan *input = lfirst(cell);
		bool		is_reread = rereads_inner && input == plan->righttree && !IsA(input, Material);

		choose_nodes(input, IsA(plan, Sort) || IsA(plan, Hash) || (is_read_once && !is_reread));
	}
}

static bool
add_counters(PlanState *node, void *unused)
{
	Counter    *counter = node->plan->plan_node_id < counting->count ? &counting->counters[node->plan->plan_node_id] : NULL;

	if (counter && counter->is_wanted && counter->next_row == NULL)
	{
		counter->next_row = node->ExecProcNodeReal;
		ExecSetExecProcNode(node, count_row);
	}
	return planstate_tree_walker(node, add_counters, NULL);
}

static void
end_counting(void *unused)
{
	counting = NULL;
}

/* All of it is in the executor's memory, so it ends with the nodes that use it. */
static void
begin_counting(QueryDesc *query, Source *source)
{
	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	Counting   *begun = palloc0(sizeof(Counting));
	ListCell   *cell;

	begun->query = query;
	begun->source = source;
	begun->relations = map_plan_nodes(query->plannedstmt, &source->survey, &begun->count);
	begun->counters = palloc0(begun->count * sizeof(Counter));
	begun->on_delete.func = end_counting;
	MemoryContextRegisterResetCallback(CurrentMemoryContext, &begun->on_delete);
	counting = begun;
	choose_nodes(query->plannedstmt->planTree, true);
	foreach(cell, query->plannedstmt->subplans)
		if (lfirst(cell))
			choose_nodes(lfirst(cell), false);
	add_counters(query->planstate, NULL);
	debt_ms += PREPARING_MS;
	MemoryContextSwitchTo(caller);
}

void
observe_start(ExecutorStart_hook_type next, QueryDesc *query, int flags)
{
	const PlannedStmt *plan = query->plannedstmt;

	next(query, flags);
	/* Mode auto may have started a pinned plan in its place. */
	if (!is_due() || query->plannedstmt->planTree != plan->planTree ||
		(flags & (EXEC_FLAG_EXPLAIN_ONLY | EXEC_FLAG_BACKWARD | EXEC_FLAG_REWIND | EXEC_FLAG_WITH_NO_DATA)))
		return;

	Source	   *source = settings.mode == MODE_AUTO ? source_of(plan) : take_kept(plan, query->estate->es_query_cxt);

	if (source && !is_skipped_query_id(source->query_id))
		begin_counting(query, source);
}

/* Whether the daemon listens, and reporting neither slows the call much nor could make it time out. */
static bool
may_report(const Source *source, double ms)
{
	double		cost_ms = source->plan_ms + SENDING_MS;
	double		used_ms = (GetCurrentTimestamp() - GetCurrentStatementStartTimestamp()) / 1e3;

	if (settings.mode == MODE_AUTO ? current_store() == NULL || now_ms() >= current_store()->off_at_ms : !daemon_takes_observations)
		return false;
	if (StatementTimeout > 0 && 2 * (used_ms + cost_ms) + settings.timeout > StatementTimeout)
		return false;
	return observe_share == 1 || cost_ms <= MOST_SHARES_OF_CALL * observe_share * ms;
}

static void
report_counting(double ms)
{
	const QueryDesc *query = counting->query;
	const Source *source = counting->source;
	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	double		start_ms = now_ms();
	List	   *seen = NIL;

	for (int id = 0; id < counting->count; id++)
	{
		const Counter *counter = &counting->counters[id];
		SeenRows	rows = {counting->relations[id].block, counting->relations[id].relids, counter->rows, false};

		debt_ms += ROW_MS * counter->rows;
		if (counter->has_ended)
			seen = lappend(seen, memcpy(palloc(sizeof(rows)), &rows, sizeof(rows)));
	}
	if (may_report(source, ms))
		send_observation(&(Observation) {source, query->params, true, last_block_of(query->plannedstmt, &source->survey), seen, ms});
	debt_ms += now_ms() - start_ms;
	MemoryContextSwitchTo(caller);
}

void
observe_run(ExecutorRun_hook_type next, EXECUTOR_RUN_PARAMETERS)
{
	if (settings.mode == MODE_OFF || observe_share == 0)
	{
		next(EXECUTOR_RUN_ARGUMENTS);
		return;
	}

	double		start_ms = now_ms();

	next(EXECUTOR_RUN_ARGUMENTS);

	double		end_ms = now_ms();

	/* Only a plan's first run is reported. A later one may come while its transaction commits. */
	if (counting && counting->query == query && counting->source)
	{
		if (ActiveSnapshotSet())
			report_counting(end_ms - start_ms);
		counting->source = NULL;
	}
	debt_ms = observe_share == 1 ? 0 : Max(debt_ms - observe_share * (end_ms - Max(start_ms, paid_until_ms)), 0);
	paid_until_ms = end_ms;
}
