/* Hashes a plan's tree, and notes what kinds of node it has. */
#include "planning/plan_shape.h"

#include "access/htup_details.h"
#include "jit/jit.h"
#include "nodes/extensible.h"
#include "parser/parsetree.h"
#include "utils/rel.h"

List *
inputs_of(const Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_Append:
			return ((const Append *) plan)->appendplans;
		case T_MergeAppend:
			return ((const MergeAppend *) plan)->mergeplans;
		case T_BitmapAnd:
			return ((const BitmapAnd *) plan)->bitmapplans;
		case T_BitmapOr:
			return ((const BitmapOr *) plan)->bitmapplans;
		case T_CustomScan:
			return plan->lefttree ? list_make1(plan->lefttree) : ((const CustomScan *) plan)->custom_plans;
		case T_SubqueryScan:
			return list_make1(((const SubqueryScan *) plan)->subplan);
#if HAS_MODIFY_TABLE_PLANS
		case T_ModifyTable:
			return ((const ModifyTable *) plan)->plans;
#endif
		default:
			return plan->lefttree == NULL ? NIL :
				plan->righttree == NULL ? list_make1(plan->lefttree) : list_make2(plan->lefttree, plan->righttree);
	}
}

bool
is_table_scan(const Plan *plan)
{
	return IsA(plan, SeqScan) || IsA(plan, IndexScan) || IsA(plan, IndexOnlyScan) || IsA(plan, BitmapHeapScan);
}

Oid
index_of(const Plan *plan)
{
	return IsA(plan, IndexScan) ? ((const IndexScan *) plan)->indexid :
		IsA(plan, IndexOnlyScan) ? ((const IndexOnlyScan *) plan)->indexid :
		IsA(plan, BitmapIndexScan) ? ((const BitmapIndexScan *) plan)->indexid : InvalidOid;
}

/* By its columns' names, which hold for every partition, for a rebuilt table and for each tenant's copy. */
static uint32
hash_index(Oid id)
{
	Relation	index = RelationIdGetRelation(id);

	if (index == NULL)
		return 0;

	uint32		hash = mix(index->rd_rel->relam, heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, NULL));

	for (int i = 0; i < RelationGetNumberOfAttributes(index); i++)
		hash = mix(hash, string_hash(NameStr(TupleDescAttr(index->rd_att, i)->attname), NAMEDATALEN));
	RelationClose(index);
	return hash;
}

const char *
rewrite_name_of(const Plan *plan)
{
	const char *name = IsA(plan, CustomScan) ? ((const CustomScan *) plan)->methods->CustomName : "";

	return strncmp(name, "rowcast ", strlen("rowcast ")) == 0 ? name + strlen("rowcast ") : NULL;
}

/* A scan counts by the name that the statement gives its table, which the table's partitions share. */
static uint32
hash_scan(const PlannedStmt *statement, const Plan *plan)
{
	const RangeTblEntry *rte = rt_fetch(((const Scan *) plan)->scanrelid, statement->rtable);
	uint32		hash = hash_bytes((const unsigned char *) rte->eref->aliasname, strlen(rte->eref->aliasname));
	Oid			index = index_of(plan);

	if (IsA(plan, IndexScan))
		hash = mix(hash, list_length(((const IndexScan *) plan)->indexqual));
	if (IsA(plan, IndexOnlyScan))
		hash = mix(hash, list_length(((const IndexOnlyScan *) plan)->indexqual));
	if (IsA(plan, BitmapIndexScan))
		hash = mix(hash, list_length(((const BitmapIndexScan *) plan)->indexqual));
	return OidIsValid(index) ? mix(hash, hash_index(index)) : hash;
}

/* Returns what tells this node from others of its type, and adds its features to `shape`. */
static uint32
inspect_node(const PlannedStmt *statement, const Plan *plan, PlanShape *shape)
{
	switch (nodeTag(plan))
	{
		case T_SeqScan:
			shape->features |= FEATURE_SEQSCAN;
			return hash_scan(statement, plan);
		case T_IndexScan:
		case T_IndexOnlyScan:
			shape->features |= FEATURE_INDEXSCAN;
			return hash_scan(statement, plan);
		case T_BitmapIndexScan:
			return hash_scan(statement, plan);
		case T_NestLoop:
			shape->features |= FEATURE_NESTLOOP;
			return ((const Join *) plan)->jointype;
		case T_HashJoin:
		case T_MergeJoin:
			shape->features |= FEATURE_HASHJOIN;
			return ((const Join *) plan)->jointype;
		case T_CteScan:
			return ((const Scan *) plan)->scanrelid;
		case T_Agg:
			return mix(((const Agg *) plan)->aggstrategy, ((const Agg *) plan)->aggsplit);
		case T_Gather:
			return ((const Gather *) plan)->num_workers;
		case T_GatherMerge:
			return ((const GatherMerge *) plan)->num_workers;
		case T_ForeignScan:
		case T_CustomScan:
			shape->is_foreign |= rewrite_name_of(plan) == NULL;
			return 0;
		default:
			return 0;
	}
}

static uint32
hash_tree(const PlannedStmt *statement, const Plan *plan, PlanShape *shape)
{
	if (plan == NULL)
		return 0;
	check_stack_depth();

	uint32		hash = mix(mix(nodeTag(plan), plan->parallel_aware), inspect_node(statement, plan, shape));
	uint32		previous = 0;
	ListCell   *cell;

	foreach(cell, inputs_of(plan))
	{
		uint32		input = hash_tree(statement, lfirst(cell), shape);

		/* How many partitions are read alike is a matter of size, not of shape. */
		if (input != previous || plan->lefttree)
			hash = mix(hash, input);
		previous = input;
	}
	return hash;
}

PlanShape
shape_of(const PlannedStmt *statement)
{
	PlanShape	shape = {.features = statement->jitFlags & PGJIT_PERFORM ? FEATURE_JIT : 0};
	uint32		hash = mix(statement->jitFlags, hash_tree(statement, statement->planTree, &shape));
	ListCell   *cell;

	foreach(cell, statement->subplans)
		hash = mix(hash, hash_tree(statement, lfirst(cell), &shape));
	shape.hash = hash;
	return shape;
}
