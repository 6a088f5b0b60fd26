/*
 * A block in which unique keys fix one row of every table is already estimated well, and is the kind that runs
 * thousands of times a second. It never reaches the daemon.
 */
#include "planning/block.h"

#include "optimizer/paths.h"

/* Whether the expression is this column, perhaps relabelled. */
static bool
is_column(Node *node, Index relid, AttrNumber column)
{
	while (node && IsA(node, RelabelType))
		node = (Node *) ((RelabelType *) node)->arg;
	return node && IsA(node, Var) && (Index) ((Var *) node)->varno == relid && ((Var *) node)->varattno == column;
}

/* Whether values that this equality takes for equal are equal to the index too, so that only one row can match. */
static bool
agrees_with_index(const IndexOptInfo *index, int key, List *families, Oid collation)
{
	return list_member_oid(families, index->opfamily[key]) &&
		(collation == index->indexcollations[key] || !OidIsValid(collation) || get_collation_isdeterministic(collation));
}

/* An outer join keeps every row of its left side, and a full join of both, whatever its clauses say. */
static bool
limits_scan_of(const PlannerInfo *root, const RestrictInfo *clause, const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, clause->is_pushed_down ? NIL : root->join_info_list)
	{
		const SpecialJoinInfo *join = lfirst(cell);

		if (join->jointype == JOIN_FULL && bms_overlap(rel->relids, bms_union(join->syn_lefthand, join->syn_righthand)))
			return false;
	}
	return !bms_overlap(clause->outer_relids, rel->relids);
}

/* Whether a key of the index, which is `column` of `rel`, equals a value that depends on none of the `open` tables. */
static bool
is_fixed(PlannerInfo *root, RelOptInfo *rel, AttrNumber column, const IndexOptInfo *index, int key, Relids open)
{
	ListCell   *cell;
	ListCell   *member_cell;

	for (int i = -1; (i = bms_next_member(rel->eclass_indexes, i)) >= 0;)
	{
		EquivalenceClass *class = list_nth(root->eq_classes, i);
		bool		has_column = false;
		bool		has_value = false;

		foreach(member_cell, class->ec_members)
		{
			EquivalenceMember *member = lfirst(member_cell);

			has_column |= is_column((Node *) member->em_expr, rel->relid, column);
			has_value |= !member->em_is_child && !bms_overlap(member->em_relids, open);
		}
		if (has_column && has_value && agrees_with_index(index, key, class->ec_opfamilies, class->ec_collation))
			return true;
	}

	/* An outer join's equalities are in no class. They do not limit the side whose rows it keeps. */
	foreach(cell, rel->joininfo)
	{
		RestrictInfo *clause = lfirst(cell);

		if (clause->mergeopfamilies != NIL && limits_scan_of(root, clause, rel) &&
			agrees_with_index(index, key, clause->mergeopfamilies, ((OpExpr *) clause->clause)->inputcollid) &&
			((is_column(get_leftop(clause->clause), rel->relid, column) && !bms_overlap(clause->right_relids, open)) ||
			 (is_column(get_rightop(clause->clause), rel->relid, column) && !bms_overlap(clause->left_relids, open))))
			return true;
	}
	return false;
}

/* The one partition that pruning left, `rel` itself if it has no partitions, or NULL. */
static RelOptInfo *
only_partition(RelOptInfo *rel)
{
	RelOptInfo *only = NULL;

	if (rel->part_rels == NULL)
		return rel;
	for (int i = 0; i < rel->nparts; i++)
		if (rel->part_rels[i])
		{
			if (only)
				return NULL;
			only = rel->part_rels[i];
		}
	return only ? only_partition(only) : NULL;
}

/* Translates a partition's column number to its table's. An index expression's 0 stays 0, which no column matches. */
static AttrNumber
column_in_parent(PlannerInfo *root, Index relid, AttrNumber column)
{
	for (AppendRelInfo *link; (link = link_to_parent(root, relid)) != NULL; relid = link->parent_relid)
		column = column > 0 && column <= link->num_child_cols ? link->parent_colnos[column - 1] : 0;
	return column;
}

/* Looks for a unique index all of whose key columns are fixed. */
bool
has_fixed_key(PlannerInfo *root, RelOptInfo *rel, Relids open)
{
	RelOptInfo *indexed = only_partition(rel);
	ListCell   *cell;

	foreach(cell, indexed ? indexed->indexlist : rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);
		bool		fixed = index->unique && (index->indpred == NIL || index->predOK);

		for (int i = 0; fixed && i < index->nkeycolumns; i++)
			fixed = is_fixed(root, rel, column_in_parent(root, index->rel->relid, index->indexkeys[i]), index, i, open);
		if (fixed)
			return true;
	}
	return false;
}

/* Fixes one table after another: each fixed table can supply the key of the next. */
bool
is_point_query(PlannerInfo *root)
{
	Relids		open = bms_copy(root->all_baserels);

	for (int relid = -1; (relid = bms_next_member(open, relid)) >= 0;)
		if (has_fixed_key(root, root->simple_rel_array[relid], open))
		{
			open = bms_del_member(open, relid);
			relid = -1;
		}
	return bms_is_empty(open);
}
