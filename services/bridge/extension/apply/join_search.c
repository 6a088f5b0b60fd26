/*
 * The exhaustive join search, for blocks that have counts. The join hook alone is enough to apply them, and under
 * GEQO or another module's search it does. But it comes only after a join's first paths were costed, so those must
 * be adjusted. Here an inner join gets its count before it has any path, and each pair of inputs is
 * costed from the counts of that pair.
 */
#include "apply/apply.h"
#include "apply/joins.h"
#include "planning/planning.h"

#include "optimizer/joininfo.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

/* Whether each of these relations can be joined to another without a cross join. */
static bool
all_have_join_clauses(List *rels)
{
	ListCell   *cell;

	foreach(cell, rels)
		if (lfirst_node(RelOptInfo, cell)->joininfo == NIL && !lfirst_node(RelOptInfo, cell)->has_eclass_joins)
			return false;
	return true;
}

/* Joins the pairs that PostgreSQL would try at this level when it needs no cross join. */
static void
join_related_pairs(QueryBlock *block, int level)
{
	PlannerInfo *root = block->root;
	List	  **levels = root->join_rel_level;
	ListCell   *cell;

	root->join_cur_level = level;
	for (int small = 1; small <= level / 2; small++)
		foreach(cell, levels[level - small])
		{
			RelOptInfo *a = lfirst(cell);

			for (int i = 2 * small == level ? foreach_current_index(cell) + 1 : 0; i < list_length(levels[small]); i++)
			{
				RelOptInfo *b = list_nth(levels[small], i);

				if (!bms_overlap(a->relids, b->relids) &&
					(have_relevant_joinclause(root, a, b) || have_join_order_restriction(root, a, b)))
					join_pair(block, a, b);
			}
		}
}

/* Before 17 the join hook is not called for a join with a one-time filter. The joins above it still need its rows. */
static void
correct_unhooked_join(QueryBlock *block, RelOptInfo *join)
{
	double		old_rows = join->rows;
	ListCell   *cell;

	if (!correct_join(block, join))
		return;
	foreach(cell, list_concat_copy(join->pathlist, join->partial_pathlist))
	{
		Path	   *path = lfirst(cell);

		path->rows = clamp_row_est(path->rows / old_rows * join->rows);
	}
}

/* Moves the joins with counts to the front. A join without a count is estimated from the first pair that forms it. */
static List *
counted_first(const QueryBlock *block, List *joins)
{
	List	   *counted = NIL;
	List	   *others = NIL;
	ListCell   *cell;

	foreach(cell, joins)
	{
		RelOptInfo *join = lfirst(cell);

		if (find_count(&block->reply, set_of(block, join->relids)))
			counted = lappend(counted, join);
		else
			others = lappend(others, join);
	}
	return list_concat(counted, others);
}

/* The planner's standard_join_search, with join_pair in place of make_join_rel. */
RelOptInfo *
search_with_counts(QueryBlock *block, int last_level, List *inputs)
{
	PlannerInfo *root = block->root;
	List	  **levels = palloc0((last_level + 1) * sizeof(List *));
	ListCell   *cell;

	root->join_rel_level = levels;
	levels[1] = inputs;
	for (int level = 2; level <= last_level; level++)
	{
		if (all_have_join_clauses(levels[level - 1]))
			join_related_pairs(block, level);
		if (levels[level] == NIL)
			join_search_one_level(root, level);
		foreach(cell, levels[level])
		{
			RelOptInfo *join = lfirst(cell);

			correct_unhooked_join(block, join);
			generate_partitionwise_join_paths(root, join);
			/* The topmost join is gathered later, once its target list is known. */
			bool		is_topmost = bms_is_subset(root->all_baserels, join->relids);

			if (!is_topmost)
				generate_useful_gather_paths(root, join, false);
			set_cheapest(join);
			if (!is_topmost && grouped_twin_of(join))
			{
				generate_grouped_paths(root, grouped_twin_of(join), join);
				set_cheapest(grouped_twin_of(join));
			}
		}
		levels[level] = counted_first(block, levels[level]);
	}
	root->join_rel_level = NULL;
	if (levels[last_level] == NIL)
		elog(ERROR, "failed to build any %d-way joins", last_level);
	return linitial(levels[last_level]);
}
