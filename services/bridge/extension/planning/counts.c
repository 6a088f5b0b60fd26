/* Changes a block's counts for evidence that did not come from the daemon. */
#include "planning/block.h"

#include "port/pg_bitutils.h"

#define LARGE_CHANGE 1.5

/* Keeps the counts sorted by their tables, as find_count needs. */
static void
insert_count(Reply *reply, TableSet set)
{
	Count	   *counts = palloc((reply->length + 1) * sizeof(Count));
	size_t		length = 0;
	size_t		old = 0;

	while (old < reply->length && reply->counts[old].tables < set)
		counts[length++] = reply->counts[old++];
	counts[length++] = (Count) {.tables = set};
	while (old < reply->length)
		counts[length++] = reply->counts[old++];
	reply->counts = counts;
	reply->length = length;
}

/* Whether the rows of `join` are proportional to those of `set`. They are not to the right side of a special join. */
static bool
grows_with(const QueryBlock *block, TableSet join, TableSet set)
{
	ListCell   *cell;

	foreach(cell, block->root->join_info_list)
	{
		const SpecialJoinInfo *special = lfirst(cell);
		TableSet	left = set_of(block, special->min_lefthand);
		TableSet	right = set_of(block, special->min_righthand);

		if (left != 0 && right != 0 && is_subset(left | right, join) &&
			(is_subset(set, right) || (special->jointype == JOIN_FULL && is_subset(set, left))))
			return false;
	}
	return true;
}

/*
 * Multiplies the count of `set`, and that of each larger join that contains it. A join's count that cannot follow a
 * large change is dropped, and the planner estimates it from its inputs. So is one that was rounded up to a single row.
 */
void
scale_counts(QueryBlock *block, TableSet set, double factor, CountSource source)
{
	Reply	   *reply = &block->reply;
	bool		is_large = factor > LARGE_CHANGE || factor < 1 / LARGE_CHANGE;
	size_t		kept = 0;

	for (size_t i = 0; i < reply->length; i++)
	{
		Count		count = reply->counts[i];
		bool		is_above = count.tables != set && is_subset(set, count.tables);

		if (count.tables == set || (is_above && grows_with(block, count.tables, set) && (count.rows != 1 || factor < 1)))
		{
			count.rows *= factor;
			count.sources |= factor != 1 ? source : 0;
		}
		else if (is_above && is_large)
			continue;
		reply->counts[kept++] = count;
	}
	reply->length = kept;
}

double
present_rows(const QueryBlock *block, const RelOptInfo *rel)
{
	double		rows = rows_of(block, set_of(block, rel->relids));

	return rows >= 0 ? rows : rel->rows;
}

/* A scan of such a relation costs the same whatever passes, so only rows change. */
void
resize_derived_paths(RelOptInfo *rel, double rows)
{
	ListCell   *cell;

	foreach(cell, rel->pathlist)
		((Path *) lfirst(cell))->rows = rows;
	foreach(cell, rel->partial_pathlist)
		((Path *) lfirst(cell))->rows = clamp_row_est(((Path *) lfirst(cell))->rows * rows / rel->rows);
}

/* Leaves `set`, and each larger join that contains it, to the planner's formulas. */
void
drop_counts(QueryBlock *block, TableSet set)
{
	Reply	   *reply = &block->reply;
	size_t		kept = 0;

	for (size_t i = 0; i < reply->length; i++)
		if (!is_subset(set, reply->counts[i].tables))
			reply->counts[kept++] = reply->counts[i];
	reply->length = kept;
}

/*
 * Replaces the count of `set`, and scales the count of each larger join that contains it, as scale_counts does.
 * Call it for smaller sets first, and before the block's counts are applied.
 */
void
set_count(QueryBlock *block, TableSet set, double rows, CountSource source)
{
	Reply	   *reply = &block->reply;
	Count	   *count = find_count(reply, set);
	bool		is_one_table = (set & (set - 1)) == 0;
	double		before = count ? count->rows : is_one_table ? block->tables[pg_rightmost_one_pos32(set)].rel->rows : rows;

	scale_counts(block, set, Max(rows, 1) / Max(before, 1), source);
	if (count == NULL)
		insert_count(reply, set);
	*find_count(reply, set) = (Count) {.tables = set, .sources = source, .rows = rows};
	/* A count is held to the capacity of its tables, which only a request has measured so far. */
	for (TableSet rest = set; rest; rest &= rest - 1)
	{
		Table	   *table = &block->tables[pg_rightmost_one_pos32(rest)];

		if (table->capacity == 0 && table->tuples == 0)
			measure_table(block->root, table->rel, table);
	}
}

void
ensure_count(QueryBlock *block, const RelOptInfo *rel)
{
	TableSet	set = set_of(block, rel->relids);

	if (set != 0 && find_count(&block->reply, set) == NULL)
		set_count(block, set, rel->rows, SOURCE_PROBE);
}
