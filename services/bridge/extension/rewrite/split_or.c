/*
 * split_or gives each arm of an OR a scan of its own, in which the arm can use an index or be a join's condition:
 *
 *     FROM f WHERE c AND (a OR b)   becomes   FROM f WHERE c AND a  UNION ALL  FROM f WHERE c AND b AND a IS NOT TRUE
 *
 * Each row of `f` comes from the first arm that it meets, so repeated rows stay as they are. `f` may hold outer joins.
 */
#include "rewrite/queries.h"

#include "nodes/makefuncs.h"
#include "optimizer/prep.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"

#if PG_VERSION_NUM >= 160000
#define entries_joined_in(tree) get_relids_in_jointree(tree, true, true)
#else
#define entries_joined_in(tree) get_relids_in_jointree(tree, true)
#endif

/* Each arm is planned by itself. The limit holds for the product of nested splits. */
#define MAX_ARMS 16

typedef struct Split
{
	Node	  **place;			/* the WHERE or ON that holds the OR */
	Node	   *condition;
	List	   *arms;
} Split;

/* WHERE, and the ON of each inner join whose rows no outer join can extend with NULLs. Such an ON acts as WHERE does. */
static List *
filters_of(Node *node)
{
	List	   *places = NIL;
	ListCell   *cell;

	check_stack_depth();
	if (IsA(node, FromExpr))
	{
		places = list_make1(&((FromExpr *) node)->quals);
		foreach(cell, ((FromExpr *) node)->fromlist)
			places = list_concat(places, filters_of(lfirst(cell)));
	}
	else if (IsA(node, JoinExpr))
	{
		JoinExpr   *join = (JoinExpr *) node;

		if (join->jointype == JOIN_INNER)
			places = list_make1(&join->quals);
		if (join->jointype == JOIN_INNER || join->jointype == JOIN_LEFT)
			places = list_concat(places, filters_of(join->larg));
		if (join->jointype == JOIN_INNER || join->jointype == JOIN_RIGHT)
			places = list_concat(places, filters_of(join->rarg));
	}
	return places;
}

/* PostgreSQL already combines one table's indexes for an OR. A view or subquery may hide several tables. */
static bool
spans_tables(Node *condition, const Query *query)
{
	Bitmapset  *entries = entries_read_by(condition);
	int			entry;

	if (!bms_get_singleton_member(entries, &entry))
		return !bms_is_empty(entries);
	return rt_fetch(entry, query->rtable)->rtekind != RTE_RELATION || checkExprHasSubLink(condition);
}

/*
 * A write's plan carries a row mark for each table that is merged into its top level, and these must stay the same.
 * The planner merges no level that limits, groups or removes duplicates.
 */
static bool
changes_row_marks(const QueryLevel *level)
{
	for (; level->parent; level = level->parent)
		if (level->query->limitCount || level->query->hasAggs || level->query->groupClause || level->query->distinctClause)
			return false;
	return level->query->rowMarks != NIL ||
		(level->query->commandType != CMD_SELECT && level->query->commandType != CMD_INSERT);
}

/* Whether a part of the filter that reads any of the entries can fail. */
static bool
can_fail_on(Node *filter, const Bitmapset *entries, QueryLevel *level)
{
	List	   *conditions = operands_of(filter, AND_EXPR);
	ListCell   *cell;

	foreach(cell, conditions)
		if (bms_overlap(entries_read_by(lfirst(cell)), entries) && can_fail(lfirst(cell), level))
			return true;
	return false;
}

/*
 * An arm may turn an outer join into an inner one. Conditions that had to wait for the join then move down to the
 * scans, where they meet rows that have no partner. Collects in `nullable` the entries that outer joins make NULL.
 */
static bool
can_fail_without_outer_joins(Node *node, Bitmapset **nullable, QueryLevel *level)
{
	JoinExpr   *join = IsA(node, JoinExpr) ? (JoinExpr *) node : NULL;
	ListCell   *cell;

	check_stack_depth();
	if (IsA(node, RangeTblRef))
		return false;

	List	   *inputs = join ? list_make2(join->larg, join->rarg) : ((FromExpr *) node)->fromlist;
	Node	   *filter = join ? join->quals : ((FromExpr *) node)->quals;

	foreach(cell, inputs)
		if (can_fail_without_outer_joins(lfirst(cell), nullable, level))
			return true;
	if (join && !bms_is_empty(*nullable))
		*nullable = bms_add_member(*nullable, join->rtindex);
	if (join == NULL || join->jointype == JOIN_INNER)
		return can_fail_on(filter, *nullable, level);
	*nullable = bms_add_member(*nullable, join->rtindex);
	if (join->jointype != JOIN_RIGHT)
		*nullable = bms_add_members(*nullable, entries_joined_in(join->rarg));
	if (join->jointype != JOIN_LEFT)
		*nullable = bms_add_members(*nullable, entries_joined_in(join->larg));
	return can_fail(filter, level);
}

/* Picks the first OR across tables, or else the first whose arms could each stop at the level's LIMIT. */
static bool
choose_split(QueryLevel *level, Split *split)
{
	Query	   *query = level->query;
	bool		is_across = false;
	Bitmapset  *nullable = NULL;
	ListCell   *place;
	ListCell   *cell;

	*split = (Split) {0};
	if (query->commandType != CMD_SELECT || changes_row_marks(level))
		return false;

	List	   *places = filters_of((Node *) query->jointree);

	foreach(place, places)
	{
		List	   *conditions = operands_of(*(Node **) lfirst(place), AND_EXPR);

		foreach(cell, conditions)
		{
			Node	   *condition = lfirst(cell);
			List	   *arms = is_orclause(condition) ? operands_of(condition, OR_EXPR) : NIL;

			if (is_across || arms == NIL || list_length(arms) * level->copies > MAX_ARMS || can_fail(condition, level))
				continue;
			is_across = spans_tables(condition, query);
			if (is_across || (split->arms == NIL && can_limit_arms(query)))
				*split = (Split) {lfirst(place), condition, arms};
		}
	}
	return split->arms != NIL && has_repeatable_rows(level) && can_read_from_union(level) &&
		!can_fail_without_outer_joins((Node *) query->jointree, &nullable, level);
}

bool
can_split_or(QueryLevel *level)
{
	Split		split;

	return choose_split(level, &split);
}

/* Later arms test the earlier ones again, which is dear for a subquery. */
static List *
subqueries_last(List *arms)
{
	List	   *plain = NIL;
	List	   *others = NIL;
	ListCell   *cell;

	foreach(cell, arms)
		if (checkExprHasSubLink(lfirst(cell)))
			others = lappend(others, lfirst(cell));
		else
			plain = lappend(plain, lfirst(cell));
	return list_concat(plain, others);
}

static Node *
is_not_true(Node *condition)
{
	BooleanTest *test = makeNode(BooleanTest);

	test->arg = (Expr *) condition;
	test->booltesttype = IS_NOT_TRUE;
	test->location = -1;
	return (Node *) test;
}

bool
split_or(QueryLevel *level)
{
	Split		split;
	List	   *conditions = NIL;
	List	   *exclusions = NIL;
	ListCell   *cell;

	if (!choose_split(level, &split))
		return false;

	List	   *arms = subqueries_last(split.arms);

	foreach(cell, arms)
	{
		conditions = lappend(conditions, make_ands_explicit(lcons(lfirst(cell), list_copy(exclusions))));
		exclusions = lappend(exclusions, is_not_true(lfirst(cell)));
	}
	*split.place = (Node *) make_ands_explicit(list_delete_ptr(operands_of(*split.place, AND_EXPR), split.condition));
	read_from_union(level->query, conditions);

	int			copies = level->copies * list_length(arms);

	for (; level; level = level->parent)
		level->copies = Max(level->copies, copies);
	return true;
}
