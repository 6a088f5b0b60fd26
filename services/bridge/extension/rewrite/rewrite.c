/* Which rewrites a statement can have, the order in which they are applied, and their settings. */
#include "report/report.h"
#include "rewrite/plans.h"
#include "rewrite/queries.h"
#include "rewrite/rewrite.h"

#include "optimizer/planner.h"
#include "rewrite/rewriteManip.h"
#include "utils/guc.h"

bool		rewrites_are_on = true;

static bool debug_rewrites = false;
static planner_hook_type next_planner;

/* Adds the rewrites that the sublinks of one level may allow. Only the plan will tell which become subplans. */
static bool
find_sublinks(Node *node, uint32 *rewrites)
{
	if (node == NULL || IsA(node, Query))
		return false;
	if (IsA(node, SubLink))
	{
		SubLink    *link = (SubLink *) node;

		if (contain_vars_of_level(link->subselect, 1))
			*rewrites |= REWRITE_CACHED_SUBQUERY;
		else if (link->subLinkType == ANY_SUBLINK || link->subLinkType == ALL_SUBLINK)
			*rewrites |= REWRITE_HASHED_NOT_IN;
	}
	return expression_tree_walker(node, find_sublinks, rewrites);
}

static bool
has_lateral_subquery(const Query *query)
{
	ListCell   *cell;

	foreach(cell, query->rtable)
		if (lfirst_node(RangeTblEntry, cell)->rtekind == RTE_SUBQUERY && lfirst_node(RangeTblEntry, cell)->lateral)
			return true;
	return false;
}

/* A rewrite changes how often an expression or a subquery is evaluated, so neither may have an effect. */
static bool
has_effects(Query *statement, List *levels)
{
	ListCell   *cell;

	foreach(cell, levels)
	{
		QueryLevel *level = lfirst(cell);

		if (level->parent && (level->query->rowMarks != NIL || level->query->commandType != CMD_SELECT))
			return true;
	}
	if (statement->commandType != CMD_INSERT)
		return contain_volatile_functions((Node *) statement);

	/* A default such as nextval() is computed once for each new row, under any plan. */
	Query		rest = *statement;

	rest.targetList = NIL;
	foreach(cell, statement->targetList)
		if (checkExprHasSubLink(lfirst(cell)))
			rest.targetList = lappend(rest.targetList, lfirst(cell));
	return contain_volatile_functions((Node *) &rest);
}

uint32
rewrites_for(const Query *query)
{
	uint32		rewrites = 0;
	ListCell   *cell;

	if (!rewrites_are_on || query->utilityStmt)
		return 0;

	List	   *levels = levels_of((Query *) query);

	foreach(cell, levels)
	{
		QueryLevel *level = lfirst(cell);

		if (level->query->hasSubLinks)
			query_tree_walker(level->query, find_sublinks, &rewrites, 0);
		if (has_lateral_subquery(level->query))
			rewrites |= REWRITE_CACHED_SUBQUERY;
		if (can_split_or(level))
			rewrites |= REWRITE_SPLIT_OR;
		if (has_implied_bound(level))
			rewrites |= REWRITE_IMPLIED_BOUND;
	}
	return rewrites == 0 || has_effects((Query *) query, levels) ? 0 : rewrites;
}

/* Inner levels go first, since rewriting a level may copy those inside it. */
static void
rewrite_levels(Query *statement, bool (*rewrite) (QueryLevel *), const char *name)
{
	List	   *levels = levels_of(statement);
	ListCell   *cell;

	foreach(cell, levels)
		if (rewrite(lfirst(cell)))
			add_explain_note("Rewrites", name);
}

Query *
rewrite_query(Query *copy, uint32 rewrites)
{
	if (rewrites & REWRITE_IMPLIED_BOUND)
		rewrite_levels(copy, add_implied_bounds, "implied_bound");
	if (rewrites & REWRITE_SPLIT_OR)
		rewrite_levels(copy, split_or, "split_or");
	return copy;
}

uint32
rewrite_plan(PlannedStmt *plan, uint32 rewrites)
{
	List	   *caches = (rewrites & REWRITE_CACHED_SUBQUERY) ? cache_subqueries(plan) : NIL;
	List	   *hashes = (rewrites & REWRITE_HASHED_NOT_IN) ? hash_not_in(plan) : NIL;

	if (caches)
		add_explain_note("Rewrites", "cached_subquery");
	if (hashes)
		add_explain_note("Rewrites", "hashed_not_in");
	if (caches || hashes)
		lower_costs(plan, list_concat_copy(caches, hashes));
	return (caches ? REWRITE_CACHED_SUBQUERY : 0) | (hashes ? REWRITE_HASHED_NOT_IN : 0);
}

/* Serves rowcast.debug_rewrites. A cursor keeps its plan, which WHERE CURRENT OF depends on. */
static PlannedStmt *
on_plan(PLANNER_HOOK_PARAMETERS)
{
	bool		is_forced = debug_rewrites && (settings.mode == MODE_ON || settings.mode == MODE_AUTO) &&
		(options & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL)) == 0;
	uint32		rewrites = is_forced ? rewrites_for(query) : 0;

	if (rewrites == 0)
		return call_planner(next_planner, query, text, options, params, PLANNER_HOOK_EXPLAIN);

	PlannedStmt *plan =
		call_planner(next_planner, rewrite_query(copyObjectImpl(query), rewrites), text, options, params, PLANNER_HOOK_EXPLAIN);

	rewrite_plan(plan, rewrites);
	return plan;
}

void
set_up_rewrites(void)
{
	DefineCustomBoolVariable("rowcast.rewrites", "Whether mode auto tries rewritten forms of a statement.", NULL,
							 &rewrites_are_on, true, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("rowcast.debug_rewrites", "For tests: applies every rewrite to every plan, unmeasured.", NULL,
							 &debug_rewrites, false, PGC_SUSET, GUC_NOT_IN_SAMPLE, NULL, NULL, NULL);
	/* A parallel worker finds a node's methods by name. */
	RegisterCustomScanMethods(&cached_subquery_methods);
	RegisterCustomScanMethods(&hashed_not_in_methods);
}

void
install_forced_rewrites(void)
{
	next_planner = planner_hook ? planner_hook : standard_planner;
	planner_hook = on_plan;
}
