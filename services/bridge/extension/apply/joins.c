/* Gives joins their counts. */
#include "apply/apply.h"
#include "planning.h"

#include "optimizer/paths.h"

/* A join of partitions gets the share of the whole join that its partitions have of their tables, on average. */
static double
partition_share(Block *block, const RelOptInfo *join)
{
	double		sum = 0;
	int			partitions = 0;

	for (int relid = -1; (relid = bms_next_member(join->relids, relid)) >= 0;)
	{
		const RelOptInfo *partition = block->root->simple_rel_array[relid];
		const Table *table = partition ? table_of(block, partition) : NULL;

		if (table)
		{
			sum += partition->rows / Max(table->rel->rows, 1);
			partitions++;
		}
	}
	return sum / Max(partitions, 1);
}

/* Gives a join, or a join of partitions, its count. */
bool
correct_join(Block *block, RelOptInfo *join)
{
	bool		of_partitions = join->reloptkind == RELOPT_OTHER_JOINREL;
	TableSet	set = set_of(block, of_partitions ? join->top_parent_relids : join->relids);
	double		rows = rows_of(block, set);

	/* A wrapper offers a foreign join's path only once. */
	if (rows < 0 || join->fdwroutine || IS_DUMMY_REL(join))
		return false;
	note_applied(block, set);
	rows = clamp_row_est(of_partitions ? rows * partition_share(block, join) : rows);
	if (rows == join->rows)
		return false;
	join->rows = rows;
	return true;
}
