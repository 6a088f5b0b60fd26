/* Follows a planning, to name each table of the finished plan in a way that holds for other plans of the statement. */
#include "planning/planning.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "optimizer/paths.h"
#include "port/pg_bitutils.h"

typedef struct PlannedRelation
{
	const Alias *names;			/* the plan's range table shares this with the planner's */
	Origin		origin;
	const PlannerInfo *root;
} PlannedRelation;

Index
table_relid(const PlannerInfo *root, Index relid)
{
	for (AppendRelInfo *link; (link = link_to_parent(root, relid)) != NULL; relid = link->parent_relid)
		if (root->simple_rte_array[link->parent_relid]->rtekind != RTE_RELATION)
			break;
	return relid;
}

/* A subquery's blocks were planned before it got its paths. Those of its own subqueries are already taken. */
static void
adopt_blocks(const List *relations, const PlannerInfo *subroot, Origin subquery)
{
	ListCell   *cell;

	foreach(cell, relations)
	{
		PlannedRelation *inner = lfirst(cell);

		for (const PlannerInfo *root = inner->root; root && inner->origin.outer_block == 0; root = root->parent_root)
			if (root == subroot)
			{
				inner->origin.outer_block = subquery.block;
				inner->origin.outer_relid = subquery.relid;
			}
	}
}

void
survey_relation(Planning *planning, PlannerInfo *root, const RelOptInfo *rel)
{
	MemoryContext caller = MemoryContextSwitchTo(planning->context);
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	Survey	   *survey = planning->order->survey;
	PlannedRelation *seen = palloc(sizeof(PlannedRelation));
	ListCell   *cell;

	*seen = (PlannedRelation) {rte->eref, {block_number(planning, root), table_relid(root, rel->relid)}, root};
	if (rel->subroot)
		adopt_blocks(planning->relations, rel->subroot, seen->origin);
	planning->relations = lappend(planning->relations, seen);
	MemoryContextSwitchTo(caller);

	if (rte->rtekind != RTE_RELATION || rte->relid < FirstNormalObjectId)
		return;
	survey->may_use_workers |= root->glob->parallelModeOK;
	survey->has_choices = survey->has_choices || !is_point_query(root);
	/* Constants decide which partitions are planned, and a temporary table is made anew with the same indexes. */
	if (seen->origin.relid == (int) rel->relid && get_rel_persistence(rte->relid) != RELPERSISTENCE_TEMP)
		foreach(cell, rel->indexlist)
			survey->indexes += murmurhash32(lfirst_node(IndexOptInfo, cell)->indexoid);
}

/* The two lists are in nearly the same order, so each search starts where the last one ended. */
static Origin *
origins_of(const PlannedStmt *plan, const List *seen)
{
	Origin	   *origins = palloc0((list_length(plan->rtable) + 1) * sizeof(Origin));
	int			count = list_length(seen);
	int			next = 0;
	ListCell   *cell;

	foreach(cell, plan->rtable)
		for (int tried = 0; tried < count; tried++)
		{
			const PlannedRelation *candidate = list_nth(seen, (next + tried) % count);

			if (candidate->names == lfirst_node(RangeTblEntry, cell)->eref)
			{
				origins[foreach_current_index(cell) + 1] = candidate->origin;
				next += tried + 1;
				break;
			}
		}
	return origins;
}

void
finish_survey(const Planning *planning, const PlannedStmt *plan)
{
	planning->order->survey->origins = origins_of(plan, planning->relations);
	planning->order->survey->outcome = planning->report.outcome;
}

TableSet
tables_of_mask(const QueryBlock *block, uint64 relids)
{
	TableSet	set = 0;

	for (; relids != 0; relids &= relids - 1)
	{
		TableSet	table = set_of_relid(block, pg_rightmost_one_pos64(relids));

		if (table == 0)
			return 0;
		set |= table;
	}
	return set;
}

double
counted_rows(const Survey *survey, int block, uint64 relids)
{
	const QueryBlock *counted = block >= 1 && block <= list_length(survey->blocks) ? list_nth(survey->blocks, block - 1) : NULL;

	return counted ? rows_of(counted, tables_of_mask(counted, relids)) : -1;
}
