/* Whether a condition could be served by an index. It is a guess that only ranks ORs, so it opens and locks no index. */
#include "rewrite/queries.h"

#include "access/htup_details.h"
#include "access/sysattr.h"
#include "catalog/pg_index.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/syscache.h"

/* `field` is the index's expressions or its predicate. */
static bool
is_read_by(HeapTuple index, AttrNumber field, AttrNumber column)
{
	bool		is_null;
	Datum		tree = SysCacheGetAttr(INDEXRELID, index, field, &is_null);
	Bitmapset  *columns = NULL;

	if (!is_null)
		pull_varattnos(stringToNode(TextDatumGetCString(tree)), 1, &columns);
	return bms_is_member(column - FirstLowInvalidHeapAttributeNumber, columns);
}

static bool
is_indexed(Oid table_id, AttrNumber column)
{
	Relation	table = RelationIdGetRelation(table_id);
	bool		is_found = false;
	ListCell   *cell;

	if (table == NULL)
		return false;

	List	   *indexes = RelationGetIndexList(table);

	RelationClose(table);
	foreach(cell, indexes)
	{
		HeapTuple	tuple = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(lfirst_oid(cell)));

		if (!HeapTupleIsValid(tuple))
			continue;

		Form_pg_index index = (Form_pg_index) GETSTRUCT(tuple);

		for (int i = 0; i < index->indnkeyatts; i++)
			is_found |= index->indkey.values[i] == column;
		is_found = is_found || is_read_by(tuple, Anum_pg_index_indexprs, column) || is_read_by(tuple, Anum_pg_index_indpred, column);
		ReleaseSysCache(tuple);
	}
	return is_found;
}

/* Follows a view's column to its table. A subquery counts too, since it can become a join. */
bool
reads_indexed_column(Node *node, QueryLevel *level)
{
	if (node == NULL || IsA(node, SubLink))
		return node != NULL;
	if (!IsA(node, Var))
		return expression_tree_walker(node, reads_indexed_column, level);

	Var		   *column = (Var *) node;

	check_stack_depth();
	if (column->varlevelsup > 0 || column->varattno <= 0)
		return false;

	RangeTblEntry *entry = rt_fetch(column->varno, level->query->rtable);
	QueryLevel *source = level_read_by(level, entry);

	if (entry->rtekind == RTE_RELATION)
		return is_indexed(entry->relid, column->varattno);
	if (entry->rtekind == RTE_JOIN)
		return reads_indexed_column(list_nth(entry->joinaliasvars, column->varattno - 1), level);
	return source && reads_indexed_column((Node *) get_tle_by_resno(source->query->targetList, column->varattno), source);
}
