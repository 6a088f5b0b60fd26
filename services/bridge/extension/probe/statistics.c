/* Made-up statistics, for when the planner asks for a column's. */
#include "probe/question.h"

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"

/* Gives the column a row of pg_statistic that holds nothing but its number of distinct values. */
void
give_distinct_count(VariableStatData *column, double distinct)
{
	Size		header = MAXALIGN(SizeofHeapTupleHeader);
	HeapTuple	row = palloc0(HEAPTUPLESIZE + header + sizeof(FormData_pg_statistic));

	row->t_data = (HeapTupleHeader) ((char *) row + HEAPTUPLESIZE);
	row->t_len = header + sizeof(FormData_pg_statistic);
	row->t_data->t_hoff = header;
	((Form_pg_statistic) GETSTRUCT(row))->stadistinct = clamp_row_est(distinct);
	column->statsTuple = row;
	column->freefunc = heap_freetuple;
	column->acl_ok = true;
}

/*
 * Whether `rel` is the relation of `rte`. It is compared and never read: the cost function of BRIN leaves it unset. And
 * where the planner follows a subquery's output down, it is the outer relation.
 */
static bool
is_relation_of(const PlannerInfo *root, const RangeTblEntry *rte, const RelOptInfo *rel)
{
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
		if (root->simple_rte_array[relid] == rte)
			return rel != NULL && root->simple_rel_array[relid] == rel;
	return false;
}

bool
describe_column(Probing *probing, const RangeTblEntry *rte, AttrNumber number, VariableStatData *column)
{
	if ((probing->groups == NULL && probing->temporary_tables == 0 && rte->rtekind == RTE_RELATION) ||
		!is_relation_of(probing->root, rte, column->rel))
		return false;
	if (describe_grouped_column(probing, number, column))
		return true;
	return rte->rtekind == RTE_RELATION ? describe_temporary_column(probing, number, column) :
		uses_source("derived") && describe_derived_column(probing, number, column);
}

/* While groups are overridden, an indexed expression has no statistics, so that the planner turns to its columns. */
bool
describe_index_column(const Probing *probing, VariableStatData *column)
{
	if (probing->groups == NULL)
		return false;
	column->statsTuple = NULL;
	column->isunique = false;
	return true;
}
