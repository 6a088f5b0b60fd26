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

/* Each arm is planned by itself. The limit holds for the product of several splits, nested ones too. */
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

/* Makes one arm of those that filter the same table, whose indexes PostgreSQL can combine by itself. */
static List *
merge_by_table(List *arms, const Query *query)
{
	List	   *merged = NIL;
	ListCell   *cell;

	while (arms != NIL)
	{
		Node	   *first = linitial(arms);
		Bitmapset  *entries = entries_read_by(first);
		List	   *alike = list_make1(first);
		bool		is_plain = !spans_tables(first, query);

		arms = list_delete_first(arms);
		foreach(cell, arms)
			if (is_plain && !spans_tables(lfirst(cell), query) && bms_equal(entries_read_by(lfirst(cell)), entries))
			{
				alike = lappend(alike, lfirst(cell));
				arms = foreach_delete_current(arms, cell);
			}
		merged = lappend(merged, list_length(alike) > 1 ? (Node *) make_orclause(alike) : first);
	}
	return merged;
}

/* The arms of an OR across tables, or of one whose arms could each stop at the level's LIMIT. Otherwise NIL. */
static List *
arms_to_split(Node *condition, int most, QueryLevel *level)
{
	if (!is_orclause(condition) || !(spans_tables(condition, level->query) || can_limit_arms(level->query)) ||
		can_fail(condition, level))
		return NIL;

	List	   *arms = operands_of(condition, OR_EXPR);

	if (list_length(arms) > most)
		arms = merge_by_table(arms, level->query);
	return list_length(arms) > 1 && list_length(arms) <= most ? arms : NIL;
}

/* An arm that reads no table, such as `$1 IS NULL`, needs no index. */
static bool
all_have_indexes(List *arms, QueryLevel *level)
{
	ListCell   *cell;

	foreach(cell, arms)
		if (!bms_is_empty(entries_read_by(lfirst(cell))) && !reads_indexed_column(lfirst(cell), level))
			return false;
	return true;
}

/*
 * Picks every OR whose arms all have indexes, since nothing here tells which is the selective one. If there is none, it
 * picks the first OR across tables, whose arms may still become hash joins, or else the first of all.
 */
static List *
choose_splits(QueryLevel *level)
{
	Query	   *query = level->query;
	List	   *splits = NIL;
	Split	   *fallback = NULL;
	int			most = MAX_ARMS / level->copies;
	Bitmapset  *nullable = NULL;
	ListCell   *place;
	ListCell   *cell;

	if (query->commandType != CMD_SELECT || changes_row_marks(level))
		return NIL;

	List	   *places = filters_of((Node *) query->jointree);

	foreach(place, places)
	{
		List	   *conditions = operands_of(*(Node **) lfirst(place), AND_EXPR);

		foreach(cell, conditions)
		{
			List	   *arms = arms_to_split(lfirst(cell), most, level);

			if (arms == NIL)
				continue;

			Split	   *split = palloc(sizeof(Split));

			*split = (Split) {lfirst(place), lfirst(cell), arms};
			if (all_have_indexes(arms, level))
			{
				splits = lappend(splits, split);
				most /= list_length(arms);
			}
			else if (fallback == NULL || (spans_tables(split->condition, query) && !spans_tables(fallback->condition, query)))
				fallback = split;
		}
	}
	if (splits == NIL && fallback)
		splits = list_make1(fallback);
	return splits != NIL && has_repeatable_rows(level) && can_read_from_union(level) &&
		!can_fail_without_outer_joins((Node *) query->jointree, &nullable, level) ? splits : NIL;
}

bool
can_split_or(QueryLevel *level)
{
	return choose_splits(level) != NIL;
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

/* Divides the rows of each condition among the arms. */
static List *
divide(List *conditions, List *arms)
{
	List	   *parts = NIL;
	List	   *exclusions = NIL;
	ListCell   *arm;
	ListCell   *cell;

	foreach(arm, arms)
	{
		Node	   *own_rows = (Node *) make_ands_explicit(lcons(lfirst(arm), list_copy(exclusions)));

		foreach(cell, conditions)
			parts = lappend(parts, make_and_qual(lfirst(cell), own_rows));
		exclusions = lappend(exclusions, is_not_true(lfirst(arm)));
	}
	return parts;
}

bool
split_or(QueryLevel *level)
{
	List	   *splits = choose_splits(level);
	List	   *conditions = list_make1(NULL);
	ListCell   *cell;

	if (splits == NIL)
		return false;
	foreach(cell, splits)
	{
		Split	   *split = lfirst(cell);

		conditions = divide(conditions, subqueries_last(split->arms));
		*split->place = (Node *) make_ands_explicit(list_delete_ptr(operands_of(*split->place, AND_EXPR), split->condition));
	}
	read_from_union(level->query, conditions);

	int			copies = level->copies * list_length(conditions);

	for (; level; level = level->parent)
		level->copies = Max(level->copies, copies);
	return true;
}
