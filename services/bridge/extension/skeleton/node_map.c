/* Names the nodes of a finished plan by query block and relids, which hold for every other plan of the statement. */
#include "planning/plan_shape.h"
#include "skeleton/skeleton.h"

typedef struct Mapping
{
	const PlannedStmt *statement;
	const Survey *survey;
	NodeRelations *nodes;
} Mapping;

Origin
subquery_of_block(const PlannedStmt *plan, const Survey *survey, int block)
{
	for (int index = 1; index <= list_length(plan->rtable); index++)
		if (survey->origins[index].block == block)
			return (Origin) {survey->origins[index].outer_block, survey->origins[index].outer_relid};
	return (Origin) {0};
}

static NodeRelations
relation_of(Origin origin)
{
	return (NodeRelations) {origin.block, origin.block > 0 && origin.relid < 64 ? (uint64) 1 << origin.relid : 0};
}

/* A subquery is planned before the block that reads it, so the lower number is the one to follow outwards. */
static NodeRelations
united(const Mapping *mapping, NodeRelations a, NodeRelations b)
{
	while (a.block != b.block && a.block > 0 && b.block > 0)
	{
		NodeRelations *deeper = a.block < b.block ? &a : &b;

		*deeper = relation_of(subquery_of_block(mapping->statement, mapping->survey, deeper->block));
	}
	return (NodeRelations) {a.block == b.block ? a.block : 0, a.relids && b.relids ? a.relids | b.relids : 0};
}

/* Marks the block's nodes from `plan` down: those that use one of `params`, and those that read a part of `split`. */
static void
mark_nodes(const Mapping *mapping, const Plan *plan, int block, const Bitmapset *params, uint64 split)
{
	NodeRelations *node = &mapping->nodes[plan->plan_node_id];
	ListCell   *cell;

	if (node->block != block)
		return;
	node->is_parameterized |= bms_overlap(plan->extParam, params);
	node->is_whole &= (node->relids & split) == 0;
	foreach(cell, inputs_of(plan))
		mark_nodes(mapping, lfirst(cell), block, params, split);
}

/* A relation that several inputs read is split into partitions. The arms of a UNION ALL are relations of their own. */
static NodeRelations
map_append(const Mapping *mapping, const Plan *plan, const Bitmapset *indexes, int first_block)
{
	NodeRelations whole = {0};
	uint64		seen = 0;
	uint64		split = 0;
	ListCell   *cell;

	for (int index = -1; (index = bms_next_member(indexes, index)) >= 0;)
	{
		NodeRelations member = relation_of(mapping->survey->origins[index]);

		if (member.block > 0)
			whole = whole.block == 0 ? member : united(mapping, whole, member);
	}
	whole.block = whole.block ? whole.block : first_block;
	whole.is_whole = whole.relids != 0;
	foreach(cell, inputs_of(plan))
	{
		const NodeRelations *input = &mapping->nodes[((const Plan *) lfirst(cell))->plan_node_id];

		split |= input->block == whole.block ? seen & input->relids : 0;
		seen |= input->block == whole.block ? input->relids : 0;
	}
	foreach(cell, inputs_of(plan))
		mark_nodes(mapping, lfirst(cell), whole.block, NULL, split);
	return whole;
}

static NodeRelations
map_node(const Mapping *mapping, const Plan *plan)
{
	NodeRelations first = {0};
	NodeRelations last = {0};
	ListCell   *cell;

	foreach(cell, inputs_of(plan))
	{
		last = map_node(mapping, lfirst(cell));
		if (foreach_current_index(cell) == 0)
			first = last;
	}

	NodeRelations node = {first.block, first.relids};

	if (IsA(plan, Append))
		node = map_append(mapping, plan, ((const Append *) plan)->apprelids, first.block);
	else if (IsA(plan, MergeAppend))
		node = map_append(mapping, plan, ((const MergeAppend *) plan)->apprelids, first.block);
	else if (is_join_node(plan))
		node = united(mapping, first, last);
	else if (is_scan_node(plan) && mapping->survey->origins[((const Scan *) plan)->scanrelid].block > 0)
		node = relation_of(mapping->survey->origins[((const Scan *) plan)->scanrelid]);
	else if (is_scan_node(plan))
		node.relids = 0;
	node.is_whole |= node.relids != 0 && (is_join_node(plan) || (is_scan_node(plan) && !IsA(plan, BitmapIndexScan)));
	node.is_divided = (plan->parallel_aware || first.is_divided) && !IsA(plan, Gather) && !IsA(plan, GatherMerge);

	if (IsA(plan, NestLoop))
	{
		Bitmapset  *params = NULL;

		foreach(cell, ((const NestLoop *) plan)->nestParams)
			params = bms_add_member(params, lfirst_node(NestLoopParam, cell)->paramno);
		mark_nodes(mapping, plan->righttree, node.block, params, 0);
	}
	return mapping->nodes[plan->plan_node_id] = node;
}

static int
highest_node_id(const List *plans)
{
	int			highest = 0;
	ListCell   *cell;

	check_stack_depth();
	foreach(cell, plans)
	{
		const Plan *plan = lfirst(cell);
		int			below = plan ? highest_node_id(inputs_of(plan)) : 0;

		highest = Max(highest, plan ? Max(plan->plan_node_id, below) : 0);
	}
	return highest;
}

NodeRelations *
map_plan_nodes(const PlannedStmt *plan, const Survey *survey, int *count)
{
	List	   *trees = lcons(plan->planTree, list_copy(plan->subplans));
	ListCell   *cell;

	*count = highest_node_id(trees) + 1;

	Mapping		mapping = {plan, survey, palloc0(*count * sizeof(NodeRelations))};

	foreach(cell, trees)
		if (lfirst(cell))
			map_node(&mapping, lfirst(cell));
	return mapping.nodes;
}
