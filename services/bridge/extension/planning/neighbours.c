/* Recognises the tables and the query blocks that another extension makes unsafe to estimate. */
#include "planning/block.h"

#include "access/transam.h"

/*
 * TimescaleDB hides a hypertable's children from the planner, marks its range table entry with a name, and adds the
 * chunks that the statement needs from its own hook. Neither the table's size nor PostgreSQL's estimate for it can be
 * known when a block is described.
 */
bool
is_expanded_elsewhere(const RangeTblEntry *rte)
{
	return rte->rtekind == RTE_RELATION && rte->ctename != NULL;
}

/* Whether ORDER BY applies one of this index's ordering operators, such as a distance. */
static bool
can_order_by_operator(const PlannerInfo *root, const IndexOptInfo *index)
{
	ListCell   *key;
	ListCell   *cell;

	foreach(key, root->query_pathkeys)
		foreach(cell, lfirst_node(PathKey, key)->pk_eclass->ec_members)
		{
			const OpExpr *order = (const OpExpr *) lfirst_node(EquivalenceMember, cell)->em_expr;

			for (int i = 0; is_opclause(order) && i < index->nkeycolumns; i++)
				if (OidIsValid(get_op_opfamily_sortfamily(order->opno, index->opfamily[i])))
					return true;
		}
	return false;
}

/*
 * An index such as pgvector's HNSW finds only some of the nearest rows, so the choice between it and a sort decides
 * which rows the statement returns. Any count in the block could tip that choice. The built-in indexes are exact.
 */
bool
may_scan_approximately(const PlannerInfo *root)
{
	ListCell   *cell;

	for (int relid = 1; root->query_pathkeys != NIL && relid < root->simple_rel_array_size; relid++)
		foreach(cell, root->simple_rel_array[relid] ? root->simple_rel_array[relid]->indexlist : NIL)
		{
			const IndexOptInfo *index = lfirst(cell);

			if (index->amcanorderbyop && index->relam >= FirstNormalObjectId && can_order_by_operator(root, index))
				return true;
		}
	return false;
}
