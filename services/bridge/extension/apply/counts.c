/* Changes a block's counts for evidence that did not come from the daemon. */
#include "apply/apply.h"

#include "port/pg_bitutils.h"

/* Keeps the counts sorted by their tables, as find_count needs. */
static void
insert_count(Reply *reply, TableSet set, double rows)
{
	Count	   *counts = palloc((reply->length + 1) * sizeof(Count));
	size_t		length = 0;
	size_t		old = 0;

	while (old < reply->length && reply->counts[old].tables < set)
		counts[length++] = reply->counts[old++];
	counts[length++] = (Count) {.tables = set, .rows = rows};
	while (old < reply->length)
		counts[length++] = reply->counts[old++];
	reply->counts = counts;
	reply->length = length;
}

/* Multiplies the count of `set`, and that of each larger join that contains it. */
void
scale_counts(Block *block, TableSet set, double factor)
{
	for (size_t i = 0; i < block->reply.length; i++)
		if (is_subset(set, block->reply.counts[i].tables))
			block->reply.counts[i].rows *= factor;
}

/* Leaves `set`, and each larger join that contains it, to the planner's formulas. */
void
drop_counts(Block *block, TableSet set)
{
	Reply	   *reply = &block->reply;
	size_t		kept = 0;

	for (size_t i = 0; i < reply->length; i++)
		if (!is_subset(set, reply->counts[i].tables))
			reply->counts[kept++] = reply->counts[i];
	reply->length = kept;
}

/*
 * Replaces the count of `set`, and scales the count of each larger join that contains it by the same factor.
 * Call it for smaller sets first, and before the block's counts are applied.
 */
void
set_count(Block *block, TableSet set, double rows)
{
	Reply	   *reply = &block->reply;
	Count	   *count = reply->length > 0 ? find_count(reply, set) : NULL;
	bool		is_one_table = (set & (set - 1)) == 0;
	double		before = count ? count->rows : is_one_table ? block->tables[pg_rightmost_one_pos32(set)].rel->rows : rows;

	scale_counts(block, set, Max(rows, 1) / Max(before, 1));
	if (count)
		count->rows = rows;
	else
		insert_count(reply, set, rows);
	/* A count is held to the capacity of its tables, which only a request has measured so far. */
	for (TableSet rest = set; rest; rest &= rest - 1)
	{
		Table	   *table = &block->tables[pg_rightmost_one_pos32(rest)];

		if (table->capacity == 0 && table->tuples == 0)
			measure_table(block->root, table->rel, table);
	}
}
