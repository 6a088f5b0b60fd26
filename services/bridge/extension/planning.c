/* The planner hooks, and the state of one statement's planning. Nothing outlives that planning. */
#include "apply/apply.h"
#include "daemon/daemon.h"
#include "planning.h"
#include "watch/watch.h"

#include "access/parallel.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"

typedef struct Planning
{
	bool		asks;
	double	   *allowance_ms;	/* what is left of rowcast.timeout; nested plannings share it */
	Report		report;

	/* A block's subqueries are planned before its first path, so only one block is open at a time. */
	PlannerInfo *root;
	Block	   *block;			/* NULL if `root` has no counts */
} Planning;

static Planning *planning;

static planner_hook_type next_planner;
static set_rel_pathlist_hook_type next_rel_hook;
static set_join_pathlist_hook_type next_join_hook;

static Block *
answered_block(const PlannerInfo *root)
{
	return planning && planning->root == root ? planning->block : NULL;
}

Block *
corrected_block(const PlannerInfo *root)
{
	return planning && planning->report.mode == MODE_ON ? answered_block(root) : NULL;
}

void
note_applied(Block *block, TableSet set)
{
	Count	   *count = find_count(&block->reply, set);

	planning->report.counts += !count->used;
	count->used = true;
}

static void
open_block(PlannerInfo *root, RelOptInfo *first)
{
	Report	   *report = &planning->report;
	Outcome		outcome = OUTCOME_POINT_QUERY;
	Block	   *block = NULL;

	if (!is_point_query(root))
	{
		bool		protected = false;

		block = make_block(root, &protected);
		outcome = block ? ask_daemon(block, planning->allowance_ms, report) : OUTCOME_NOTHING_TO_ESTIMATE;
		if (protected && outcome == OUTCOME_NOTHING_TO_ESTIMATE)
			outcome = OUTCOME_PROTECTED;
	}
	report->outcome = Max(report->outcome, outcome);
	planning->root = root;
	planning->block = correct_from_execution(block, outcome) || outcome == OUTCOME_ANSWERED ? block : NULL;

	if (corrected_block(root))
		correct_tables(block, first);
	else if (planning->block)
		for (int i = 0; i < block->table_count; i++)
			compare_rows(block, block->tables[i].rel, report);
}

/* The first call for a block comes when all its tables have sizes, and only `rel` has paths. */
static void
on_table(PlannerInfo *root, RelOptInfo *rel, Index relid, RangeTblEntry *rte)
{
	if (planning && planning->asks && planning->root != root)
		open_block(root, rel);
	if (corrected_block(root))
		correct_parameterized_paths(planning->block, rel);
	if (next_rel_hook)
		next_rel_hook(root, rel, relid, rte);
}

static void
on_join(PlannerInfo *root, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
		JoinType type, JoinPathExtraData *extra)
{
	Block	   *block = answered_block(root);

	if (block && planning->report.mode == MODE_SHADOW)
		compare_rows(block, join, &planning->report);
	else if (block && correct_join(block, join))
	{
		/* This pair of inputs was costed with the old size. Costing it again comes back here, with the rows right. */
		join->pathlist = join->partial_pathlist = join->ppilist = NIL;
		add_paths_to_joinrel(root, join, outer, inner, type, extra->sjinfo, extra->restrictlist);
		return;
	}
	else if (block)
		correct_parameterized_paths(block, join);
	if (next_join_hook)
		next_join_hook(root, join, outer, inner, type, extra);
}

static PlannedStmt *
plan_with(Planning *state, Query *query, const char *text, int options, ParamListInfo params)
{
	Planning   *outer = planning;
	PlannedStmt *plan;

	planning = state;
	PG_TRY();
	{
		plan = next_planner(query, text, options, params);
	}
	PG_FINALLY();
	{
		planning = outer;
	}
	PG_END_TRY();
	return plan;
}

static PlannedStmt *
on_plan(Query *query, const char *text, int options, ParamListInfo params)
{
	bool		enabled = (settings.mode == MODE_ON || settings.mode == MODE_SHADOW) && !IsParallelWorker();

	if (!enabled && planning == NULL)
		return next_planner(query, text, options, params);

	double		allowance_ms = settings.timeout;
	int64		query_id = (int64) query->queryId;
	PlannedStmt *plan = NULL;
	Planning	state = {
		.allowance_ms = planning ? planning->allowance_ms : &allowance_ms,
		.report = {.mode = enabled ? settings.mode : MODE_OFF},
	};

	if (enabled && is_skipped_query_id(query_id))
		state.report.outcome = OUTCOME_SKIPPED_ID;
	else if (enabled && settings.min_cost > 0)
	{
		/* The planner scribbles on its input. */
		plan = plan_with(&state, (Query *) copyObjectImpl(query), text, options, params);
		state.asks = plan->planTree->total_cost >= settings.min_cost;
		if (!state.asks)
			state.report.outcome = OUTCOME_CHEAP;
	}
	else
		state.asks = enabled;

	if (plan == NULL || state.asks)
		plan = plan_with(&state, query, text, options, params);
	if (state.report.mode == MODE_SHADOW)
		log_differences(&state.report, query_id);
	if (enabled && planning == NULL)
		offer_report(plan, &state.report);
	return plan;
}

void
install_planner_hooks(void)
{
	next_planner = planner_hook ? planner_hook : standard_planner;
	planner_hook = on_plan;
	next_rel_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = on_table;
	next_join_hook = set_join_pathlist_hook;
	set_join_pathlist_hook = on_join;
}
