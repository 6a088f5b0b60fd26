/* A table's present size. The planner has it only for plain tables, and for the partitions that it kept. */
#include "describe/block.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "partitioning/partdesc.h"
#include "utils/syscache.h"

/* As of the last ANALYZE. A pruned partition is not locked, and may be gone. */
static double
recorded_tuples(Oid relation)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relation));
	ListCell   *cell;

	if (!HeapTupleIsValid(row))
		return 0;

	Form_pg_class class = (Form_pg_class) GETSTRUCT(row);
	bool		partitioned = class->relkind == RELKIND_PARTITIONED_TABLE;
	double		tuples = partitioned ? 0 : Max(class->reltuples, 0);

	ReleaseSysCache(row);
	if (partitioned)
	{
		List	   *partitions = find_inheritance_children(relation, NoLock);

		foreach(cell, partitions)
			tuples += recorded_tuples(lfirst_oid(cell));
	}
	return tuples;
}

static void
measure_partitions(PlannerInfo *root, const RelOptInfo *rel, Oid oid, Table *table)
{
	Relation	relation = table_open(oid, NoLock);
	PartitionDesc partitions = PartitionDirectoryLookup(root->glob->partition_directory, relation);

	for (int i = 0; i < partitions->nparts; i++)
	{
		if (rel->part_rels && i < rel->nparts && rel->part_rels[i])
			measure_table(root, rel->part_rels[i], table);
		else
			table->tuples += recorded_tuples(partitions->oids[i]);
	}
	table_close(relation, NoLock);
}

void
measure_table(PlannerInfo *root, const RelOptInfo *rel, Table *table)
{
	RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	ListCell   *cell;

	if (!rte->inh)
	{
		table->tuples += Max(rel->tuples, 0);
		table->capacity += Max(rel->tuples, (double) rel->pages * MaxHeapTuplesPerPage);
	}
	else if (rte->relkind == RELKIND_PARTITIONED_TABLE)
		measure_partitions(root, rel, rte->relid, table);
	else
		foreach(cell, root->append_rel_list)
		{
			AppendRelInfo *link = lfirst(cell);

			if (link->parent_relid == rel->relid && root->simple_rel_array[link->child_relid])
				measure_table(root, root->simple_rel_array[link->child_relid], table);
		}
}
