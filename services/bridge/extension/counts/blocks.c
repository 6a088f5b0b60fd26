/* Gathers each query block's counts from their sources, and applies them as the planner goes. */
#include "apply/apply.h"
#include "apply/generic_plans.h"
#include "apply/joins.h"
#include "counts/ask.h"
#include "counts/blocks.h"
#include "describe/request.h"
#include "probe/probes.h"
#include "report/report.h"

#include "optimizer/paths.h"

/* Makes the block, and asks the daemon about it if the planning does. Leaves `block` NULL if no table can get a count. */
static Outcome
describe_and_ask(Planning *planning, PlannerInfo *root, QueryBlock **block)
{
	bool		protected = false;
	Outcome		outcome = OUTCOME_NOTHING_TO_ESTIMATE;

	if (is_point_query(root))
		return OUTCOME_POINT_QUERY;
	if (may_scan_approximately(root))
		add_explain_note("Skipped", "a query block that an approximate index could order");
	else
		*block = make_block(planning, root, &protected);
	if (*block && planning->asks)
	{
		(*block)->must_ask = planning->probing && wants_probes(planning->probing, *block);
		outcome = ask_daemon(*block);
	}
	return protected && outcome == OUTCOME_NOTHING_TO_ESTIMATE ? OUTCOME_PROTECTED : outcome;
}

/* The daemon's counts, then those of probes, then rows seen in execution. NULL if there are none. */
static QueryBlock *
gather_counts(Planning *planning, PlannerInfo *root)
{
	Probing    *probing = planning->probing;
	QueryBlock *block = NULL;
	bool		may_resolve = probing && root->glob->subplans != NIL && !is_point_query(root) && !may_scan_approximately(root) &&
		(probing->is_allowed || has_daemon_allowed_probes());
	List	   *own_filters = may_resolve ? resolve_scalars(probing, root) : NIL;
	Outcome		outcome = describe_and_ask(planning, root, &block);
	bool		has_counts = outcome == OUTCOME_ANSWERED;
	TableSet	probed = 0;

	planning->reads_many_rows |= outcome != OUTCOME_POINT_QUERY;
	planning->report.outcome = Max(planning->report.outcome, outcome);
	if (has_counts && !uses_source("model"))
		block->reply.length = 0;
	if (probing && (outcome == OUTCOME_ANSWERED || outcome == OUTCOME_DECLINED))
		note_reply(probing, &block->reply);
	if (probing && block == NULL && outcome == OUTCOME_NOTHING_TO_ESTIMATE && has_unsent_input(root))
		probing->is_allowed |= has_daemon_allowed_probes();
	if (outcome != OUTCOME_POINT_QUERY && (planning->order->seen_count > 0 || (probing && probing->is_allowed)) &&
		!may_scan_approximately(root))
		block = add_unsent_relations(planning, root, block);
	if (probing && outcome != OUTCOME_POINT_QUERY && outcome <= OUTCOME_DECLINED)
		has_counts |= probe_block(probing, root, block, &probed) != 0;
	if (planning->asks && !planning->is_nested)
		explain_block(block, outcome == OUTCOME_ANSWERED, probed);
	restore_filters(own_filters);
	if (block && planning->order->seen_count > 0)
		has_counts |= apply_seen_rows(block);
	return has_counts ? block : NULL;
}

/* It cannot wait until the plan is finished: by then partitions are renumbered, and a security barrier no longer shows. */
static void
describe_for_survey(Planning *planning, PlannerInfo *root)
{
	bool		is_protected = false;
	QueryBlock *block = is_point_query(root) || may_scan_approximately(root) ? NULL : make_block(planning, root, &is_protected);
	Survey	   *survey = planning->order->survey;
	StringInfoData request;

	if (block == NULL)
		return;
	block->with_state = true;
	initStringInfo(&request);
	if (!write_request(&request, block))
		return;

	Description *description = palloc(sizeof(Description));

	*description = (Description) {block_number(planning, root), block, request.data};
	survey->descriptions = lappend(survey->descriptions, description);
}

static void
open_block(Planning *planning, PlannerInfo *root, RelOptInfo *first)
{
	const PlanOrder *order = planning->order;
	bool		is_new = (order->survey || order->seen_count > 0 || order->skeleton) && block_number(planning, root) == 0;
	MemoryContext caller = MemoryContextSwitchTo(planning->context);
	QueryBlock *block = NULL;

	if (is_new)
		planning->roots = lappend(planning->roots, root);
	if (is_new && order->describes)
		describe_for_survey(planning, root);
	if (planning->probing)
	{
		end_group_override(planning->probing);
		planning->probing->root = NULL;
	}
	if (planning->asks || order->seen_count > 0)
		block = gather_counts(planning, root);
	planning->root = root;
	planning->block = block;
	if (is_new && order->survey)
	{
		order->survey->blocks = lappend(order->survey->blocks, block);
		order->survey->is_approximate |= may_scan_approximately(root);
	}
	MemoryContextSwitchTo(caller);

	if (corrected_block(planning, root))
		correct_tables(block, first);
	else if (block)
		for (int i = 0; i < block->table_count; i++)
			compare_rows(block, block->tables[i].rel, &planning->report);
}

void
correct_relation(Planning *planning, PlannerInfo *root, RelOptInfo *rel)
{
	if (planning->root != root)
		open_block(planning, root, rel);
	if (planning->order->survey)
		survey_relation(planning, root, rel);
	if (corrected_block(planning, root))
		correct_parameterized_paths(planning->block, rel);
	if (probing_of(planning, root))
		probe_ordered_paths(planning->probing, rel);
	if (planning->asks && root->glob->boundParams == NULL)
		planning->has_outsized_values |= has_outsized_value(root, rel);
}

bool
correct_joined_pair(QueryBlock *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
					JoinType type, JoinPathExtraData *extra, bool is_alone)
{
	Report	   *report = &block->planning->report;

	if (report->mode == MODE_SHADOW)
		compare_rows(block, join, report);
	else if (!correct_hooked_join(block, join, outer, inner, extra, is_alone))
		correct_parameterized_paths(block, join);
	else
	{
		/* This pair of inputs was costed with the old size. Costing it again comes back here, with the rows right. */
		join->pathlist = join->partial_pathlist = join->ppilist = NIL;
		add_paths_to_joinrel(block->root, join, outer, inner, type, extra->sjinfo, extra->restrictlist);
		return true;
	}
	return false;
}

/* The grouping, if any, is planned next once `rel` holds all of the block's tables. */
void
note_planned(Planning *planning, PlannerInfo *root, RelOptInfo *rel)
{
	if (probing_of(planning, root) && !IS_OTHER_REL(rel) && bms_is_subset(root->all_baserels, rel->relids))
	{
		correct_ordered_joins(planning->probing, rel);
		begin_group_override(planning->probing, rel);
	}
}
