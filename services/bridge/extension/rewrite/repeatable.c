/*
 * Whether a level's FROM and WHERE give the same rows under any plan. split_or runs them once for each arm, and would
 * lose or repeat rows if a subquery's LIMIT, say, picked other rows each time.
 */
#include "rewrite/queries.h"

#include "access/nbtree.h"
#include "access/transam.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "utils/typcache.h"

/* CTEs that read each other could make the search exponential. */
#define MAX_LEVELS 200

typedef struct Search
{
	QueryLevel *level;
	int		   *levels;
} Search;

/* Whether equal values are identical, as 1.0 and 1.00 are not. If so, any member of a group can stand for it. */
static bool
has_one_form(Node *value)
{
	TypeCacheEntry *type = lookup_type_cache(exprType(value), TYPECACHE_BTREE_OPFAMILY);
	Oid			test = get_opfamily_proc(type->btree_opf, type->btree_opintype, type->btree_opintype, BTEQUALIMAGE_PROC);
	Oid			collation = exprCollation(value);

	return OidIsValid(test) && (OidIsValid(collation) || !type_is_collatable(type->type_id)) &&
		DatumGetBool(OidFunctionCall1Coll(test, collation, ObjectIdGetDatum(type->btree_opintype)));
}

static bool
groups_have_one_form(List *clauses, List *targets)
{
	ListCell   *cell;

	foreach(cell, clauses)
		if (!has_one_form(get_sortgroupclause_expr(lfirst(cell), targets)))
			return false;
	return true;
}

static bool
depends_on_order(Aggref *call)
{
	const char *name = call->aggfnoid < FirstGenbkiObjectId ? get_func_name(call->aggfnoid) : "";

	if (strcmp(name, "sum") == 0 || strcmp(name, "avg") == 0)
		return call->aggtype == FLOAT4OID || call->aggtype == FLOAT8OID || call->aggdistinct != NIL;
	if (strcmp(name, "min") == 0 || strcmp(name, "max") == 0)
		return !has_one_form((Node *) call);
	return strcmp(name, "count") != 0 && strcmp(name, "bool_and") != 0 && strcmp(name, "bool_or") != 0;
}

static bool
is_union_all(Node *node)
{
	SetOperationStmt *step = (SetOperationStmt *) node;

	check_stack_depth();
	return IsA(node, RangeTblRef) ||
		(step->op == SETOP_UNION && step->all && is_union_all(step->larg) && is_union_all(step->rarg));
}

/* Whether the query itself leaves the plan a choice of rows or values. */
static bool
leaves_choice(Query *query)
{
	ListCell   *cell;

	if (query->setOperations && !is_union_all(query->setOperations))
		foreach(cell, query->targetList)
			if (!has_one_form((Node *) lfirst_node(TargetEntry, cell)->expr))
				return true;
	return query->limitCount || query->limitOffset || query->hasDistinctOn || query->hasWindowFuncs ||
		!groups_have_one_form(query->groupClause, query->targetList) ||
		!groups_have_one_form(query->distinctClause, query->targetList);
}

/* A foreign table need not keep to the snapshot. */
static bool
reads_foreign_table(const RangeTblEntry *entry)
{
	ListCell   *cell;

	if (!entry->inh || !has_subclass(entry->relid))
		return entry->relkind == RELKIND_FOREIGN_TABLE;

	List	   *tables = find_all_inheritors(entry->relid, NoLock, NULL);

	foreach(cell, tables)
		if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_FOREIGN_TABLE)
			return true;
	return false;
}

static bool find_choice(Node *node, Search *search);

static bool
entry_leaves_choice(const RangeTblEntry *entry, const Search *search)
{
	if (entry->rtekind == RTE_RELATION)
		return entry->tablesample || reads_foreign_table(entry);
	if (entry->rtekind != RTE_CTE)
		return reads_user_function(entry);

	QueryLevel *cte = level_read_by(search->level, entry);

	return cte == NULL || find_choice((Node *) cte->query, &(Search) {cte->parent, search->levels});
}

static bool
find_choice(Node *node, Search *search)
{
	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
		return entry_leaves_choice((RangeTblEntry *) node, search);
	if (IsA(node, Aggref) && depends_on_order((Aggref *) node))
		return true;
	if (IsA(node, SubLink) && ((SubLink *) node)->subLinkType == ARRAY_SUBLINK)
		return true;
	if (IsA(node, SubLink) && ((SubLink *) node)->subLinkType == EXISTS_SUBLINK)
	{
		/* ORMs write EXISTS (... LIMIT 1), where it does not matter which row is picked. */
		Query		unlimited = *castNode(Query, ((SubLink *) node)->subselect);
		Node	   *limit = unlimited.limitCount;

		unlimited.limitCount = NULL;
		return find_choice(limit, search) || find_choice((Node *) &unlimited, search);
	}
	if (!IsA(node, Query))
		return expression_tree_walker(node, find_choice, search);

	Search		inner = {level_under(search->level, (Query *) node), search->levels};

	check_stack_depth();
	return ++*search->levels > MAX_LEVELS || leaves_choice((Query *) node) ||
		query_tree_walker((Query *) node, find_choice, &inner, QTW_EXAMINE_RTES_BEFORE | QTW_IGNORE_CTE_SUBQUERIES);
}

bool
has_repeatable_rows(QueryLevel *level)
{
	int			levels = 0;
	Search		search = {level, &levels};

	return !find_choice((Node *) level->query->jointree, &search) &&
		!range_table_walker(level->query->rtable, find_choice, &search, QTW_EXAMINE_RTES_BEFORE);
}
