/* Gives joins their counts. */
#include "apply/apply.h"
#include "apply/joins.h"
#include "planning/planning.h"

#include "optimizer/cost.h"
#include "optimizer/paths.h"

/* A join of partitions gets the share of the whole join that its partitions have of their tables, on average. */
static double
partition_share(QueryBlock *block, const RelOptInfo *join)
{
	double		sum = 0;
	int			partitions = 0;

	for (int relid = -1; (relid = bms_next_member(join->relids, relid)) >= 0;)
	{
		const RelOptInfo *partition = block->root->simple_rel_array[relid];
		const Table *table = partition ? table_of(block, partition) : NULL;

		if (table)
		{
			sum += partition->rows / Max(table->rel->rows, 1);
			partitions++;
		}
	}
	return sum / Max(partitions, 1);
}

static TableSet
set_of_join(const QueryBlock *block, const RelOptInfo *join)
{
	return set_of(block, join->reloptkind == RELOPT_OTHER_JOINREL ? join->top_parent_relids : join->relids);
}

/* The rows that a join, or a join of partitions, should have; or -1. */
static double
rows_for_join(QueryBlock *block, RelOptInfo *join, TableSet set)
{
	double		rows = rows_of(block, set);

	/* A wrapper offers a foreign join's path only once. */
	if (rows < 0 || join->fdwroutine || IS_DUMMY_REL(join))
		return -1;
	if (join->reloptkind == RELOPT_OTHER_JOINREL)
		return find_count(&block->reply, set)->is_floor ? -1 : clamp_row_est(rows * partition_share(block, join));

	Count	   *count = find_count(&block->reply, set);

	/* The join now has PostgreSQL's estimate, which settles what a floor amounts to. */
	if (count->is_floor)
		count->rows = rows = Max(rows, join->rows);
	count->is_floor = false;
	return clamp_row_est(rows);
}

bool
correct_join(QueryBlock *block, RelOptInfo *join)
{
	TableSet	set = set_of_join(block, join);
	double		rows = rows_for_join(block, join, set);

	if (rows < 0)
		return false;
	note_applied(block, set);
	if (rows == join->rows)
		return false;
	join->rows = rows;
	return true;
}

/* Whether the join still has the rows that the planner gave it when this pair of inputs formed it. */
static bool
has_planner_estimate(PlannerInfo *root, const RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
					 const JoinPathExtraData *extra)
{
	RelOptInfo	scratch = *join;

	set_joinrel_size_estimates(root, &scratch, outer, inner, extra->sjinfo, extra->restrictlist);
	return scratch.rows == join->rows;
}

/*
 * A join's own rows enter its paths only as their rows and as the cost of their target list, so both can be put right
 * for far less than making the paths again. Returns false, and changes nothing, where that is not enough.
 */
static bool
resize_paths(RelOptInfo *join, double old_rows)
{
	List	   *paths = list_concat_copy(join->pathlist, join->partial_pathlist);
	ListCell   *cell;

	foreach(cell, paths)
		if (!IsA(lfirst(cell), NestPath) && !IsA(lfirst(cell), MergePath) && !IsA(lfirst(cell), HashPath))
			return false;
	/* The rows of a parameterised path are capped at the join's, and the figure before the cap is lost. */
	foreach(cell, join->ppilist)
		if (join->rows > old_rows && lfirst_node(ParamPathInfo, cell)->ppi_rows >= old_rows)
			return false;

	foreach(cell, join->ppilist)
		lfirst_node(ParamPathInfo, cell)->ppi_rows = Min(lfirst_node(ParamPathInfo, cell)->ppi_rows, join->rows);
	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);
		double		rows = path->param_info ? path->param_info->ppi_rows : join->rows;

		if (path->parallel_workers > 0)
			rows = clamp_row_est(rows / parallel_divisor(path->parallel_workers));
		path->total_cost += path->pathtarget->cost.per_tuple * (rows - path->rows);
		path->rows = rows;
	}
	return true;
}

/*
 * Rows that are neither the count nor the planner's own were set by another module, as by a Rows hint of
 * pg_hint_plan. They stand, and the joins above are left to be estimated from them.
 */
bool
correct_hooked_join(QueryBlock *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
					const JoinPathExtraData *extra, bool is_alone)
{
	TableSet	set = set_of_join(block, join);
	double		rows = rows_for_join(block, join, set);
	double		old_rows = join->rows;

	if (rows < 0)
		return false;
	if (rows == old_rows || is_alone || has_planner_estimate(block->root, join, outer, inner, extra))
		return correct_join(block, join) && !resize_paths(join, old_rows);

	/* GEQO plans each candidate in a context that it then frees. */
	MemoryContext caller = MemoryContextSwitchTo(block->root->planner_cxt);

	block->overruled = lappend_int(block->overruled, (int) set);
	MemoryContextSwitchTo(caller);
	return false;
}
