/* Prepares a search: finds the stored tables behind a table of the statement, and the filters that are safe to test. */
#include "probe/search.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_class.h"
#include "optimizer/appendinfo.h"
#include "optimizer/cost.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"

/* PostgreSQL gives a table that was never vacuumed this many pages at least, since it is probably being filled. */
#define ASSUMED_PAGES 10

static bool
descends_from(const PlannerInfo *root, Index relid, Index ancestor)
{
	for (AppendRelInfo *link; relid != ancestor && (link = root->append_rel_array[relid]) != NULL;)
		relid = link->parent_relid;
	return relid == ancestor;
}

/* Adds a stored table, which the planner has locked. False if it is not a heap. */
static bool
add_leaf(Search *search, RelOptInfo *rel)
{
	RangeTblEntry *rte = search->root->simple_rte_array[rel->relid];

	if (rte->relkind != RELKIND_RELATION && rte->relkind != RELKIND_MATVIEW)
		return false;

	Relation	heap = table_open(rte->relid, NoLock);
	bool		is_heap = heap->rd_tableam == GetHeapamTableAmRoutine() && RelationIsScannable(heap);
	BlockNumber pages = is_heap && rel->pages == ASSUMED_PAGES ? RelationGetNumberOfBlocks(heap) : rel->pages;

	if (is_heap && pages > 0)
	{
		search->leaves[search->leaf_count++] = (Leaf) {
			.rel = rel, .oid = rte->relid, .file = heap->rd_rel->relfilenode,
			.pages = pages, .analyzed_pages = Min((BlockNumber) heap->rd_rel->relpages, pages),
		};
		search->pages += pages;
		search->tuples += rel->tuples * pages / Max(rel->pages, 1);
	}
	table_close(heap, NoLock);
	return is_heap;
}

/* Finds the table itself, or those of its partitions and children that pruning has left. */
static bool
find_leaves(Search *search)
{
	PlannerInfo *root = search->root;
	RelOptInfo *rel = search->rel;
	ListCell   *cell;

	if (!root->simple_rte_array[rel->relid]->inh)
	{
		search->leaves = palloc(sizeof(Leaf));
		/* A plan may be kept while a new table fills, so the size that PostgreSQL assumes for one stands. */
		return add_leaf(search, rel) && search->pages >= rel->pages;
	}
	search->leaves = palloc(list_length(root->append_rel_list) * sizeof(Leaf));
	foreach(cell, root->append_rel_list)
	{
		Index		relid = lfirst_node(AppendRelInfo, cell)->child_relid;
		RelOptInfo *child = root->simple_rel_array[relid];

		if (child && !root->simple_rte_array[relid]->inh && descends_from(root, relid, rel->relid) &&
			!IS_DUMMY_REL(child) && !add_leaf(search, child))
			return false;
	}
	return true;
}

static Cost
cost_of_filter(PlannerInfo *root, RestrictInfo *filter)
{
	QualCost	cost;

	cost_qual_eval_node(&cost, (Node *) filter, root);
	return cost.per_tuple;
}

/* The executor tests cheaper filters first, and otherwise keeps their order. Statements rely on that to guard a cast. */
static void
insert_filter(Search *search, RestrictInfo *filter)
{
	Cost		cost = cost_of_filter(search->root, filter);
	int			position = list_length(search->filters);

	while (position > 0 && cost_of_filter(search->root, list_nth(search->filters, position - 1)) > cost)
		position--;
	search->filters = list_insert_nth(search->filters, position, filter);
}

void
add_filter(Search *search, Expr *clause)
{
	if (list_length(search->filters) < MAX_FILTERS - 1)
		insert_filter(search, make_filter(search->root, clause));
	else
		search->has_all_filters = false;
}

Search *
make_search(PlannerInfo *root, RelOptInfo *rel, List *filters, List *outputs)
{
	Search	   *search = palloc0(sizeof(Search));
	ListCell   *cell;

	*search = (Search) {
		.root = root, .rel = rel, .outputs = outputs,
		.has_all_filters = true, .is_restricted = filters == rel->baserestrictinfo,
	};
	if (!find_leaves(search) || search->leaf_count == 0)
		return NULL;
	foreach(cell, filters)
	{
		RestrictInfo *filter = lfirst(cell);

		if (filter->pseudoconstant)
			continue;
		if (list_length(search->filters) < MAX_FILTERS / 2 && is_safe_expression((Node *) filter->clause))
			insert_filter(search, filter);
		else
			search->has_all_filters = false;
	}
	return search;
}

/* Rewrites an expression over the searched table for one of its partitions, whose columns may be in another order. */
Node *
in_columns_of(const Search *search, const RelOptInfo *leaf, Node *expression)
{
	if (leaf == search->rel)
		return expression;

	AppendRelInfo *link = search->root->append_rel_array[leaf->relid];
	Node	   *in_parent = in_columns_of(search, search->root->simple_rel_array[link->parent_relid], expression);

	return adjust_appendrel_attrs(search->root, in_parent, 1, &link);
}

/* Rewritten on first use, since a sample reaches only some of a thousand partitions. */
List *
filters_of(const Search *search, Leaf *leaf)
{
	if (leaf->filters == NIL)
		leaf->filters = (List *) in_columns_of(search, leaf->rel, (Node *) search->filters);
	return leaf->filters;
}

Leaf *
largest_leaf(const Search *search)
{
	Leaf	   *largest = search->leaves;

	for (int i = 1; i < search->leaf_count; i++)
		if (search->leaves[i].pages > largest->pages)
			largest = &search->leaves[i];
	return largest;
}

/* Whether the clause only compares columns with values, which is what PostgreSQL's statistics describe. */
static bool
compares_columns(Node *clause)
{
	ListCell   *cell;

	while (IsA(clause, RelabelType))
		clause = (Node *) ((RelabelType *) clause)->arg;
	if (IsA(clause, NullTest))
		return IsA(((NullTest *) clause)->arg, Var);
	if (!IsA(clause, BoolExpr) && !IsA(clause, OpExpr) && !IsA(clause, ScalarArrayOpExpr))
		return IsA(clause, Var);
	if (IsA(clause, BoolExpr))
	{
		foreach(cell, ((BoolExpr *) clause)->args)
			if (!compares_columns(lfirst(cell)))
				return false;
		return true;
	}

	List	   *operands = IsA(clause, OpExpr) ? ((OpExpr *) clause)->args : ((ScalarArrayOpExpr *) clause)->args;
	int			columns = 0;

	foreach(cell, operands)
	{
		Node	   *operand = lfirst(cell);

		while (IsA(operand, RelabelType))
			operand = (Node *) ((RelabelType *) operand)->arg;
		if (contain_var_clause(operand))
			columns += IsA(operand, Var) ? 1 : 2;
	}
	return columns == 1;
}

bool
is_guessed(PlannerInfo *root, RestrictInfo *filter)
{
	static const Selectivity defaults[] = {0.0001, 0.001, 0.005, 0.01, 1.0 / 3, 0.5, 0.995};

	if (!compares_columns((Node *) filter->clause))
		return true;

	Selectivity share = clause_selectivity(root, (Node *) filter, 0, JOIN_INNER, NULL);

	for (int i = 0; i < (int) lengthof(defaults); i++)
		if (fabs(share - defaults[i]) < 1e-7)
			return true;
	return false;
}
