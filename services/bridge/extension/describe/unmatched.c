/*
 * "a LEFT JOIN b ON ... WHERE b.id IS NULL" keeps the rows without a partner. PostgreSQL sees that only if the join is
 * on that column, and otherwise expects one row. If the column is NOT NULL, the request calls it an anti join.
 */
#include "describe/join_writer.h"

#include "access/htup_details.h"
#include "catalog/pg_attribute.h"
#include "utils/syscache.h"

static bool
is_never_null(Oid table, AttrNumber column)
{
	HeapTuple	row = SearchSysCache2(ATTNUM, ObjectIdGetDatum(table), Int16GetDatum(column));

	if (!HeapTupleIsValid(row))
		return false;

	bool		not_null = ((Form_pg_attribute) GETSTRUCT(row))->attnotnull;

	ReleaseSysCache(row);
	return not_null;
}

/* Whether the clause is IS NULL on a NOT NULL column of this table, which only an unmatched row passes. */
static bool
fails_every_match(const PlannerInfo *root, const RestrictInfo *clause, int relid)
{
	const NullTest *test = (const NullTest *) clause->clause;

	if (!IsA(test, NullTest) || test->nulltesttype != IS_NULL || test->argisrow || !IsA(test->arg, Var))
		return false;

	const Var  *var = (const Var *) test->arg;

	return (int) var->varno == relid && is_never_null(root->simple_rte_array[relid]->relid, var->varattno);
}

/* Whether a higher join uses this table. Nothing above an anti join can name its inner side. */
static bool
is_joined_onward(const PlannerInfo *root, const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
		if (bms_overlap(rel->relids, lfirst_node(SpecialJoinInfo, cell)->min_lefthand))
			return true;
	return rel->has_eclass_joins;
}

/* Accepts a left join to one table, if that table's only clause above the join is such a test. */
RestrictInfo *
unmatched_test(const QueryBlock *block, const SpecialJoinInfo *join)
{
	RestrictInfo *test = NULL;
	int			relid;
	ListCell   *cell;

	if (join->jointype != JOIN_LEFT || !bms_get_singleton_member(join->syn_righthand, &relid))
		return NULL;

	RelOptInfo *rel = block->root->simple_rel_array[relid];
	TableSet	tables = set_of(block, join->min_lefthand) | set_of(block, join->min_righthand);

	if (rel == NULL || is_joined_onward(block->root, rel))
		return NULL;
	foreach(cell, rel->joininfo)
	{
		RestrictInfo *clause = lfirst(cell);

		if (set_of(block, clause->required_relids) != tables)
			return NULL;
		if (!clause->is_pushed_down)
			continue;
		if (test || !fails_every_match(block->root, clause, relid))
			return NULL;
		test = clause;
	}
	return test;
}
