/*
 * While the daemon computes, the backend does planning that no count changes and that the planner caches: how much of
 * each side a merge join would read. That probes the ends of indexes, a large part of planning a small join.
 */
#include "daemon/daemon.h"

#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "utils/selfuncs.h"

/* A new entry for a clause's merge-join cache, keyed by the ascending order of its equivalence class. */
static MergeScanSelCache *
ascending_range(const RestrictInfo *clause)
{
	MergeScanSelCache *range = palloc0(sizeof(MergeScanSelCache));

	range->opfamily = linitial_oid(clause->parent_ec->ec_opfamilies);
	range->collation = clause->parent_ec->ec_collation;
	direction_of(range) = ASCENDING;
	return range;
}

/* Before PostgreSQL 16, "b = a" is a separate clause from "a = b". Copies the results to it, with the sides swapped. */
static void
mirror(PlannerInfo *root, const RestrictInfo *clause, const MergeScanSelCache *range)
{
	RelOptInfo *left = root->simple_rel_array[bms_next_member(clause->left_relids, -1)];
	List	   *derived = generate_join_implied_equalities_for_ecs(root, list_make1(clause->parent_ec),
																   clause->clause_relids, clause->right_relids, left);
	RestrictInfo *twin = list_length(derived) == 1 ? linitial(derived) : NULL;

	if (twin == NULL || twin->left_em != clause->right_em || twin->right_em != clause->left_em)
		return;

	MergeScanSelCache *mirrored = ascending_range(clause);

	mirrored->leftstartsel = range->rightstartsel;
	mirrored->leftendsel = range->rightendsel;
	mirrored->rightstartsel = range->leftstartsel;
	mirrored->rightendsel = range->leftendsel;
	twin->scansel_cache = lappend(twin->scansel_cache, mirrored);
	twin->norm_selec = clause->norm_selec;
}

/* Computes which part of each input a merge join on this clause would read, into the planner's own cache. */
static void
cache_merge_range(const Block *block, RestrictInfo *clause)
{
	MergeScanSelCache *range = ascending_range(clause);

	mergejoinscansel(block->root, (Node *) clause->clause, range->opfamily, ASCENDING, false,
					 &range->leftstartsel, &range->leftendsel, &range->rightstartsel, &range->rightendsel);
	clause->scansel_cache = lappend(clause->scansel_cache, range);
	if (block->table_count > 2)
		mirror(block->root, clause, range);
}

void
work_ahead(const Block *block)
{
	ListCell   *cell;

	if (enable_mergejoin)
		foreach(cell, block->keys)
			if (lfirst_node(RestrictInfo, cell)->scansel_cache == NIL)
				cache_merge_range(block, lfirst(cell));
}
