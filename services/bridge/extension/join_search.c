/*
 * The exhaustive join search, for blocks that have counts. The join hook alone is enough to apply them, and under
 * GEQO or another module's search it does. But it comes only after a join's first paths were costed, so those are
 * costed twice. Here an inner join gets its count before it has any path.
 */
#include "rowcast.h"

#include "optimizer/geqo.h"
#include "optimizer/joininfo.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

static join_search_hook_type next_search;

static void
join_pair(Block *block, RelOptInfo *a, RelOptInfo *b)
{
	Relids		relids = bms_union(a->relids, b->relids);

	if (find_join_rel(block->root, relids) == NULL)
	{
		SpecialJoinInfo inner = inner_join_info(a->relids, b->relids);

		correct_join(block, build_inner_join(block->root, relids, a, b, &inner));
	}
	bms_free(relids);
	make_join_rel(block->root, a, b);
}

static bool
has_join_clauses(const RelOptInfo *rel)
{
	return rel->joininfo != NIL || rel->has_eclass_joins;
}

/* The pairs that PostgreSQL tries where any order is legal: those with a clause, and cross joins that it must make. */
static void
join_freely(Block *block, int level)
{
	List	  **levels = block->root->join_rel_level;
	ListCell   *cell;

	block->root->join_cur_level = level;
	for (int small = 1; small <= level / 2; small++)
		foreach(cell, levels[level - small])
		{
			RelOptInfo *a = lfirst(cell);

			for (int i = 2 * small == level ? foreach_current_index(cell) + 1 : 0; i < list_length(levels[small]); i++)
			{
				RelOptInfo *b = list_nth(levels[small], i);

				if (bms_overlap(a->relids, b->relids))
					continue;
				if ((small == 1 && !has_join_clauses(a)) || (level == 2 && !has_join_clauses(b)) ||
					have_relevant_joinclause(block->root, a, b))
					join_pair(block, a, b);
			}
		}
}

/* Before 17 the join hook is not called for a join with a one-time filter. The joins above it still need its rows. */
static void
correct_unhooked_join(Block *block, RelOptInfo *join)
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

/* A join without a count is estimated from the first pair that forms it, so inputs with counts should come first. */
static List *
counted_first(const Block *block, List *joins)
{
	List	   *counted = NIL;
	List	   *others = NIL;
	ListCell   *cell;

	foreach(cell, joins)
	{
		List	  **list = find_count(&block->reply, set_of(block, lfirst_node(RelOptInfo, cell)->relids)) ? &counted : &others;

		*list = lappend(*list, lfirst(cell));
	}
	return list_concat(counted, others);
}

static RelOptInfo *
search_with_counts(Block *block, int last_level, List *inputs)
{
	PlannerInfo *root = block->root;
	bool		any_order = root->join_info_list == NIL && root->placeholder_list == NIL && !root->hasLateralRTEs;
	List	  **levels = palloc0((last_level + 1) * sizeof(List *));
	ListCell   *cell;

	root->join_rel_level = levels;
	levels[1] = inputs;
	for (int level = 2; level <= last_level; level++)
	{
		if (any_order)
			join_freely(block, level);
		if (levels[level] == NIL)
			join_search_one_level(root, level);
		foreach(cell, levels[level])
		{
			RelOptInfo *join = lfirst(cell);

			correct_unhooked_join(block, join);
			generate_partitionwise_join_paths(root, join);
			/* The topmost join is gathered later, once its target list is known. */
			if (!bms_is_subset(root->all_baserels, join->relids))
				generate_useful_gather_paths(root, join, false);
			set_cheapest(join);
		}
		levels[level] = counted_first(block, levels[level]);
	}
	root->join_rel_level = NULL;
	if (levels[last_level] == NIL)
		elog(ERROR, "failed to build any %d-way joins", last_level);
	return linitial(levels[last_level]);
}

static RelOptInfo *
on_join_search(PlannerInfo *root, int levels, List *inputs)
{
	Block	   *block = corrected_block(root);

	if (next_search)
		return next_search(root, levels, inputs);
	if (enable_geqo && levels >= geqo_threshold)
		return geqo(root, levels, inputs);
	return block ? search_with_counts(block, levels, inputs) : standard_join_search(root, levels, inputs);
}

void
install_join_search(void)
{
	next_search = join_search_hook;
	join_search_hook = on_join_search;
}
