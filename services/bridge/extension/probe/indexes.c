/*
 * Finds the indexes that can serve a search's filters. The planner's own matching does that, on a scratch copy of the
 * table, so expression and partial indexes, LIKE prefixes and other extensions' operators need no code here.
 */
#include "probe/search.h"

#include "catalog/pg_am.h"
#include "optimizer/paths.h"

/* The planner's description of an index, with room for the clauses that it matches to it. */
typedef struct ScratchIndex
{
	IndexOptInfo info;
	IndexOptInfo *original;
	List	   *clauses;
} ScratchIndex;

/* Stands in for the index's cost function, which the planner calls with each set of clauses that it has matched. */
static void
record_clauses(PlannerInfo *root, IndexPath *path, double loops, Cost *startup_cost, Cost *total_cost,
			   Selectivity *selectivity, double *correlation, double *pages)
{
	((ScratchIndex *) path->indexinfo)->clauses = path->indexclauses;
	*startup_cost = *total_cost = *selectivity = *correlation = *pages = 0;
}

static ScratchIndex *
copy_index(IndexOptInfo *index, RelOptInfo *scratch_rel, List *filters)
{
	ScratchIndex *copy = palloc0(sizeof(ScratchIndex));

	copy->original = index;
	copy->info = *index;
	copy->info.rel = scratch_rel;
	copy->info.indrestrictinfo = filters;
	copy->info.amcostestimate = record_clauses;
	/* No ordered, bitmap or parallel paths are wanted. */
	copy->info.sortopfamily = NULL;
	copy->info.amcanorderbyop = copy->info.amhasgetbitmap = copy->info.amcanparallel = false;
	return copy;
}

/* Whether dive.c can turn this index condition into a scan key. */
static bool
is_searchable(const IndexOptInfo *index, Expr *condition)
{
	if (IsA(condition, OpExpr))
		return is_safe_function(get_opcode(((OpExpr *) condition)->opno));
	return IsA(condition, NullTest) || (IsA(condition, ScalarArrayOpExpr) && index->amsearcharray);
}

Dive *
make_dive(IndexOptInfo *index, List *clauses)
{
	ListCell   *cell;
	ListCell   *condition;

	if (!is_safe_index(index))
		return NULL;
	foreach(cell, clauses)
		foreach(condition, lfirst_node(IndexClause, cell)->indexquals)
			if (!is_searchable(index, lfirst_node(RestrictInfo, condition)->clause))
				return NULL;

	Dive	   *dive = palloc0(sizeof(Dive));

	*dive = (Dive) {.index = index, .clauses = clauses, .entries = -1};
	return dive;
}

/* Whether a scan reads few pages. A B-tree needs its first column for that, unless it is small. */
static bool
is_selective(const Search *search, const IndexOptInfo *index, List *clauses)
{
	if (index->indpred != NIL)
		return clauses != NIL || (index->amhasgettuple && index->amoptionalkey);
	return clauses != NIL && (index->relam != BTREE_AM_OID || linitial_node(IndexClause, clauses)->indexcol == 0 ||
							  index->pages <= search->whole_index_pages);
}

static bool
find_parameter(Node *node, void *unused)
{
	return node != NULL && (IsA(node, Param) || expression_tree_walker(node, find_parameter, NULL));
}

static bool
uses_parameter(const Dive *dive)
{
	ListCell   *cell;

	foreach(cell, dive->clauses)
		if (find_parameter((Node *) lfirst_node(IndexClause, cell)->rinfo->clause, NULL))
			return true;
	return false;
}

/* Notes which filters the dive serves, and what PostgreSQL's statistics expect of them. */
static void
describe_dive(const Search *search, Leaf *leaf, Dive *dive)
{
	List	   *served = NIL;
	bool		is_guess = search->params != NULL;
	ListCell   *cell;
	ListCell   *filter;

	foreach(cell, dive->clauses)
		foreach(filter, filters_of(search, leaf))
			if (lfirst(filter) == lfirst_node(IndexClause, cell)->rinfo)
			{
				dive->filters |= UINT64CONST(1) << foreach_current_index(filter);
				served = lappend(served, lfirst(filter));
				is_guess = is_guess || is_guessed(search->root, lfirst(filter));
			}
	if (!is_guess)
		dive->expected = dive->index->tuples * clauselist_selectivity(search->root, served, 0, JOIN_INNER, NULL);
}

/* Fewer expected entries first, and among guesses the dive that serves more filters. */
static int
compare_dives(const ListCell *a, const ListCell *b)
{
	const Dive *left = lfirst(a);
	const Dive *right = lfirst(b);

	if (left->expected != right->expected)
		return left->expected < right->expected ? -1 : 1;
	return list_length(right->clauses) - list_length(left->clauses);
}

void
find_dives(Search *search, Leaf *leaf)
{
	RelOptInfo	scratch = *leaf->rel;
	ListCell   *cell;

	if (leaf->dives != NIL || search->filters == NIL)
		return;

	/* The dives outlive the sandbox, and so must anything that the planner caches on the way. */
	MemoryContext caller = MemoryContextSwitchTo(search->root->planner_cxt);

	scratch.indexlist = scratch.pathlist = scratch.partial_pathlist = scratch.ppilist = NIL;
	scratch.baserestrictinfo = scratch.joininfo = NIL;
	scratch.has_eclass_joins = scratch.consider_parallel = false;
	scratch.lateral_relids = NULL;
	foreach(cell, leaf->rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		if (index->indpred == NIL || (index->predOK && search->is_restricted && search->has_all_filters))
			scratch.indexlist = lappend(scratch.indexlist, copy_index(index, &scratch, filters_of(search, leaf)));
	}
	create_index_paths(search->root, &scratch);
	foreach(cell, scratch.indexlist)
	{
		ScratchIndex *copy = lfirst(cell);
		Dive	   *dive = is_selective(search, copy->original, copy->clauses) ? make_dive(copy->original, copy->clauses) : NULL;

		if (dive == NULL || (search->params && !uses_parameter(dive)))
			continue;
		describe_dive(search, leaf, dive);
		leaf->dives = lappend(leaf->dives, dive);
	}
	list_sort(leaf->dives, compare_dives);
	MemoryContextSwitchTo(caller);
}
