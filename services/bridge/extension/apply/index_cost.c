/*
 * PostgreSQL costs an index scan from its own selectivity, whatever rows the table is given. This replaces that
 * selectivity: by a probe's count of the index's conditions if there is one, and else by what the table's count implies.
 * A scan fetches at least the rows that it returns, and exactly those when no filter is left over.
 */
#include "apply/apply.h"
#include "probe/probes.h"

#include "access/amapi.h"
#include "catalog/pg_am.h"
#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "utils/index_selfuncs.h"
#include "utils/selfuncs.h"

/* PostgreSQL's own cost function for a kind of index, or NULL for a kind that an extension has added. */
static amcostestimate_function
usual_cost_function(Oid method)
{
	switch (method)
	{
		case BTREE_AM_OID:
			return btcostestimate;
		case HASH_AM_OID:
			return hashcostestimate;
		case GIST_AM_OID:
			return gistcostestimate;
		case SPGIST_AM_OID:
			return spgcostestimate;
		case GIN_AM_OID:
			return gincostestimate;
		case BRIN_AM_OID:
			return brincostestimate;
		default:
			return NULL;
	}
}

/* One arm of a bitmap OR finds only a part of the rows. Its clauses are parts of the table's, not among them. */
static bool
finds_every_row(const IndexPath *path, List *join_clauses)
{
	const IndexOptInfo *index = path->indexinfo;
	ListCell   *cell;

	foreach(cell, path->indexclauses)
	{
		RestrictInfo *clause = lfirst_node(IndexClause, cell)->rinfo;

		if (clause->parent_ec == NULL && !list_member_ptr(index->rel->baserestrictinfo, clause) &&
			!list_member_ptr(join_clauses, clause))
			return false;
	}
	return index->indpred == NIL ? path->indexclauses != NIL : index->predOK;
}

/* Whether the index itself applies each of these clauses, so that none is left as a filter. */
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

/* A BRIN scan also reads the rows around those that match. The planner's allowance for that is kept as a ratio. */
static double
with_neighbours(PlannerInfo *root, IndexPath *path, double matching, double usual)
{
	RelOptInfo *rel = path->indexinfo->rel;
	List	   *clauses = get_quals_from_indexclauses(path->indexclauses);

	if (path->indexinfo->relam != BRIN_AM_OID)
		return matching;

	double		expected = rel->tuples * clauselist_selectivity(root, clauses, rel->relid, JOIN_INNER, NULL);

	/* It is at least one range of pages, which may be all that the planner has allowed for. */
	return matching > expected ? Max(usual, matching * Min(usual / Max(expected, 1), 2)) : Max(usual, matching);
}

/* The rows that the scan fetches, given the `usual` that PostgreSQL expects; or -1 to keep those. */
static double
fetched_rows(PlannerInfo *root, IndexPath *path, double usual)
{
	IndexOptInfo *index = path->indexinfo;
	List	   *join_clauses = path->path.param_info ? path->path.param_info->ppi_clauses : NIL;
	const Probing *probing = probing_of(current_planning(), root);
	const IndexCount *count = probing && !path->path.param_info ? find_index_count(probing, index) : NULL;
	double		rows = path->path.param_info ? path->path.rows : index->rel->rows;
	double		pair_share = probing && path->path.param_info ? find_pair_share(probing, index->rel->relids, PATH_REQ_OUTER(&path->path)) : -1;

	if (!finds_every_row(path, join_clauses))
		return -1;
	if (count && count->clauses == list_length(path->indexclauses))
		return Max(count->is_read ? count->rows : with_neighbours(root, path, count->rows, usual), rows);
	/* A lookup that leaves a filter still fetches no more than the share of the table that the join's clauses pass. */
	if (pair_share >= 0 && rows < usual && !applies_all(path, index->indrestrictinfo) && applies_all(path, join_clauses))
		return with_neighbours(root, path, Max(Min(usual, pair_share * index->rel->tuples), rows), usual);
	if (path->indexclauses == NIL ||
		(rows < usual && !(applies_all(path, index->indrestrictinfo) && applies_all(path, join_clauses))))
		return -1;
	return with_neighbours(root, path, rows, usual);
}

/* The cost of reading one more entry. Repeated lookups find the index's pages cached, and GIN packs entries tightly. */
static Cost
cost_per_entry(const IndexPath *path, double loops)
{
	const IndexOptInfo *index = path->indexinfo;

	if (index->relam == BRIN_AM_OID)
		return 0;
	return cpu_index_tuple_cost + cpu_operator_cost * list_length(path->indexclauses) +
		(loops > 1 || index->relam == GIN_AM_OID ? 0 : random_page_cost * index->pages / Max(index->tuples, index->pages + 1));
}

/* Stands in for the index's cost function. */
static void
estimate_index_cost(PlannerInfo *root, IndexPath *path, double loops, Cost *startup_cost, Cost *total_cost,
					Selectivity *selectivity, double *correlation, double *pages)
{
	QueryBlock *block = corrected_block(current_planning(), root);
	RelOptInfo *rel = path->indexinfo->rel;
	const Table *table = block ? table_of(block, rel) : NULL;
	ParamPathInfo *lookup = path->path.param_info;

	usual_cost_function(path->indexinfo->relam) (root, path, loops, startup_cost, total_cost, selectivity, correlation, pages);
	if (table == NULL)
		return;

	bool		is_counted = lookup ? correct_parameterized_rows(block, rel, lookup) :
		rows_of(block, set_of(block, table->rel->relids)) >= 0;
	double		usual = Max(*selectivity * rel->tuples, 1);

	if (lookup)
		path->path.rows = lookup->ppi_rows;

	double		rows = is_counted && rel->tuples >= 1 ? fetched_rows(root, path, usual) : -1;

	if (rows < 0)
		return;
	rows = Min(rows, rel->tuples);
	*total_cost = Max(*total_cost + (rows - usual) * cost_per_entry(path, loops), *startup_cost);
	*selectivity = rows / rel->tuples;
}

/* The planner's description of an index lasts for one planning, and so does this change to it. */
void
correct_index_costs(RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		if (index->amcostestimate != NULL && index->amcostestimate == usual_cost_function(index->relam))
			index->amcostestimate = estimate_index_cost;
	}
}
