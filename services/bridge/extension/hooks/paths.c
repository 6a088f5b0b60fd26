/* The hooks inside the planner. They do nothing unless plan_statement has begun a planning. */
#include "apply/apply.h"
#include "counts/blocks.h"
#include "hooks/hooks.h"
#include "probe/probes.h"
#include "skeleton/replay.h"

#include "optimizer/geqo.h"
#include "optimizer/paths.h"

/* About half a millisecond of planning. */
#define PAIRS_PER_POLL 32

static set_rel_pathlist_hook_type next_relation;
static set_join_pathlist_hook_type next_join;
static join_search_hook_type next_join_search;
static create_upper_paths_hook_type next_upper;
static get_relation_stats_hook_type next_column;
static get_index_stats_hook_type next_index_column;

static void
note_advice(const Planning *planning, bool is_advised)
{
	if (is_advised && planning && planning->order->survey)
		planning->order->survey->is_advised = true;
}

/* Called when a relation has its paths. At a block's first call all its relations have sizes, and only `rel` has paths. */
static void
on_relation(PlannerInfo *root, RelOptInfo *rel, Index relid, RangeTblEntry *rte)
{
	Planning   *planning = current_planning();

	note_advice(planning, has_banned_methods(root, rel));
	if (planning)
		correct_relation(planning, root, rel);
	if (next_relation)
		next_relation(root, rel, relid, rte);
	if (planning)
		note_planned(planning, root, rel);
	if (planning && planning->replay)
	{
		replay_scan(planning->replay, root, block_number(planning, root), rel, set_rel_pathlist_hook == on_relation);
		replay_grouping(planning->replay, root, rel);
	}
}

/* Chooses the search: another module's, GEQO, ours or the standard one. */
static RelOptInfo *
search_joins(PlannerInfo *root, QueryBlock *block, int levels, List *inputs)
{
	if (next_join_search)
		return next_join_search(root, levels, inputs);
	if (enable_geqo && levels >= geqo_threshold)
		return geqo(root, levels, inputs);
	return block ? search_with_counts(block, levels, inputs) : standard_join_search(root, levels, inputs);
}

static RelOptInfo *
on_join_search(PlannerInfo *root, int levels, List *inputs)
{
	Planning   *planning = current_planning();
	RelOptInfo *join = planning && planning->replay ? replay_join_search(planning->replay, root, inputs) : NULL;

	if (planning && planning->order->survey)
		planning->order->survey->has_split_search |= levels < bms_num_members(root->all_baserels);
	if (join == NULL)
		join = search_joins(root, corrected_block(planning, root), levels, inputs);
	if (planning)
		note_planned(planning, root, join);
	if (planning && planning->replay)
		replay_grouping(planning->replay, root, join);
	return join;
}

/* Called when a pair of inputs has given a join its paths. */
static void
on_join(PlannerInfo *root, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
		JoinType type, JoinPathExtraData *extra)
{
	Planning   *planning = current_planning();
	QueryBlock *block = IS_GROUPED_REL(join) ? NULL : answered_block(planning, root);
	bool		is_alone = set_join_pathlist_hook == on_join && next_join == NULL &&
		join_search_hook == on_join_search && next_join_search == NULL;

	if (planning && planning->order->poll && ++planning->joined_pairs % PAIRS_PER_POLL == 0)
		planning->order->poll();
	note_advice(planning, has_banned_methods(root, extra));
	if (block && correct_joined_pair(block, join, outer, inner, type, extra, is_alone))
		return;
	if (next_join)
		next_join(root, join, outer, inner, type, extra);
	if (planning && planning->replay)
		replay_join(planning->replay, join, outer, inner, type, extra);
}

/* Called after each step above the joins. A partial step, or one for a partition, is followed by more grouping. */
static void
on_upper_paths(PlannerInfo *root, UpperRelationKind step, RelOptInfo *input, RelOptInfo *output, void *extra)
{
	Planning   *planning = current_planning();
	Probing    *probing = probing_of(planning, root);
	bool		is_grouped = !IS_OTHER_REL(output) && (step == UPPERREL_GROUP_AGG || step >= UPPERREL_DISTINCT);

	if (probing && is_grouped)
		end_group_override(probing);
	if (probing && is_grouped && step == UPPERREL_GROUP_AGG)
		correct_having(probing, output);
	if (planning && is_grouped)
		restore_methods(planning->replay);
	if (next_upper)
		next_upper(root, step, input, output, extra);
}

static bool
on_column(PlannerInfo *root, RangeTblEntry *rte, AttrNumber number, VariableStatData *column)
{
	Probing    *probing = probing_of(current_planning(), root);

	return (probing && describe_column(probing, rte, number, column)) ||
		(next_column && next_column(root, rte, number, column));
}

static bool
on_index_column(PlannerInfo *root, Oid index, AttrNumber number, VariableStatData *column)
{
	Probing    *probing = probing_of(current_planning(), root);

	return (probing && describe_index_column(probing, column)) ||
		(next_index_column && next_index_column(root, index, number, column));
}

void
install_path_hooks(void)
{
	next_relation = set_rel_pathlist_hook;
	set_rel_pathlist_hook = on_relation;
	next_join = set_join_pathlist_hook;
	set_join_pathlist_hook = on_join;
	next_join_search = join_search_hook;
	join_search_hook = on_join_search;
	next_upper = create_upper_paths_hook;
	create_upper_paths_hook = on_upper_paths;
	next_column = get_relation_stats_hook;
	get_relation_stats_hook = on_column;
	next_index_column = get_index_stats_hook;
	get_index_stats_hook = on_index_column;
}
