/* Writes a plan for people to compare: its nodes, tables and indexes, but no condition, since those hold constants. */
#include "planning/plan_shape.h"

#include "jit/jit.h"
#include "parser/parsetree.h"

#define MAX_OUTLINE_BYTES 3000
#define MAX_INPUTS_SHOWN 4

static const struct
{
	NodeTag		tag;
	const char *name;
}			node_names[] = {
	{T_SeqScan, "Seq Scan"}, {T_IndexScan, "Index Scan"}, {T_IndexOnlyScan, "Index Only Scan"},
	{T_BitmapHeapScan, "Bitmap Heap Scan"}, {T_BitmapIndexScan, "Bitmap Index Scan"}, {T_BitmapAnd, "BitmapAnd"},
	{T_BitmapOr, "BitmapOr"}, {T_NestLoop, "Nested Loop"}, {T_HashJoin, "Hash Join"}, {T_MergeJoin, "Merge Join"},
	{T_Hash, "Hash"}, {T_Sort, "Sort"}, {T_IncrementalSort, "Incremental Sort"}, {T_Agg, "Aggregate"},
	{T_Group, "Group"}, {T_WindowAgg, "WindowAgg"}, {T_Unique, "Unique"}, {T_SetOp, "SetOp"}, {T_Limit, "Limit"},
	{T_Material, "Materialize"}, {T_Gather, "Gather"}, {T_GatherMerge, "Gather Merge"}, {T_Append, "Append"},
	{T_MergeAppend, "Merge Append"}, {T_Result, "Result"}, {T_ProjectSet, "ProjectSet"}, {T_LockRows, "LockRows"},
	{T_ModifyTable, "Modify Table"}, {T_SubqueryScan, "Subquery Scan"}, {T_CteScan, "CTE Scan"},
	{T_FunctionScan, "Function Scan"}, {T_ValuesScan, "Values Scan"}, {T_RecursiveUnion, "Recursive Union"},
	{T_WorkTableScan, "WorkTable Scan"}, {T_ForeignScan, "Foreign Scan"}, {T_CustomScan, "Custom Scan"},
#if HAS_MEMOIZE
	{T_Memoize, "Memoize"},
#endif
};

/* The nodes that are not listed are all rare kinds of scan. */
static const char *
name_of(const Plan *plan)
{
	if (rewrite_name_of(plan))
		return rewrite_name_of(plan);
	if (IsA(plan, Agg) && ((const Agg *) plan)->aggstrategy == AGG_HASHED)
		return "HashAggregate";
	for (size_t i = 0; i < lengthof(node_names); i++)
		if (node_names[i].tag == nodeTag(plan))
			return node_names[i].name;
	return "Scan";
}

static void
write_node(StringInfo out, const PlannedStmt *statement, const Plan *plan, int depth)
{
	const char *index = OidIsValid(index_of(plan)) ? get_rel_name(index_of(plan)) : NULL;
	ListCell   *cell;

	if (out->len > MAX_OUTLINE_BYTES)
		return;
	appendStringInfo(out, "%*s%s%s", 2 * depth, "", plan->parallel_aware ? "Parallel " : "", name_of(plan));
	if (index)
		appendStringInfo(out, " using %s", index);
	if (is_table_scan(plan))
	{
		const RangeTblEntry *rte = rt_fetch(((const Scan *) plan)->scanrelid, statement->rtable);
		const char *table = get_rel_name(rte->relid);

		appendStringInfo(out, " on %s", table ? table : rte->eref->aliasname);
		if (table && strcmp(table, rte->eref->aliasname) != 0)
			appendStringInfo(out, " %s", rte->eref->aliasname);
	}
	appendStringInfoChar(out, '\n');

	List	   *inputs = inputs_of(plan);

	foreach(cell, inputs)
		if (foreach_current_index(cell) < MAX_INPUTS_SHOWN)
			write_node(out, statement, lfirst(cell), depth + 1);
	if (list_length(inputs) > MAX_INPUTS_SHOWN)
		appendStringInfo(out, "%*s(%d more)\n", 2 * depth + 2, "", list_length(inputs) - MAX_INPUTS_SHOWN);
}

char *
outline_of(const PlannedStmt *statement)
{
	StringInfoData out;
	ListCell   *cell;

	initStringInfo(&out);
	write_node(&out, statement, statement->planTree, 0);
	foreach(cell, statement->subplans)
		if (lfirst(cell) && out.len <= MAX_OUTLINE_BYTES)
		{
			appendStringInfo(&out, "SubPlan %d\n", foreach_current_index(cell) + 1);
			write_node(&out, statement, lfirst(cell), 1);
		}
	if (out.len > MAX_OUTLINE_BYTES)
		appendStringInfoString(&out, "...\n");
	if (statement->jitFlags & PGJIT_PERFORM)
		appendStringInfoString(&out, "JIT\n");
	out.data[out.len - 1] = '\0';
	return out.data;
}
