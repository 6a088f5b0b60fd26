/*
 * The hooks around a statement's planning and execution. To plan a statement again, mode auto must see it before any
 * other module changes it. So these hooks are installed as late as possible: when the first statement has been parsed,
 * by when every preloaded module has installed its own.
 */
#include "auto/auto.h"
#include "auto/observe.h"
#include "counts/plan_statement.h"
#include "hooks/hooks.h"
#include "probe/probes.h"
#include "report/report.h"
#include "rewrite/rewrite.h"

#include "access/xact.h"
#include "parser/analyze.h"
#include "tcop/pquery.h"
#include "utils/plancache.h"

static post_parse_analyze_hook_type next_parse;
static ExecutorStart_hook_type next_start;
static ExecutorRun_hook_type next_run;
static ExecutorEnd_hook_type next_end;

static void on_start(QueryDesc *query, int flags);

static PlannedStmt *
on_plan(PLANNER_HOOK_PARAMETERS)
{
	if (settings.mode == MODE_AUTO)
		return auto_plan(query, text, options, params, PLANNER_HOOK_EXPLAIN);
	return plan_observably(query, text, options, params, PLANNER_HOOK_EXPLAIN);
}

static void
start_guarded(QueryDesc *query, int flags)
{
	/* A module that was loaded later, such as auto_explain, may ask for instruments. Its statements would pass for EXPLAIN. */
	if (ExecutorStart_hook != on_start && query->instrument_options != 0)
		next_start(query, flags);
	else
		auto_start(next_start, query, flags);
}

static void
on_start(QueryDesc *query, int flags)
{
	observe_start(start_guarded, query, flags);
}

static void
run_guarded(EXECUTOR_RUN_PARAMETERS)
{
	auto_run(next_run, EXECUTOR_RUN_ARGUMENTS);
}

static void
on_run(EXECUTOR_RUN_PARAMETERS)
{
	observe_run(run_guarded, EXECUTOR_RUN_ARGUMENTS);
}

static void
end_and_explain(QueryDesc *query)
{
	bool		is_explained = is_explained_plan(query->plannedstmt);

	next_end(query);
	if (is_explained)
		write_explain_report();
}

static void
on_end(QueryDesc *query)
{
	note_written_rows(query);
	auto_end(end_and_explain, query);
}

void
install_statement_hooks(void)
{
	if (next_start)
		return;
	install_forced_rewrites();
	take_planner_hook(on_plan);
	next_start = ExecutorStart_hook ? ExecutorStart_hook : standard_ExecutorStart;
	ExecutorStart_hook = on_start;
	next_run = ExecutorRun_hook ? ExecutorRun_hook : standard_ExecutorRun;
	ExecutorRun_hook = on_run;
	next_end = ExecutorEnd_hook ? ExecutorEnd_hook : standard_ExecutorEnd;
	ExecutorEnd_hook = on_end;
}

/* A session may begin with several of these, and load another module among them. */
static bool
only_sets_up_session(const Node *utility)
{
	return utility && (IsA(utility, LoadStmt) || IsA(utility, VariableSetStmt) || IsA(utility, TransactionStmt) ||
					   IsA(utility, CreateExtensionStmt));
}

static void
on_parsed(PARSE_HOOK_PARAMETERS)
{
	if (next_parse)
		next_parse(PARSE_HOOK_ARGUMENTS);
	if (IsInParallelMode())
		return;
	if (!only_sets_up_session(query->utilityStmt))
		install_statement_hooks();
	if (settings.mode == MODE_AUTO)
		auto_parsed();
}

void
install_parse_hook(void)
{
	next_parse = post_parse_analyze_hook;
	post_parse_analyze_hook = on_parsed;
	/* After LOAD, a statement that was prepared earlier would be planned without being parsed again. */
	if (ActivePortal)
		ResetPlanCache();
}
