/*
 * PostgreSQL costs an index scan from its own selectivity, whatever rows the table is given. A count bounds that:
 * a scan fetches at least the rows that it returns, and exactly those when no filter is left over.
 */
#include "apply/apply.h"
#include "planning.h"

#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "utils/index_selfuncs.h"

/* One arm of a bitmap OR finds only a part of the rows. Its clauses are parts of the table's, not among them. */
static bool
finds_every_row(const IndexPath *path, List *probes)
{
	const IndexOptInfo *index = path->indexinfo;
	ListCell   *cell;

	foreach(cell, path->indexclauses)
	{
		RestrictInfo *clause = lfirst_node(IndexClause, cell)->rinfo;

		if (clause->parent_ec == NULL && !list_member_ptr(index->rel->baserestrictinfo, clause) &&
			!list_member_ptr(probes, clause))
			return false;
	}
	return path->indexclauses != NIL && (index->indpred == NIL || index->predOK);
}

static bool
applies_all(const IndexPath *path, List *clauses)
{
	ListCell   *cell;

	foreach(cell, clauses)
	{
		RestrictInfo *clause = lfirst(cell);

		if (!clause->pseudoconstant && !is_redundant_with_indexclauses(clause, path->indexclauses))
			return false;
	}
	return true;
}

static void
estimate_btree_cost(PlannerInfo *root, IndexPath *path, double loops, Cost *startup_cost, Cost *total_cost,
					Selectivity *selectivity, double *correlation, double *pages)
{
	Block	   *block = corrected_block(root);
	IndexOptInfo *index = path->indexinfo;
	RelOptInfo *rel = index->rel;
	ParamPathInfo *probe = path->path.param_info;
	List	   *probes = probe ? probe->ppi_clauses : NIL;

	btcostestimate(root, path, loops, startup_cost, total_cost, selectivity, correlation, pages);
	if (block == NULL)
		return;

	bool		is_counted = probe ? correct_parameterized_rows(block, rel, probe) :
		rows_of(block, set_of(block, table_of(block, rel)->rel->relids)) >= 0;

	if (probe)
		path->path.rows = probe->ppi_rows;
	if (!is_counted || rel->tuples < 1 || !finds_every_row(path, probes))
		return;

	double		fetched = Max(*selectivity * rel->tuples, 1);
	double		rows = Min(path->path.rows, rel->tuples);

	if (rows < fetched && !(applies_all(path, index->indrestrictinfo) && applies_all(path, probes)))
		return;

	/* Repeated probes find the index's pages cached. */
	Cost		per_entry = cpu_index_tuple_cost + cpu_operator_cost * list_length(path->indexclauses) +
		(loops > 1 ? 0 : random_page_cost * index->pages / Max(index->tuples, index->pages + 1));

	*total_cost = Max(*total_cost + (rows - fetched) * per_entry, *startup_cost);
	*selectivity = rows / rel->tuples;
}

/* The planner's description of an index lasts for one planning, and so does this. */
void
correct_index_costs(RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		if (index->amcostestimate == btcostestimate)
			index->amcostestimate = estimate_btree_cost;
	}
}
