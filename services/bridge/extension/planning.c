/* The planner hooks, and the state of one statement's planning. Nothing outlives that planning. */
#include "apply/apply.h"
#include "apply/generic_plans.h"
#include "apply/joins.h"
#include "daemon/daemon.h"
#include "planning.h"
#include "probe/sandbox.h"
#include "watch/watch.h"

#include "access/parallel.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"

typedef struct Planning
{
	bool		asks;			/* whether this pass of the planner gets counts */
	bool		may_probe;
	bool		is_nested;		/* in another statement's planning */
	bool		has_outsized_values;	/* see generic_plans.h */
	double	   *allowance_ms;	/* what is left of rowcast.timeout; nested plannings share it */
	Report		report;
	Probing		probing;

	/* A block's subqueries are planned before its first path, so only one block is open at a time. */
	PlannerInfo *root;
	QueryBlock *block;			/* NULL if `root` has no counts */
} Planning;

static Planning *planning;

static planner_hook_type next_planner;
static set_rel_pathlist_hook_type next_rel_hook;
static set_join_pathlist_hook_type next_join_hook;
static join_search_hook_type next_join_search;
static create_upper_paths_hook_type next_upper_hook;

/* The block of `root` if it has counts, to apply or, in shadow mode, to compare. */
static QueryBlock *
answered_block(const PlannerInfo *root)
{
	return planning && planning->root == root ? planning->block : NULL;
}

QueryBlock *
corrected_block(const PlannerInfo *root)
{
	return planning && planning->report.mode == MODE_ON ? answered_block(root) : NULL;
}

Probing *
probing_of(const PlannerInfo *root)
{
	return planning && planning->probing.root == root && !is_in_sandbox() ? &planning->probing : NULL;
}

void
note_applied(QueryBlock *block, TableSet set)
{
	Count	   *count = find_count(&block->reply, set);

	planning->report.counts += !count->used;
	count->used = true;
}

/* Asks the daemon about the block. Leaves `block` NULL if it has no table to ask about. */
static Outcome
describe_and_ask(PlannerInfo *root, QueryBlock **block)
{
	bool		protected = false;
	Outcome		outcome = OUTCOME_NOTHING_TO_ESTIMATE;

	if (is_point_query(root))
		return OUTCOME_POINT_QUERY;
	*block = make_block(root, &protected);
	if (*block)
	{
		(*block)->must_ask = planning->may_probe && wants_probes(&planning->probing, *block);
		outcome = ask_daemon(*block, planning->allowance_ms, &planning->report);
	}
	return protected && outcome == OUTCOME_NOTHING_TO_ESTIMATE ? OUTCOME_PROTECTED : outcome;
}

/* Gathers the block's counts: the daemon's, then those of probes, then those seen in execution. Then applies them. */
static void
open_block(PlannerInfo *root, RelOptInfo *first)
{
	Probing    *probing = &planning->probing;
	QueryBlock *block = NULL;
	TableSet	probed = 0;
	bool		has_counts = false;

	end_group_override(probing);
	probing->root = NULL;

	Outcome		outcome = describe_and_ask(root, &block);

	planning->report.outcome = Max(planning->report.outcome, outcome);
	if (outcome == OUTCOME_ANSWERED || outcome == OUTCOME_DECLINED)
		note_reply(probing, &block->reply);
	if (planning->may_probe && outcome != OUTCOME_POINT_QUERY && outcome <= OUTCOME_DECLINED)
		has_counts = probe_block(probing, root, block, &probed) != 0;
	if (!planning->is_nested)
		explain_block(root, block, outcome == OUTCOME_ANSWERED, probed);
	has_counts |= correct_from_execution(block, outcome) || outcome == OUTCOME_ANSWERED;
	planning->root = root;
	planning->block = has_counts ? block : NULL;

	if (corrected_block(root))
		correct_tables(block, first);
	else if (planning->block)
		for (int i = 0; i < block->table_count; i++)
			compare_rows(block, block->tables[i].rel, &planning->report);
}

/* The grouping, if any, is planned next once `rel` holds all of the block's tables. */
static void
note_planned(PlannerInfo *root, RelOptInfo *rel)
{
	if (probing_of(root) && !IS_OTHER_REL(rel) && bms_is_subset(root->all_baserels, rel->relids))
	{
		correct_ordered_joins(&planning->probing, rel);
		begin_group_override(&planning->probing, rel);
	}
}

/* Called when a table has its paths. At a block's first call all its tables have sizes, and only `rel` has paths. */
static void
on_table(PlannerInfo *root, RelOptInfo *rel, Index relid, RangeTblEntry *rte)
{
	if (planning && planning->asks && planning->root != root)
		open_block(root, rel);
	if (corrected_block(root))
		correct_parameterized_paths(planning->block, rel);
	if (probing_of(root))
		probe_ordered_paths(&planning->probing, rel);
	if (planning && planning->asks && root->glob->boundParams == NULL)
		planning->has_outsized_values |= has_outsized_value(root, rel);
	if (next_rel_hook)
		next_rel_hook(root, rel, relid, rte);
	note_planned(root, rel);
}

static RelOptInfo *
on_join_search(PlannerInfo *root, int levels, List *inputs)
{
	RelOptInfo *join = next_join_search(root, levels, inputs);

	note_planned(root, join);
	return join;
}

/* Called after each step above the joins. A partial step, or one for a partition, is followed by more grouping. */
static void
on_upper_paths(PlannerInfo *root, UpperRelationKind step, RelOptInfo *input, RelOptInfo *output, void *extra)
{
	if (probing_of(root) && !IS_OTHER_REL(output) && (step == UPPERREL_GROUP_AGG || step >= UPPERREL_DISTINCT))
		end_group_override(&planning->probing);
	if (next_upper_hook)
		next_upper_hook(root, step, input, output, extra);
}

/* Called when a pair of inputs has given a join its paths. */
static void
on_join(PlannerInfo *root, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
		JoinType type, JoinPathExtraData *extra)
{
	QueryBlock *block = answered_block(root);
	bool		is_alone = set_join_pathlist_hook == on_join && next_join_hook == NULL &&
		join_search_hook == on_join_search && !has_earlier_join_search();

	if (block && planning->report.mode == MODE_SHADOW)
		compare_rows(block, join, &planning->report);
	else if (block && correct_hooked_join(block, join, outer, inner, extra, is_alone))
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

/* Runs the planner with `state` as the current planning. */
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

/* Decides whether the statement gets counts, plans it, and reports what was done. */
static PlannedStmt *
on_plan(Query *query, const char *text, int options, ParamListInfo params)
{
	bool		enabled = (settings.mode == MODE_ON || settings.mode == MODE_SHADOW) && !IsParallelWorker();

	/* Some extensions' functions read a table of their own, with locks and predicate locks. */
	if (is_in_sandbox())
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg("a probe runs no statement")));
	if (!enabled && planning == NULL)
		return next_planner(query, text, options, params);

	double		allowance_ms = settings.timeout;
	int64		query_id = (int64) query->queryId;
	PlannedStmt *plan = NULL;
	Planning	state = {
		.may_probe = enabled && settings.mode == MODE_ON && probes_are_on(),
		.is_nested = planning != NULL,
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
	state.report.counts += state.probing.counts;
	if (state.report.mode == MODE_ON && params && params->numParams > 0)
		note_custom_plan(text, plan, state.report.counts > 0);
	else if (state.report.mode == MODE_ON && !(options & CURSOR_OPT_GENERIC_PLAN))
		judge_generic_plan(text, plan, state.has_outsized_values);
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
	/* install_join_search has set this one. */
	next_join_search = join_search_hook;
	join_search_hook = on_join_search;
	next_upper_hook = create_upper_paths_hook;
	create_upper_paths_hook = on_upper_paths;
	install_probes();
}
