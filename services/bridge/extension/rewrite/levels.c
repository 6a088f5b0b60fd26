/* Finding one's way in a parsed query. */
#include "rewrite/queries.h"

#include "access/transam.h"

typedef struct LevelSearch
{
	QueryLevel *current;
	List	   *found;
} LevelSearch;

typedef struct EntrySearch
{
	int			depth;
	Bitmapset  *found;
} EntrySearch;

QueryLevel *
level_under(QueryLevel *parent, Query *query)
{
	QueryLevel *level = palloc(sizeof(QueryLevel));

	*level = (QueryLevel) {.query = query, .parent = parent, .copies = 1};
	return level;
}

QueryLevel *
level_above(QueryLevel *level, int steps)
{
	while (steps-- > 0)
		level = level->parent;
	return level;
}

static bool
find_levels(Node *node, LevelSearch *search)
{
	if (node == NULL)
		return false;
	if (!IsA(node, Query))
		return expression_tree_walker(node, find_levels, search);

	QueryLevel *level = level_under(search->current, (Query *) node);

	search->current = level;
	query_tree_walker(level->query, find_levels, search, QTW_IGNORE_JOINALIASES);
	search->current = level->parent;
	search->found = lappend(search->found, level);
	return false;
}

/* Every level of the statement, each before the one that holds it. */
List *
levels_of(Query *statement)
{
	LevelSearch search = {0};

	find_levels((Node *) statement, &search);
	return search.found;
}

/* The subquery or CTE that an entry of the level's range table reads, or NULL. */
QueryLevel *
level_read_by(QueryLevel *level, const RangeTblEntry *entry)
{
	ListCell   *cell;

	if (entry->rtekind == RTE_SUBQUERY)
		return level_under(level, entry->subquery);
	if (entry->rtekind != RTE_CTE || entry->self_reference)
		return NULL;
	level = level_above(level, entry->ctelevelsup);
	foreach(cell, level->query->cteList)
	{
		CommonTableExpr *cte = lfirst(cell);

		if (strcmp(cte->ctename, entry->ctename) == 0)
			return level_under(level, castNode(Query, cte->ctequery));
	}
	return NULL;
}

/* The planner may replace a user's function in FROM with its body, which the parsed statement does not show. */
bool
reads_user_function(const RangeTblEntry *entry)
{
	ListCell   *cell;

	foreach(cell, entry->functions)
	{
		Node	   *call = lfirst_node(RangeTblFunction, cell)->funcexpr;

		if (IsA(call, FuncExpr) && ((FuncExpr *) call)->funcid >= FirstNormalObjectId)
			return true;
	}
	return false;
}

/* The operands of nested ANDs, or of nested ORs. Any other condition is its own only operand. */
List *
operands_of(Node *condition, BoolExprType kind)
{
	List	   *operands = NIL;
	ListCell   *cell;

	check_stack_depth();
	if (condition == NULL)
		return NIL;
	if (!IsA(condition, BoolExpr) || ((BoolExpr *) condition)->boolop != kind)
		return list_make1(condition);
	foreach(cell, ((BoolExpr *) condition)->args)
		operands = list_concat(operands, operands_of(lfirst(cell), kind));
	return operands;
}

static bool
find_entries(Node *node, EntrySearch *search)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var) && ((Var *) node)->varlevelsup == search->depth)
		search->found = bms_add_member(search->found, ((Var *) node)->varno);
	if (!IsA(node, Query))
		return expression_tree_walker(node, find_entries, search);
	search->depth++;
	query_tree_walker((Query *) node, find_entries, search, 0);
	search->depth--;
	return false;
}

/* The range table entries of the expression's own level whose columns it reads, in its subqueries too. */
Bitmapset *
entries_read_by(Node *expression)
{
	EntrySearch search = {0};

	find_entries(expression, &search);
	return search.found;
}
