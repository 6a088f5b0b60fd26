/* Decides whether a statement gets counts, plans it, and reports what was done. */
#include "apply/generic_plans.h"
#include "counts/plan_statement.h"
#include "probe/probes.h"
#include "probe/run.h"
#include "report/report.h"
#include "skeleton/replay.h"

#include "access/parallel.h"

static planner_hook_type our_hook;
static planner_hook_type next_hook;

void
take_planner_hook(planner_hook_type hook)
{
	next_hook = planner_hook;
	planner_hook = our_hook = hook;
}

bool
is_outermost_planner(void)
{
	return planner_hook == our_hook;
}

static planner_hook_type
planner_below(void)
{
	planner_hook_type hook = our_hook ? next_hook : planner_hook;

	return hook ? hook : standard_planner;
}

/* PostgreSQL's own plan if it costs less than rowcast.min_cost, or else NULL. */
static PlannedStmt *
cheap_plan(Planning *planning, const Query *query, const char *text, int options, ParamListInfo params)
{
	PlannedStmt *plan = run_planner(planning, planner_below(), (Query *) copyObjectImpl(query), text, options, params);

	planning->root = NULL;
	if (plan->planTree->total_cost < settings.min_cost)
		return plan;
	planning->roots = planning->relations = NIL;
	return NULL;
}

/* Keeps the plan cache from preferring a generic plan that only looks cheaper. */
static void
inform_plan_cache(const Planning *planning, PlannedStmt *plan, const char *text, int options, ParamListInfo params)
{
	if (params && params->numParams > 0)
		note_custom_plan(text, plan, planning->report.counts > 0);
	else if (!(options & CURSOR_OPT_GENERIC_PLAN))
		judge_generic_plan(text, plan, planning->has_outsized_values);
}

PlannedStmt *
plan_statement(const PlanOrder *order, Query *query, const char *text, int options, ParamListInfo params)
{
	const Planning *outer = current_planning();
	RowcastMode mode = IsParallelWorker() ? MODE_OFF : order->mode;
	/* Mode auto's own plannings never enter the plan cache as alternatives, and it applies rowcast.min_cost itself. */
	bool		is_plain = (order->survey == NULL || order->is_observed) && order->seen_count == 0 && order->skeleton == NULL;

	Assert(order->mode != MODE_AUTO);
	/* Some extensions' functions read a table of their own, with locks and predicate locks. */
	if (is_probe_running())
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("a probe runs no statement")));
	if (outer)
		restore_methods(outer->replay);
	else if (debug_skeleton[0] != '\0' && is_plain)
		return plan_for_debugging(plan_statement, mode, query, text, options, params);
	else if (debug_rows[0] != '\0' && is_plain && mode == MODE_ON)
		return plan_with_given_rows(mode, query, text, options, params);
	if (mode == MODE_OFF && is_plain && outer == NULL)
		return call_planner(planner_below(), query, text, options, params, order->explain);

	double		allowance_ms = settings.timeout;
	int64		query_id = (int64) query->queryId;
	PlannedStmt *plan = NULL;
	Probing		probing = {0};
	Planning	planning = {
		.order = order,
		.context = CurrentMemoryContext,
		.is_nested = outer != NULL,
		.allowance_ms = outer ? outer->allowance_ms : &allowance_ms,
		.report = {.mode = mode},
	};

	if (order->survey)
		*order->survey = (Survey) {0};
	if (mode != MODE_OFF && is_skipped_query_id(query_id))
		planning.report.outcome = OUTCOME_SKIPPED_ID;
	else if (mode != MODE_OFF && is_plain && settings.min_cost > 0 &&
			 (plan = cheap_plan(&planning, query, text, options, params)) != NULL)
		planning.report.outcome = OUTCOME_CHEAP;
	else
		planning.asks = mode != MODE_OFF;
	if (planning.asks && mode == MODE_ON && !order->without_probes && probes_are_on())
		planning.probing = &probing;
	if (plan == NULL)
		plan = (order->skeleton ? run_replay : run_planner) (&planning, planner_below(), query, text, options, params);

	planning.report.counts += probing.counts;
	planning.report.counts_from[SOURCE_PROBE] += probing.counts;
	if (planning.report.outcome == OUTCOME_POINT_QUERY && planning.reads_many_rows)
		planning.report.outcome = OUTCOME_NOTHING_TO_ESTIMATE;
	if (order->survey)
		finish_survey(&planning, plan);
	if (mode == MODE_ON && is_plain)
		inform_plan_cache(&planning, plan, text, options, params);
	if (mode == MODE_SHADOW)
		log_differences(&planning.report, query_id);
	if (mode != MODE_OFF && outer == NULL)
		offer_report(plan, &planning.report);
	return plan;
}
