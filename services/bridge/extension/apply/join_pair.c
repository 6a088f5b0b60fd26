/*
 * Makes the paths of one pair of inputs. The planner costs the work of a join from selectivities, not from its rows,
 * so a join that yields far more than it expects would look cheap by any method. All three methods are corrected
 * alike: with only one of them right, the planner would flee to the others.
 */
#include "apply/apply.h"

#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

/* No special join or lateral reference has a say in this join, so it is legal, and an inner one. */
static bool
is_simple_inner_join(const PlannerInfo *root, Relids relids)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
		if (bms_overlap(relids, lfirst_node(SpecialJoinInfo, cell)->min_righthand))
			return false;
	return !root->hasLateralRTEs;
}

/*
 * Raises the planner's estimate of matching pairs to our row count. A hash or merge join multiplies the selectivities
 * of its keys, so this raises the cached selectivity of one key. Returns that key, or NULL, and its old selectivity in
 * `before`.
 */
static RestrictInfo *
raise_matches(PlannerInfo *root, List *clauses, SpecialJoinInfo *info, Selectivity least, Selectivity *before)
{
	RestrictInfo *key = NULL;
	Selectivity expected = 1;
	ListCell   *cell;

	foreach(cell, clauses)
		if (lfirst_node(RestrictInfo, cell)->mergeopfamilies != NIL)
		{
			key = lfirst(cell);
			expected *= clause_selectivity(root, (Node *) key, 0, JOIN_INNER, info);
		}
	if (key == NULL || expected <= 0 || expected >= least || key->norm_selec <= 0 || key->norm_selec > 1)
		return NULL;
	*before = key->norm_selec;
	key->norm_selec = Min(key->norm_selec * least / expected, 1);
	return key;
}

/* Builds an inner join, gives it its count, and then makes its paths. */
static void
make_inner_join(QueryBlock *block, Relids relids, RelOptInfo *a, RelOptInfo *b)
{
	PlannerInfo *root = block->root;
	SpecialJoinInfo info = inner_join_info(a->relids, b->relids);
	List	   *clauses;
	RelOptInfo *join = build_inner_join(root, relids, a, b, &info, &clauses);
	Selectivity before = 0;

	correct_join(block, join);

	RestrictInfo *key = rows_of(block, set_of(block, relids)) < 0 ? NULL :
		raise_matches(root, clauses, &info, join->rows / a->rows / b->rows, &before);

	/* The planner's own call also finds empty joins, joins partitions and groups early, but gathers the clauses again. */
	if (root->hasPseudoConstantQuals || join->part_scheme || IS_DUMMY_REL(join) || may_have_grouped_twins(root))
		make_join_rel(root, a, b);
	else
	{
		add_paths_to_joinrel(root, join, a, b, JOIN_INNER, &info, clauses);
		add_paths_to_joinrel(root, join, b, a, JOIN_INNER, &info, clauses);
	}
	if (key)
		key->norm_selec = before;
}

/* Stands in for the planner's make_join_rel. */
void
join_pair(QueryBlock *block, RelOptInfo *a, RelOptInfo *b)
{
	Relids		relids = bms_union(a->relids, b->relids);
	List	   *a_lookups = a->cheapest_parameterized_paths;
	List	   *b_lookups = b->cheapest_parameterized_paths;

	if (!is_simple_inner_join(block->root, relids) || IS_DUMMY_REL(a) || IS_DUMMY_REL(b))
		make_join_rel(block->root, a, b);
	else
	{
		/* Nested loops take their inner paths from these lists. */
		a->cheapest_parameterized_paths = lookups_from(block, b, a);
		b->cheapest_parameterized_paths = lookups_from(block, a, b);
		make_inner_join(block, relids, a, b);
		a->cheapest_parameterized_paths = a_lookups;
		b->cheapest_parameterized_paths = b_lookups;
	}
	bms_free(relids);
}
