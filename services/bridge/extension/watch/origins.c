/* Follows a planning, to name each table of the finished plan in a way that holds for other plans of the statement. */
#include "describe/block.h"
#include "watch/source.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "optimizer/paths.h"

typedef struct Seen
{
	const Alias *names;			/* the plan's range table shares this with the planner's */
	Origin		origin;
} Seen;

typedef struct Surveying
{
	Survey	   *survey;
	MemoryContext context;
	List	   *roots;
	List	   *seen;
} Surveying;

static Surveying *surveying;
static set_rel_pathlist_hook_type next_rel_hook;

int
block_number(const PlannerInfo *root)
{
	ListCell   *cell;

	foreach(cell, surveying ? surveying->roots : NIL)
		if (lfirst(cell) == root)
			return foreach_current_index(cell) + 1;
	return 0;
}

/* A partition stands for its table, but an arm of a flattened UNION ALL for itself. */
static Index
table_relid(const PlannerInfo *root, Index relid)
{
	for (AppendRelInfo *link; (link = link_to_parent(root, relid)) != NULL; relid = link->parent_relid)
		if (root->simple_rte_array[link->parent_relid]->rtekind != RTE_RELATION)
			break;
	return relid;
}

static void
note_relation(PlannerInfo *root, const RelOptInfo *rel, const RangeTblEntry *rte)
{
	MemoryContext caller = MemoryContextSwitchTo(surveying->context);
	Survey	   *survey = surveying->survey;
	Seen	   *seen = palloc(sizeof(Seen));
	ListCell   *cell;

	if (block_number(root) == 0)
	{
		surveying->roots = lappend(surveying->roots, root);
		survey->is_approximate |= may_scan_approximately(root);
	}
	*seen = (Seen) {rte->eref, {block_number(root), table_relid(root, rel->relid)}};
	surveying->seen = lappend(surveying->seen, seen);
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

static void
on_relation(PlannerInfo *root, RelOptInfo *rel, Index relid, RangeTblEntry *rte)
{
	if (surveying)
		note_relation(root, rel, rte);
	if (next_rel_hook)
		next_rel_hook(root, rel, relid, rte);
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
			const Seen *candidate = list_nth(seen, (next + tried) % count);

			if (candidate->names == lfirst_node(RangeTblEntry, cell)->eref)
			{
				origins[foreach_current_index(cell) + 1] = candidate->origin;
				next += tried + 1;
				break;
			}
		}
	return origins;
}

/* With a NULL `survey`, it only keeps a nested planning out of the survey of the one around it. */
PlannedStmt *
plan_and_survey(planner_hook_type planner, Query *query, const char *text, int options, ParamListInfo params,
				Survey *survey)
{
	if (survey == NULL && surveying == NULL)
		return planner(query, text, options, params);

	Surveying  *outer = surveying;
	Surveying	state = {.survey = survey, .context = CurrentMemoryContext};
	PlannedStmt *plan;

	surveying = survey ? &state : NULL;
	PG_TRY();
	{
		plan = planner(query, text, options, params);
	}
	PG_FINALLY();
	{
		surveying = outer;
	}
	PG_END_TRY();
	if (survey)
		survey->origins = origins_of(plan, state.seen);
	return plan;
}

void
install_survey_hook(void)
{
	next_rel_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = on_relation;
}
