/*
 * A parameterised path is the inner side of a nested loop, and its rows are those of one lookup. They are the rows of
 * the join with the tables that supply the parameters, divided by those tables' rows.
 */
#include "apply/apply.h"
#include "probe/probes.h"

#include "optimizer/cost.h"
#include "optimizer/paths.h"

/* An outer, semi or anti join's count says little about the matches of one lookup. */
static bool
is_inner_join(const QueryBlock *block, Relids inner, Relids outer)
{
	ListCell   *cell;

	foreach(cell, block->root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if (bms_overlap(inner, join->min_righthand) ? !bms_is_subset(outer, join->min_righthand) :
			bms_overlap(outer, join->min_righthand))
			return false;
	}
	return true;
}

/* The share of `inner`'s rows that one lookup returns, or -1. */
static double
lookup_share(const QueryBlock *block, Relids inner, Relids outer)
{
	TableSet	inner_set = set_of(block, inner);
	TableSet	outer_set = set_of(block, outer);
	double		inner_rows = rows_of(block, inner_set);
	double		outer_rows = rows_of(block, outer_set);
	double		joined_rows = rows_of(block, inner_set | outer_set);
	Probing    *probing = probing_of(block->planning, block->root);
	double		range_share = probing ? find_pair_share(probing, inner, outer) : -1;

	if (range_share >= 0 && joined_rows < 0)
		return range_share;
	if (inner_rows < 0 || outer_rows < 0 || joined_rows < 0 || !is_inner_join(block, inner, outer) ||
		find_count(&block->reply, inner_set | outer_set)->is_floor)
		return -1;
	return Min(joined_rows / Max(outer_rows, 1) / Max(inner_rows, 1), 1);
}

/* Sets the rows of one lookup in `rel`. */
bool
correct_parameterized_rows(QueryBlock *block, RelOptInfo *rel, ParamPathInfo *info)
{
	const Table *table = IS_SIMPLE_REL(rel) ? table_of(block, rel) : NULL;
	double		share = lookup_share(block, table ? table->rel->relids : rel->relids, info->ppi_req_outer);

	if (share >= 0)
	{
		/* A model's counts need not agree with each other, but a key has one row. */
		bool		is_unique = table && rel->rows * share > 1 &&
			has_fixed_key(block->root, table->rel, bms_difference(block->root->all_baserels, info->ppi_req_outer));

		info->ppi_rows = is_unique ? 1 : clamp_row_est(rel->rows * share);
	}
	/* PostgreSQL's figure ignores the table's new count. A join's is made from its inputs', which have theirs. */
	else if (table && rel->baserestrictinfo != NIL && rows_of(block, set_of(block, table->rel->relids)) >= 0)
		info->ppi_rows =
			clamp_row_est(rel->rows * clauselist_selectivity(block->root, info->ppi_clauses, rel->relid, JOIN_INNER, NULL));
	return share >= 0;
}

/* Gives the relation's parameterised paths the rows of one lookup. */
void
correct_parameterized_paths(QueryBlock *block, RelOptInfo *rel)
{
	ListCell   *cell;

	/* An Append adds up its children, and a foreign path is its wrapper's business. */
	if (rel->ppilist == NIL || rel->fdwroutine || IS_DUMMY_REL(rel) ||
		(IS_SIMPLE_REL(rel) && (block->root->simple_rte_array[rel->relid]->inh || table_of(block, rel) == NULL)))
		return;
	foreach(cell, rel->ppilist)
		correct_parameterized_rows(block, rel, lfirst(cell));
	foreach(cell, rel->pathlist)
	{
		Path	   *path = lfirst(cell);

		if (path->param_info)
			path->rows = path->param_info->ppi_rows;
	}
}

/* The cost of one of `lookups` scans that each return `rows`. Later ones find the earlier ones' pages cached. */
static Cost
cost_of_lookup(const RelOptInfo *table, const Path *path, double lookups, double rows)
{
	double		pages = table->pages * (path->pathtype == T_IndexOnlyScan ? 1 - table->allvisfrac : 1);

	return rows * (cpu_index_tuple_cost + cpu_operator_cost + cpu_tuple_cost + table->baserestrictcost.per_tuple) +
		random_page_cost * Min(rows, pages / lookups);
}

/*
 * The outer side may hold more tables than supply the parameter. Users have two comments each, but users joined to
 * their posts are mostly the busy ones, with hundreds. Left alone, the planner would pick the most hopeful supplier.
 */
List *
lookups_from(QueryBlock *block, const RelOptInfo *outer, RelOptInfo *inner)
{
	List	   *paths = inner->cheapest_parameterized_paths;
	List	   *fitted = NIL;
	ListCell   *cell;

	if (!IS_SIMPLE_REL(inner) || IS_SIMPLE_REL(outer) || list_length(paths) < 2)
		return paths;

	double		rows = inner->rows * lookup_share(block, inner->relids, outer->relids);

	if (rows < 2 || has_fixed_key(block->root, inner, bms_difference(block->root->all_baserels, outer->relids)))
		return paths;
	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);
		size_t		size = IsA(path, IndexPath) ? sizeof(IndexPath) :
			IsA(path, BitmapHeapPath) ? sizeof(BitmapHeapPath) : 0;

		if (size > 0 && path->param_info && path->rows < rows && bms_is_subset(PATH_REQ_OUTER(path), outer->relids))
		{
			path = memcpy(palloc(size), path, size);
			path->total_cost += cost_of_lookup(inner, path, outer->rows, rows) -
				cost_of_lookup(inner, path, outer->rows, path->rows);
			path->rows = clamp_row_est(rows);
		}
		fitted = lappend(fitted, path);
	}
	return fitted;
}
