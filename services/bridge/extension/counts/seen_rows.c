/* Gives a block the rows that an earlier execution saw. */
#include "counts/blocks.h"

#include "port/pg_bitutils.h"

/* The count of the set, or for a table without one PostgreSQL's estimate. A join without a count has none yet: -1. */
static double
present_estimate(const QueryBlock *block, TableSet set)
{
	double		rows = rows_of(block, set);

	return rows < 0 && pg_popcount32(set) == 1 ? block->tables[pg_rightmost_one_pos32(set)].rel->rows : rows;
}

bool
apply_seen_rows(QueryBlock *block)
{
	const PlanOrder *order = block->planning->order;
	int			number = block_number(block->planning, block->root);
	bool		has_counts = false;

	/* Smaller sets go first, since each also scales the joins above it. */
	for (int size = 1; size <= block->table_count; size++)
		for (int i = 0; i < order->seen_count; i++)
		{
			const SeenRows *seen = &order->seen[i];
			TableSet	set = seen->block == number ? tables_of_mask(block, seen->relids) : 0;

			if (pg_popcount32(set) != size)
				continue;

			double		estimate = present_estimate(block, set);

			/* A floor on a join without a count is compared with PostgreSQL's estimate later, in apply/joins.c. */
			bool		is_open = estimate < 0 || (find_count(&block->reply, set) && find_count(&block->reply, set)->is_floor);

			if (seen->is_floor && seen->rows <= estimate)
				continue;
			set_count(block, set, seen->rows, SOURCE_EXECUTION);
			find_count(&block->reply, set)->is_floor = seen->is_floor && is_open;
			has_counts = true;
		}
	return has_counts;
}
