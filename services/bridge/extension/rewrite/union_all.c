/*
 * Moves a query's FROM and WHERE into a UNION ALL with one copy for each of several conditions. The query keeps its
 * CTEs, select list, grouping, order and limit, and reads its columns from the union.
 */
#include "rewrite/queries.h"

#include "access/htup_details.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/tlist.h"
#include "rewrite/rewriteManip.h"
#include "utils/fmgroids.h"

/* The query's new range table. From 18, the second entry holds the expressions that it groups by. */
#define UNION_ENTRY 1
#define GROUP_ENTRY 2

/* An arm is a subquery of the union, which is a subquery of the query. */
#define ARM_DEPTH 2

typedef struct Columns
{
	List	   *found;			/* Vars, as an arm's select list has them */
	int			depth;
	int			group_entry;	/* in the old range table, or 0 */
	bool		redirects;		/* whether the Vars are changed to read the union */
} Columns;

static RangeTblEntry *
group_entry_of(const Query *query)
{
#if PG_VERSION_NUM >= 180000
	if (query->hasGroupRTE && llast_node(RangeTblEntry, query->rtable)->rtekind == RTE_GROUP)
		return llast(query->rtable);
#endif
	return NULL;
}

/* The position of the column in the union, from 1. */
static int
place_column(Columns *columns, const Var *var)
{
	Var		   *column = copyObjectImpl(var);
	ListCell   *cell;

	column->varlevelsup = 0;
	foreach(cell, columns->found)
		if (equal(lfirst(cell), column))
			return foreach_current_index(cell) + 1;
	columns->found = lappend(columns->found, column);
	return list_length(columns->found);
}

static void
visit_column(Var *var, Columns *columns)
{
	bool		is_grouped = var->varno == columns->group_entry;
	int			position = is_grouped ? var->varattno : place_column(columns, var);

	if (!columns->redirects)
		return;
	var->varno = var->varnosyn = is_grouped ? GROUP_ENTRY : UNION_ENTRY;
	var->varattno = var->varattnosyn = position;
#if PG_VERSION_NUM >= 160000
	/* The outer joins are now inside the union. Only grouping sets can still make the value NULL. */
	var->varnullingrels = bms_is_member(columns->group_entry, var->varnullingrels) ? bms_make_singleton(GROUP_ENTRY) : NULL;
#endif
}

static bool
find_columns(Node *node, Columns *columns)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var) && ((Var *) node)->varlevelsup == columns->depth)
		visit_column((Var *) node, columns);
	if (!IsA(node, Query))
		return expression_tree_walker(node, find_columns, columns);
	columns->depth++;
	query_tree_walker((Query *) node, find_columns, columns, 0);
	columns->depth--;
	return false;
}

/* The columns that the query reads after its WHERE. */
static List *
visit_columns(Query *query, bool redirects)
{
	RangeTblEntry *groups = group_entry_of(query);
	Columns		columns = {.group_entry = groups ? list_length(query->rtable) : 0, .redirects = redirects};

	find_columns((Node *) query->targetList, &columns);
	find_columns(query->havingQual, &columns);
#if PG_VERSION_NUM >= 180000
	if (groups)
		find_columns((Node *) groups->groupexprs, &columns);
#endif
	return columns.found;
}

/* Whether the original computes this column for each row that passes WHERE. */
static bool
is_always_computed(Node *column, const QueryLevel *level)
{
	Query	   *query = level->query;

	return level->parent == NULL && !query->limitCount && !query->limitOffset && !query->hasDistinctOn &&
		tlist_member((Expr *) column, query->targetList) != NULL;
}

bool
can_read_from_union(QueryLevel *level)
{
	Query	   *query = level->query;
	List	   *columns = visit_columns(query, false);
	ListCell   *cell;

	foreach(cell, columns)
	{
		/* The fields of an anonymous row are known only from the subquery that made it. */
		if (exprType(lfirst(cell)) == RECORDOID)
			return false;
		/* An arm computes a view's column even where the select list has it under a CASE. */
		if (!is_always_computed(lfirst(cell), level) && can_fail(lfirst(cell), level))
			return false;
	}
#if PG_VERSION_NUM >= 180000
	if (query->hasGroupRTE && group_entry_of(query) == NULL)
		return false;
#endif
	return list_length(columns) + list_length(query->sortClause) <= MaxHeapAttributeNumber;
}

/* Whether the first rows of the query are among the first rows of its arms. */
bool
can_limit_arms(const Query *query)
{
	return query->sortClause && query->limitCount && query->limitOption == LIMIT_OPTION_COUNT && !query->hasAggs &&
		!query->groupClause && !query->groupingSets && !query->havingQual && !query->distinctClause &&
		!query->hasWindowFuncs && !query->hasTargetSRFs && !checkExprHasSubLink(query->limitCount) &&
		!checkExprHasSubLink(query->limitOffset) &&
		!checkExprHasSubLink((Node *) get_sortgrouplist_exprs(query->sortClause, query->targetList));
}

static Node *
bigint(int64 value)
{
	return (Node *) makeConst(INT8OID, -1, InvalidOid, sizeof(int64), Int64GetDatum(value), false, FLOAT8PASSBYVAL);
}

static Node *
extreme_of(MinMaxOp kind, Node *value, int64 bound)
{
	MinMaxExpr *extreme = makeNode(MinMaxExpr);

	extreme->minmaxtype = INT8OID;
	extreme->op = kind;
	extreme->args = list_make2(value, bigint(bound));
	extreme->location = -1;
	return (Node *) extreme;
}

/* LIMIT plus OFFSET, which must not overflow. LEAST and GREATEST skip a NULL, which means no limit and no offset. */
static Node *
rows_needed(const Query *query)
{
	const int64 most = PG_INT64_MAX / 2;

	if (query->limitOffset == NULL)
		return query->limitCount;

	List	   *terms = list_make2(extreme_of(IS_LEAST, query->limitCount, most),
								   extreme_of(IS_LEAST, extreme_of(IS_GREATEST, query->limitOffset, 0), most));

	return (Node *) makeFuncExpr(F_INT8PL, INT8OID, terms, InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL);
}

/* Gives the arm the query's order and limit, so that an index can stop early. */
static void
limit_arm(Query *arm, const Query *query)
{
	ListCell   *cell;

	foreach(cell, query->targetList)
	{
		TargetEntry *key = flatCopyTargetEntry(lfirst(cell));

		if (key->ressortgroupref == 0)
			continue;
		key->resno = list_length(arm->targetList) + 1;
		key->resjunk = true;
		arm->targetList = lappend(arm->targetList, key);
	}
	arm->sortClause = query->sortClause;
	arm->limitCount = rows_needed(query);
	arm->limitOption = LIMIT_OPTION_COUNT;
}

static List *
select_list_of(List *columns)
{
	List	   *targets = NIL;
	ListCell   *cell;

	foreach(cell, columns)
	{
		int			position = foreach_current_index(cell) + 1;

		targets = lappend(targets, makeTargetEntry(lfirst(cell), position, psprintf("column%d", position), false));
	}
	return targets;
}

/* The query's own CTEs stay where they are, further above the arm. */
static bool
move_cte_references(Node *node, int *depth)
{
	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
	{
		RangeTblEntry *entry = (RangeTblEntry *) node;

		if (entry->rtekind == RTE_CTE && entry->ctelevelsup == *depth)
			entry->ctelevelsup += ARM_DEPTH;
		return false;
	}
	if (!IsA(node, Query))
		return expression_tree_walker(node, move_cte_references, depth);

	int			inner = *depth + 1;

	return query_tree_walker((Query *) node, move_cte_references, &inner, QTW_EXAMINE_RTES_BEFORE);
}

static Query *
new_select(void)
{
	Query	   *select = makeNode(Query);

	select->commandType = CMD_SELECT;
	select->canSetTag = true;
	select->jointree = makeFromExpr(NIL, NULL);
	return select;
}

/* Each arm has the whole range table, and so the same checks of privileges and the same row security. */
static Query *
make_arm(const Query *query, List *columns, Node *condition)
{
	Query	   *arm = new_select();
	int			depth = -1;

	arm->rtable = list_truncate(list_copy(query->rtable), list_length(query->rtable) - (group_entry_of(query) ? 1 : 0));
#if PG_VERSION_NUM >= 160000
	arm->rteperminfos = query->rteperminfos;
#endif
	arm->jointree = makeFromExpr(query->jointree->fromlist, make_and_qual(query->jointree->quals, condition));
	arm->targetList = select_list_of(columns);
	arm->hasSubLinks = query->hasSubLinks;
	arm->hasRowSecurity = query->hasRowSecurity;
	if (can_limit_arms(query))
		limit_arm(arm, query);
	arm = copyObjectImpl(arm);
	IncrementVarSublevelsUp((Node *) arm, ARM_DEPTH, 1);
	move_cte_references((Node *) arm, &depth);
	return arm;
}

/* Adds a subquery to a range table, and returns a reference to it. */
static Node *
add_subquery(List **range_table, Query *subquery, const char *name)
{
	RangeTblEntry *entry = makeNode(RangeTblEntry);
	RangeTblRef *reference = makeNode(RangeTblRef);
	ListCell   *cell;

	entry->rtekind = RTE_SUBQUERY;
	entry->subquery = subquery;
	entry->eref = makeAlias(name, NIL);
	foreach(cell, subquery->targetList)
		if (!lfirst_node(TargetEntry, cell)->resjunk)
			entry->eref->colnames = lappend(entry->eref->colnames, makeString(lfirst_node(TargetEntry, cell)->resname));
	*range_table = lappend(*range_table, entry);
	reference->rtindex = list_length(*range_table);
	return (Node *) reference;
}

static Node *
union_all_of(Node *left, Node *right, List *columns)
{
	SetOperationStmt *step = makeNode(SetOperationStmt);
	ListCell   *cell;

	step->op = SETOP_UNION;
	step->all = true;
	step->larg = left;
	step->rarg = right;
	foreach(cell, columns)
	{
		step->colTypes = lappend_oid(step->colTypes, exprType(lfirst(cell)));
		step->colTypmods = lappend_int(step->colTypmods, exprTypmod(lfirst(cell)));
		step->colCollations = lappend_oid(step->colCollations, exprCollation(lfirst(cell)));
	}
	return (Node *) step;
}

void
read_from_union(Query *query, List *conditions)
{
	Query	   *arms = new_select();
	List	   *columns = visit_columns(query, false);
	List	   *outputs = NIL;
	ListCell   *cell;

	foreach(cell, conditions)
	{
		Node	   *arm = add_subquery(&arms->rtable, make_arm(query, columns, lfirst(cell)), "arm");

		arms->setOperations = arms->setOperations ? union_all_of(arms->setOperations, arm, columns) : arm;
	}
	/* A set operation's select list names the columns of its first arm. */
	foreach(cell, columns)
	{
		Var		   *column = lfirst(cell);

		outputs = lappend(outputs, makeVar(1, list_length(outputs) + 1, column->vartype, column->vartypmod, column->varcollid, 0));
	}
	arms->targetList = select_list_of(outputs);

	RangeTblEntry *groups = group_entry_of(query);

	visit_columns(query, true);
	query->rtable = NIL;
	query->jointree = makeFromExpr(list_make1(add_subquery(&query->rtable, arms, "split_or")), NULL);
	if (groups)
		query->rtable = lappend(query->rtable, groups);
#if PG_VERSION_NUM >= 160000
	query->rteperminfos = NIL;
#endif
}
