/* Gives tables their counts, before all but one of them have paths. */
#include "apply/apply.h"
#include "planning/planning.h"

#include "catalog/pg_class.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

/* Whether the table is scanned locally: it is neither a parent of other tables nor foreign. */
static bool
is_local_leaf(const PlannerInfo *root, const RelOptInfo *rel)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];

	return rte->rtekind == RTE_RELATION && !rte->inh && rte->relkind != RELKIND_FOREIGN_TABLE;
}

/* Sets a table's rows, and those of any flattened UNION ALL of which it is an arm. */
static void
set_table_rows(PlannerInfo *root, RelOptInfo *rel, double rows)
{
	for (AppendRelInfo *link = link_to_parent(root, rel->relid); link; link = link_to_parent(root, link->parent_relid))
	{
		RelOptInfo *parent = root->simple_rel_array[link->parent_relid];

		parent->rows = clamp_row_est(parent->rows + rows - rel->rows);
	}
	rel->rows = rows;
}

/* Scales every partition by its table's factor. Each one's rounding is carried to the next, to keep the sum. */
static void
spread_over_children(QueryBlock *block, const double *factors)
{
	PlannerInfo *root = block->root;
	double		carried[MAX_TABLES] = {0};
	ListCell   *cell;

	foreach(cell, root->append_rel_list)
	{
		RelOptInfo *child = root->simple_rel_array[lfirst_node(AppendRelInfo, cell)->child_relid];
		Table	   *table = child && child->rows > 0 ? table_of(block, child) : NULL;

		if (table == NULL || table->rel == child)
			continue;

		int			i = table - block->tables;
		double		share = child->rows * factors[i];

		if (root->simple_rte_array[child->relid]->inh)
			child->rows = clamp_row_est(share);
		else if (is_local_leaf(root, child))
		{
			child->rows = clamp_row_est(share + carried[i]);
			carried[i] += share - child->rows;
			correct_index_costs(child);
		}
	}
}

/* Whether another module has offered its own way to scan the table. It may have removed ways that would be wrong. */
static bool
has_custom_path(const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, list_concat_copy(rel->pathlist, rel->partial_pathlist))
		if (IsA(lfirst(cell), CustomPath) || IsA(lfirst(cell), ForeignPath))
			return true;
	return false;
}

/* Makes the paths that the planner makes for a plain table, in place of those that it has. */
static void
remake_paths(PlannerInfo *root, RelOptInfo *rel)
{
	rel->pathlist = rel->partial_pathlist = rel->ppilist = NIL;
	add_path(rel, create_seqscan_path(root, rel, rel->lateral_relids, 0));
	if (rel->consider_parallel && bms_is_empty(rel->lateral_relids))
	{
		int			workers = compute_parallel_worker(rel, rel->pages, -1, max_parallel_workers_per_gather);

		if (workers > 0)
			add_partial_path(rel, create_seqscan_path(root, rel, NULL, workers));
	}
	create_index_paths(root, rel);
	(void) create_tidscan_paths(root, rel);
}

/* Gives each table its count. The planner has made paths for `already_costed`, and they are made again. */
void
correct_tables(QueryBlock *block, RelOptInfo *already_costed)
{
	double		factors[MAX_TABLES];

	for (int i = 0; i < block->table_count; i++)
	{
		RelOptInfo *rel = block->tables[i].rel;
		double		rows = rows_of(block, table_bit(i));

		factors[i] = rows < 0 ? 1 : clamp_row_est(rows) / rel->rows;
		if (rows < 0)
			continue;
		if (rel->rtekind != RTE_RELATION)
			resize_derived_paths(rel, clamp_row_est(rows));
		set_table_rows(block->root, rel, clamp_row_est(rows));
		note_applied(block, table_bit(i));
		if (is_local_leaf(block->root, rel))
			correct_index_costs(rel);
	}
	spread_over_children(block, factors);

	/* Its own rows may be the same, but how often it is looked up depends on the others'. */
	if (table_of(block, already_costed) && is_local_leaf(block->root, already_costed) &&
		!IS_DUMMY_REL(already_costed) && !has_custom_path(already_costed))
		remake_paths(block->root, already_costed);
}
