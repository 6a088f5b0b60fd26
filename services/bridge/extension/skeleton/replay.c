/* Steers the planner's paths by a skeleton. Every relation keeps a path that any join can use, so planning cannot fail. */
#include "apply/apply.h"
#include "skeleton/replay.h"

#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/tlist.h"

#if !HAS_MEMOIZE
static bool enable_memoize;
#endif

static bool *const method_flags[] = {
	&enable_indexscan, &enable_indexonlyscan, &enable_bitmapscan, &enable_nestloop, &enable_hashjoin, &enable_mergejoin,
	&enable_material, &enable_memoize, &enable_hashagg, &enable_sort,
};

static const NodeTag path_types[] = {
	[STEP_SEQ_SCAN] = T_SeqScan, [STEP_INDEX_SCAN] = T_IndexScan, [STEP_INDEX_ONLY_SCAN] = T_IndexOnlyScan,
	[STEP_BITMAP_SCAN] = T_BitmapHeapScan, [STEP_OTHER_SCAN] = T_Invalid,
	[STEP_NESTED_LOOP] = T_NestLoop, [STEP_HASH_JOIN] = T_HashJoin, [STEP_MERGE_JOIN] = T_MergeJoin,
};

typedef struct Paths
{
	List	   *whole;
	List	   *partial;
} Paths;

struct Replay
{
	const Skeleton *skeleton;
	bool		usual_flags[lengthof(method_flags)];

	/* A block's subqueries are planned before its first path, so only one block is open at a time. */
	PlannerInfo *root;
	int			block;

	/* The join that is being made */
	const SkeletonStep *join_step;
	const RelOptInfo *outer;
	Paths		join_paths;
};

#define foreach_step(step, replay) \
	for (const SkeletonStep *step = (replay)->skeleton->steps; step < (replay)->skeleton->steps + (replay)->skeleton->length; step++) \
		if (step->block == (replay)->block)

void
restore_methods(const Replay *replay)
{
	for (size_t i = 0; replay && i < lengthof(method_flags); i++)
		*method_flags[i] = replay->usual_flags[i];
}

/* Otherwise the paths of a method that looks cheaper today would push out those of the step. Returns the old mask. */
static uint64
turn_off_other_methods(RelOptInfo *rel, const SkeletonStep *step)
{
	uint64		usual_mask = method_mask_of(rel);

	enable_indexscan &= step->method != STEP_BITMAP_SCAN;
	enable_indexonlyscan &= step->method == STEP_INDEX_ONLY_SCAN;
	enable_bitmapscan &= step->method == STEP_BITMAP_SCAN;
	enable_nestloop &= step->method == STEP_NESTED_LOOP;
	enable_hashjoin &= step->method == STEP_HASH_JOIN;
	enable_mergejoin &= step->method == STEP_MERGE_JOIN;
	enable_memoize &= (step->flags & STEP_MEMOIZES) != 0;
	enable_material &= (step->flags & STEP_MATERIALIZES) != 0;
	set_method_mask(rel, usual_mask & ~(uint64) methods_turned_off());
	return usual_mask;
}

PlannedStmt *
run_replay(Planning *planning, planner_hook_type planner, Query *query, const char *text, int options, ParamListInfo params)
{
	Replay		replay = {.skeleton = planning->order->skeleton};
	int			flags = 0;
	PlannedStmt *plan;

	if (!is_valid_skeleton(replay.skeleton))
		return run_planner(planning, planner, query, text, options, params);
	for (size_t i = 0; i < lengthof(method_flags); i++)
		replay.usual_flags[i] = *method_flags[i];
	for (int i = 0; i < replay.skeleton->length; i++)
		flags |= replay.skeleton->steps[i].flags;
	planning->replay = &replay;
	PG_TRY();
	{
		plan = run_planner(planning, planner, query, text, flags & STEP_DIVIDED ? options : options & ~CURSOR_OPT_PARALLEL_OK, params);
	}
	PG_FINALLY();
	{
		restore_methods(planning->replay);
		planning->replay = NULL;
	}
	PG_END_TRY();
	return plan;
}

static double
rows_of_step(const SkeletonStep *step)
{
	return clamp_row_est(exp2((step->log_rows - 1) / ROW_STEPS_PER_DOUBLING));
}

/* Whether the path needs no values from a nested loop, beyond those of its LATERAL references. */
static bool
is_independent(const Path *path)
{
	return bms_is_subset(PATH_REQ_OUTER(path), path->parent->lateral_relids);
}

static Paths
take_paths(RelOptInfo *rel)
{
	Paths		paths = {rel->pathlist, rel->partial_pathlist};

	rel->pathlist = rel->partial_pathlist = NIL;
	return paths;
}

static void
put_paths(RelOptInfo *rel, Paths paths)
{
	rel->pathlist = paths.whole;
	rel->partial_pathlist = paths.partial;
}

static List *
add_matching(List *kept, const List *paths, const SkeletonStep *step)
{
	ListCell   *cell;

	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);

		if (path->pathtype == path_types[step->method] && !is_disabled_path(path) &&
			((step->flags & STEP_PARAMETERIZED) || is_independent(path)))
			kept = lappend(kept, path);
	}
	return kept;
}

static int
compare_total_costs(const ListCell *a, const ListCell *b)
{
	return compare_path_costs(lfirst(a), lfirst(b), TOTAL_COST);
}

/* Leaves `rel` with the `kept` paths, and with those of its usual ones that are needed to join it in any other way. */
static void
keep_paths(RelOptInfo *rel, Paths kept)
{
	bool		has_independent = false;
	ListCell   *cell;

	if (kept.whole == NIL)
		return;
	foreach(cell, kept.whole)
		has_independent |= is_independent(lfirst(cell));
	foreach(cell, has_independent ? NIL : rel->pathlist)
		if (is_independent(lfirst(cell)))
			kept.whole = lappend(kept.whole, lfirst(cell));
	list_sort(kept.whole, compare_total_costs);
	list_sort(kept.partial, compare_total_costs);
	put_paths(rel, kept);
}

/* Gives the paths the recorded rows, from which the nodes above choose their methods and size their hash tables. */
static void
set_path_rows(RelOptInfo *rel, const SkeletonStep *step)
{
	ListCell   *cell;

	if ((step->flags & STEP_DIVIDED) == 0)
		rel->partial_pathlist = NIL;
	foreach(cell, rel->partial_pathlist)
		((Path *) lfirst(cell))->rows = clamp_row_est(rel->rows / parallel_divisor(((Path *) lfirst(cell))->parallel_workers));
	foreach(cell, rel->pathlist)
	{
		Path	   *path = lfirst(cell);

		if (is_independent(path))
			path->rows = rel->rows;
		else if ((step->flags & STEP_PARAMETERIZED) && step->log_rows > 0)
			path->rows = path->param_info->ppi_rows = rows_of_step(step);
	}
}

/* Leaves a relation that the step divides among workers with only the paths that gather their rows. */
static void
insist_on_workers(PlannerInfo *root, RelOptInfo *rel, const SkeletonStep *step)
{
	if ((step->flags & STEP_DIVIDED) == 0 || rel->partial_pathlist == NIL)
		return;
	rel->pathlist = NIL;
	generate_useful_gather_paths(root, rel, false);
}

/* The step that gives the table's rows, or failing that one for some of its partitions; or NULL. */
static const SkeletonStep *
step_of_table(const Replay *replay, Index relid)
{
	const SkeletonStep *found = NULL;

	foreach_step(step, replay)
		if (is_scan_step(step) && step->subject == relid && (found == NULL || step->log_rows > 0))
			found = step;
	return found;
}

/* Partitions come after their table in the array, so they are scaled before its own rows change. */
static void
open_block(Replay *replay, PlannerInfo *root, int block)
{
	restore_methods(replay);
	replay->root = root;
	replay->block = may_scan_approximately(root) ? 0 : block;
	for (int relid = root->simple_rel_array_size - 1; relid > 0; relid--)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];
		Index		table = table_relid(root, relid);
		const SkeletonStep *step = rel && rel->rows > 0 ? step_of_table(replay, table) : NULL;

		if (step && step->log_rows > 0 && (step->flags & STEP_PARAMETERIZED) == 0)
			rel->rows = clamp_row_est(rows_of_step(step) * rel->rows / Max(root->simple_rel_array[table]->rows, 1));
	}
}

/* Other kinds of path may be the only right ones, as for WHERE CURRENT OF, TABLESAMPLE or another module's table. */
static bool
has_only_plain_scans(const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, list_concat_copy(rel->pathlist, rel->partial_pathlist))
		if (((Path *) lfirst(cell))->pathtype != T_SeqScan && !IsA(lfirst(cell), IndexPath) && !IsA(lfirst(cell), BitmapHeapPath))
			return false;
	return rel->pathlist != NIL;
}

/* The table's indexes that the step, or another step of the same bitmap scan, reads. */
static List *
indexes_of_step(const Replay *replay, const RelOptInfo *rel, const SkeletonStep *wanted)
{
	List	   *indexes = NIL;
	ListCell   *cell;

	foreach(cell, rel->indexlist)
	{
		uint16		hash = hash_index_definition(lfirst_node(IndexOptInfo, cell)->indexoid);

		foreach_step(step, replay)
			if (step->index == hash && step->subject == wanted->subject && step->method == wanted->method)
				indexes = list_append_unique_ptr(indexes, lfirst(cell));
	}
	return indexes;
}

static Paths
add_scan_paths(const Replay *replay, RelOptInfo *rel, const SkeletonStep *step, Paths kept)
{
	PlannerInfo *root = replay->root;
	Paths		usual = take_paths(rel);
	List	   *all_indexes = rel->indexlist;
	double		rows = rel->rows;

	if (step->method == STEP_SEQ_SCAN)
	{
		int			workers = rel->consider_parallel && bms_is_empty(rel->lateral_relids) ?
			compute_parallel_worker(rel, rel->pages, -1, max_parallel_workers_per_gather) : 0;

		add_path(rel, create_seqscan_path(root, rel, rel->lateral_relids, 0));
		if (workers > 0)
			add_partial_path(rel, create_seqscan_path(root, rel, NULL, workers));
	}
	else
	{
		uint64		usual_mask = turn_off_other_methods(rel, step);

		rel->indexlist = indexes_of_step(replay, rel, step);
		/* A lookup would be dropped as useless if stale statistics said that the whole scan gives one row too. */
		if (step->flags & STEP_PARAMETERIZED)
			rel->rows = Max(rows, rel->tuples) + 1;
		create_index_paths(root, rel);
		rel->rows = rows;
		rel->indexlist = all_indexes;
		set_method_mask(rel, usual_mask);
		restore_methods(replay);
	}
	kept.whole = add_matching(kept.whole, rel->pathlist, step);
	if (step->flags & STEP_DIVIDED)
		kept.partial = add_matching(kept.partial, rel->partial_pathlist, step);
	put_paths(rel, usual);
	return kept;
}

/*
 * For min() and max() the planner weighs the block against extra blocks that each read the first row of an index.
 * Whichever side the skeleton leaves out has lost, so it is charged for reading the whole table before its first row.
 */
static void
handicap_minmax_loser(const PlannerInfo *root, RelOptInfo *rel)
{
	const List *targets = root->parse->targetList;
	const char *name = list_length(targets) == 1 ? linitial_node(TargetEntry, targets)->resname : NULL;
	ListCell   *cell;

	if (root->upper_rels[UPPERREL_GROUP_AGG] != NIL || (root->parent_root && name && strcmp(name, "agg_target") == 0))
		foreach(cell, rel->pathlist)
		{
			Path	   *path = lfirst(cell);

			path->total_cost += rel->pages * seq_page_cost + rel->tuples * cpu_tuple_cost;
			path->startup_cost = path->total_cost;
		}
}

void
replay_scan(Replay *replay, PlannerInfo *root, int block, RelOptInfo *rel, bool is_last_hook)
{
	Paths		kept = {0};

	if (replay->root != root)
		open_block(replay, root, block);

	Index		table = table_relid(root, rel->relid);
	const SkeletonStep *main_step = step_of_table(replay, table);
	bool		is_plain = has_only_plain_scans(rel);
	int			tried_methods = 0;

	if (main_step == NULL && is_plain && replay->block > 0)
		handicap_minmax_loser(root, rel);
	if (main_step == NULL || IS_DUMMY_REL(rel))
		return;
	foreach_step(step, replay)
		if (is_plain && step->method < STEP_OTHER_SCAN && step->subject == table && (tried_methods & 1 << step->method) == 0)
		{
			tried_methods |= 1 << step->method;
			kept = add_scan_paths(replay, rel, step, kept);
		}
	keep_paths(rel, kept);
	set_path_rows(rel, table == rel->relid ? main_step : &(SkeletonStep) {.flags = main_step->flags});
	/* A later hook could free a partial path that a Gather has taken. For the same reason a join's inputs wait. */
	if (is_last_hook && bms_equal(rel->relids, root->all_baserels))
		insist_on_workers(root, rel, main_step);
}

/* Called with the usual paths of one pair of inputs. If the step joins them this way round, its own are set aside. */
void
replay_join(Replay *replay, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner, JoinType type, const JoinPathExtraData *extra)
{
	const SkeletonStep *step = replay->join_step;
	List	   *all_lookups = inner->cheapest_parameterized_paths;
	List	   *lookups = NIL;
	ListCell   *cell;

	/* From 19, an input that is made unique is a relation of its own, with the same relids. */
	if (replay->outer == NULL || !bms_equal(outer->relids, replay->outer->relids) || join->fdwroutine || IS_GROUPED_REL(join) ||
		step->subject != (type == JOIN_UNIQUE_OUTER || type == JOIN_UNIQUE_INNER ? JOIN_INNER : type))
		return;

	Paths		usual = take_paths(join);

	replay->outer = NULL;
	foreach(cell, replay->skeleton->steps[step->inputs[1]].flags & STEP_PARAMETERIZED ? all_lookups : NIL)
		if (!is_independent(lfirst(cell)))
			lookups = lappend(lookups, lfirst(cell));
	if (step->log_rows > 0 && (step->flags & STEP_PARAMETERIZED) == 0)
		join->rows = rows_of_step(step);

	uint64		usual_mask = turn_off_other_methods(join, step);

	inner->cheapest_parameterized_paths = lookups ? lookups : all_lookups;
	add_paths_to_joinrel(replay->root, join, outer, inner, type, extra->sjinfo, extra->restrictlist);
	inner->cheapest_parameterized_paths = all_lookups;
	set_method_mask(join, usual_mask);
	restore_methods(replay);
	replay->join_paths = (Paths) {add_matching(NIL, join->pathlist, step), add_matching(NIL, join->partial_pathlist, step)};
	put_paths(join, usual);
}

/* With counts, the pair is costed as a free search would cost it, so that the two plans' costs compare. */
static RelOptInfo *
join_inputs(PlannerInfo *root, RelOptInfo *outer, RelOptInfo *inner)
{
	QueryBlock *block = corrected_block(current_planning(), root);
	int			earlier_joins = list_length(root->join_rel_list);

	if (block == NULL)
		return make_join_rel(root, outer, inner);
	join_pair(block, outer, inner);
	return list_length(root->join_rel_list) > earlier_joins ? list_nth(root->join_rel_list, earlier_joins) : NULL;
}

/* NULL if the join is not legal. */
static RelOptInfo *
make_join(Replay *replay, const SkeletonStep *step, RelOptInfo *outer, RelOptInfo *inner)
{
	PlannerInfo *root = replay->root;

	replay->join_step = step;
	replay->outer = outer;
	replay->join_paths = (Paths) {0};

	RelOptInfo *join = join_inputs(root, outer, inner);

	replay->outer = NULL;
	if (join == NULL || join->pathlist == NIL)
		return NULL;
	if (!IS_DUMMY_REL(join))
	{
		keep_paths(join, replay->join_paths);
		generate_partitionwise_join_paths(root, join);
		set_path_rows(join, step);
		insist_on_workers(root, join, step);
	}
	set_cheapest(join);
	if (grouped_twin_of(join) && !bms_is_subset(root->all_baserels, join->relids))
	{
		generate_grouped_paths(root, grouped_twin_of(join), join);
		set_cheapest(grouped_twin_of(join));
	}
	return join;
}

/* The tables of a step. An arm of a flattened UNION ALL is joined as the whole of it. */
static Relids
tables_of_step(const PlannerInfo *root, const SkeletonStep *step, const Relids *earlier)
{
	Index		relid = step->subject;

	if (is_join_step(step))
		return bms_union(earlier[step->inputs[0]], earlier[step->inputs[1]]);
	if (!is_scan_step(step) || relid >= (Index) root->simple_rel_array_size)
		return NULL;
	for (const AppendRelInfo *link; (link = link_to_parent(root, relid)) != NULL;)
		relid = link->parent_relid;
	return bms_make_singleton(relid);
}

static RelOptInfo *
find_tables(const PlannerInfo *root, const List *rels, Relids tables)
{
	ListCell   *cell;

	foreach(cell, rels)
		if (bms_equal(bms_intersect(lfirst_node(RelOptInfo, cell)->relids, root->all_baserels), tables))
			return lfirst(cell);
	return NULL;
}

RelOptInfo *
replay_join_search(Replay *replay, PlannerInfo *root, List *inputs)
{
	Relids		tables[MAX_SKELETON_STEPS] = {0};
	List	   *unjoined = list_copy(inputs);
	int			earlier_joins = list_length(root->join_rel_list);

	if (replay->root != root)
		return NULL;
	foreach_step(step, replay)
	{
		tables[step - replay->skeleton->steps] = tables_of_step(root, step, tables);

		RelOptInfo *sides[2] = {0};

		for (int side = 0; side < 2 && is_join_step(step); side++)
			sides[side] = find_tables(root, unjoined, tables[step->inputs[side]]);
		if (sides[0] == NULL || sides[1] == NULL || sides[0] == sides[1])
			continue;
		for (int side = 0; side < 2; side++)
		{
			insist_on_workers(root, sides[side], &replay->skeleton->steps[step->inputs[side]]);
			set_cheapest(sides[side]);
		}

		RelOptInfo *join = make_join(replay, step, sides[0], sides[1]);

		if (join == NULL)
			break;
		unjoined = lappend(list_delete_ptr(list_delete_ptr(unjoined, sides[0]), sides[1]), join);
	}
	if (list_length(unjoined) == 1 && is_independent(linitial_node(RelOptInfo, unjoined)->cheapest_total_path))
		return linitial(unjoined);

	/* Forget these joins, as GEQO does between its tours. The planner builds the hash table again when it needs one. */
	root->join_rel_list = list_truncate(root->join_rel_list, earlier_joins);
	root->join_rel_hash = NULL;
	return NULL;
}

/* A method is turned off only where the other one is sure to be possible, so that no penalty stays in the costs. */
void
replay_grouping(const Replay *replay, const PlannerInfo *root, const RelOptInfo *rel)
{
	const Query *query = root->parse;
	bool		is_only_distinct = !query->hasAggs && !query->hasWindowFuncs && !root->hasHavingQual && !query->hasDistinctOn;
	List	   *keys = query->groupClause ? query->groupClause : is_only_distinct ? query->distinctClause : NIL;
	bool		hashes = false;
	bool		sorts = false;

	if (replay->root != root || IS_OTHER_REL(rel) || !bms_is_subset(root->all_baserels, rel->relids) || keys == NIL ||
		query->groupingSets || has_ordered_aggregates(root) || !grouping_is_hashable(keys) || !grouping_is_sortable(keys))
		return;
	foreach_step(step, replay)
	{
		hashes |= step->method == STEP_HASHED_GROUPS;
		sorts |= step->method == STEP_SORTED_GROUPS;
	}
	enable_hashagg &= hashes || !sorts;
	enable_sort &= sorts || !hashes;
}
