/* A table's present size. The planner has it only for plain tables, and for the partitions that it kept. */
#include "planning/block.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "partitioning/partdesc.h"
#include "utils/syscache.h"

/*
 * Adds a pruned partition, or the leaves under it, with the rows that its last ANALYZE found. It is not locked, and
 * may be gone.
 */
static void
measure_pruned(Oid relation, Table *table, Leaves *leaves)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relation));
	ListCell   *cell;

	if (!HeapTupleIsValid(row))
		return;

	Form_pg_class class = (Form_pg_class) GETSTRUCT(row);
	bool		partitioned = class->relkind == RELKIND_PARTITIONED_TABLE;
	double		tuples = Max(class->reltuples, 0);

	ReleaseSysCache(row);
	if (!partitioned)
	{
		table->tuples += tuples;
		leaves->pruned = lappend_oid(leaves->pruned, relation);
		return;
	}

	List	   *partitions = find_inheritance_children(relation, NoLock);

	foreach(cell, partitions)
		measure_pruned(lfirst_oid(cell), table, leaves);
}

/* Adds every partition of a partitioned table, whether or not the planner kept it. */
static void
measure_partitions(PlannerInfo *root, const RelOptInfo *rel, Oid oid, Table *table, Leaves *leaves)
{
	Relation	relation = table_open(oid, NoLock);
	PartitionDesc partitions = PartitionDirectoryLookup(root->glob->partition_directory, relation);

	for (int i = 0; i < partitions->nparts; i++)
	{
		if (rel->part_rels && i < rel->nparts && rel->part_rels[i])
			measure_leaves(root, rel->part_rels[i], table, leaves);
		else
			measure_pruned(partitions->oids[i], table, leaves);
	}
	table_close(relation, NoLock);
}

void
measure_leaves(PlannerInfo *root, const RelOptInfo *rel, Table *table, Leaves *leaves)
{
	RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	ListCell   *cell;

	if (!rte->inh)
	{
		table->tuples += Max(rel->tuples, 0);
		table->capacity += Max(rel->tuples, (double) rel->pages * MaxHeapTuplesPerPage);
		/* A child that its CHECK constraints exclude is as good as pruned. */
		if (IS_DUMMY_REL((RelOptInfo *) rel))
			leaves->pruned = lappend_oid(leaves->pruned, rte->relid);
		else if (rte->relkind != RELKIND_PARTITIONED_TABLE)
			leaves->scanned = lappend(leaves->scanned, (RelOptInfo *) rel);
	}
	else if (rte->relkind == RELKIND_PARTITIONED_TABLE)
		measure_partitions(root, rel, rte->relid, table, leaves);
	else
		foreach(cell, root->append_rel_list)
		{
			AppendRelInfo *link = lfirst(cell);

			if (link->parent_relid == rel->relid && root->simple_rel_array[link->child_relid])
				measure_leaves(root, root->simple_rel_array[link->child_relid], table, leaves);
		}
}

/* Sets the table's tuples and capacity. */
void
measure_table(PlannerInfo *root, const RelOptInfo *rel, Table *table)
{
	Leaves		leaves = {NIL, NIL};

	measure_leaves(root, rel, table, &leaves);
}
