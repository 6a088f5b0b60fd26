/*
 * While the daemon computes, the backend does planning that no count changes and that the planner caches: how much of
 * each side a merge join would read. That probes the ends of indexes, a large part of planning a small join.
 * The results are kept with a cached reply, so that a repeated statement is spared that work too.
 */
#include "counts/ask.h"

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

/* Puts a clause's range into the planner's own cache. */
static void
set_merge_range(const QueryBlock *block, RestrictInfo *clause, MergeScanSelCache *range)
{
	clause->scansel_cache = lappend(clause->scansel_cache, range);
	if (block->table_count > 2)
		mirror(block->root, clause, range);
}

/* For each of the block's keys, computes which part of each input a merge join would read. */
void
work_ahead(void *argument)
{
	const QueryBlock *block = argument;
	ListCell   *cell;

	foreach(cell, enable_mergejoin ? block->keys : NIL)
	{
		RestrictInfo *clause = lfirst(cell);

		if (clause->scansel_cache != NIL)
			continue;

		MergeScanSelCache *range = ascending_range(clause);

		mergejoinscansel(block->root, (Node *) clause->clause, range->opfamily, ASCENDING, false,
						 &range->leftstartsel, &range->leftendsel, &range->rightstartsel, &range->rightendsel);
		set_merge_range(block, clause, range);
	}
}

/* Copies what work_ahead found into the current memory context, up to the first key that it skipped. */
MergeRanges
save_merge_ranges(const QueryBlock *block)
{
	MergeRanges saved = {palloc(list_length(block->keys) * sizeof(MergeScanSelCache)), 0};
	ListCell   *cell;

	foreach(cell, block->keys)
	{
		const RestrictInfo *clause = lfirst(cell);

		if (clause->scansel_cache == NIL)
			break;
		saved.ranges[saved.length++] = *(MergeScanSelCache *) linitial(clause->scansel_cache);
	}
	return saved;
}

/* Stands in for work_ahead on a block that has made the same request, and so has the same keys and tables' state. */
void
restore_merge_ranges(const QueryBlock *block, MergeRanges saved)
{
	for (int i = 0; saved.length == list_length(block->keys) && i < saved.length; i++)
		set_merge_range(block, list_nth(block->keys, i),
						memcpy(palloc(sizeof(MergeScanSelCache)), &saved.ranges[i], sizeof(MergeScanSelCache)));
}
