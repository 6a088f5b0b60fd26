/*
 * cached_subquery runs a correlated or LATERAL subquery once for each distinct set of outer values (cached_rows.c).
 * The rest of the plan is unchanged, so the subquery runs with no values that the original would not give it.
 */
#include "rewrite/plans.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "catalog/pg_statistic.h"
#include "parser/parsetree.h"
#include "utils/selfuncs.h"
#include "utils/syscache.h"

/* The number of distinct values of a table's column. For anything else, the planner's usual guess. */
static double
distinct_values(const PlannedStmt *statement, const Node *value)
{
	const Var  *column = (const Var *) value;

	if (!IsA(value, Var) || column->varnosyn < 1 || column->varnosyn > list_length(statement->rtable))
		return DEFAULT_NUM_DISTINCT;

	RangeTblEntry *entry = rt_fetch(column->varnosyn, statement->rtable);
	HeapTuple	table = SearchSysCache1(RELOID, ObjectIdGetDatum(entry->relid));
	HeapTuple	statistics = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(entry->relid), Int16GetDatum(column->varattnosyn),
											 BoolGetDatum(entry->relkind == RELKIND_PARTITIONED_TABLE));
	double		distinct = statistics ? ((Form_pg_statistic) GETSTRUCT(statistics))->stadistinct : 0;

	/* A negative number is a share of the table's rows. */
	if (distinct < 0 && table)
		distinct *= -((Form_pg_class) GETSTRUCT(table))->reltuples;
	if (table)
		ReleaseSysCache(table);
	if (statistics)
		ReleaseSysCache(statistics);
	return distinct > 0 ? distinct : DEFAULT_NUM_DISTINCT;
}

/* The Params of `ids` take their values from `values`. */
static void
add_cache(PlannedStmt *statement, Plan **place, List *ids, List *values, bool may_repeat, List **covers)
{
	double		keys = 1;
	ListCell   *cell;

	if (ids == NIL || rewrite_name_of(*place))
		return;
	foreach(cell, values)
		keys *= distinct_values(statement, lfirst(cell));
	add_cover(statement, place, &cached_subquery_methods, keys, covers)->custom_private =
		list_make2(list_copy(ids), makeInteger(may_repeat));
}

/* A subquery that the planner could not merge into the join. Merged ones are tables to it, and cheap to look up. */
static bool
is_whole_subquery(const Plan *node)
{
	return IsA(node, Agg) || IsA(node, Group) || IsA(node, Limit) || IsA(node, SetOp) || IsA(node, Sort) ||
		IsA(node, SubqueryScan) || IsA(node, Unique) || IsA(node, WindowAgg);
}

static void
cache_lateral(PlannedStmt *statement, NestLoop *loop, List **covers)
{
	Join	   *join = &loop->join;
	List	   *ids = NIL;
	List	   *values = NIL;
	ListCell   *cell;

	foreach(cell, loop->nestParams)
	{
		ids = lappend_int(ids, lfirst_node(NestLoopParam, cell)->paramno);
		values = lappend(values, lfirst_node(NestLoopParam, cell)->paramval);
	}
	/* These joins stop at the first match, so a row that comes twice is one that does not match. */
	add_cache(statement, &join->plan.righttree, ids, values,
			  join->inner_unique || join->jointype == JOIN_SEMI || join->jointype == JOIN_ANTI, covers);
}

List *
cache_subqueries(PlannedStmt *statement)
{
	List	   *calls = subplan_calls_in(statement);
	List	   *nodes = nodes_of(statement);
	List	   *covers = NIL;
	ListCell   *cell;

	/* Only EXISTS, ANY and ALL stop reading early, and a repeated row cannot change their answer. */
	foreach(cell, calls)
	{
		SubPlan    *call = lfirst(cell);

		add_cache(statement, place_of(statement, call), call->parParam, call->args, true, &covers);
	}
	foreach(cell, nodes)
		if (IsA(lfirst(cell), NestLoop) && is_whole_subquery(innerPlan(lfirst(cell))))
			cache_lateral(statement, lfirst(cell), &covers);
	return covers;
}
