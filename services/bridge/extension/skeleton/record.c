/* Records the skeleton of a finished plan. */
#include "planning/plan_shape.h"
#include "skeleton/skeleton.h"

#include "access/htup_details.h"
#include "catalog/pg_index.h"
#include "common/hashfn.h"
#include "port/pg_bitutils.h"
#include "utils/builtins.h"
#include "utils/syscache.h"

#define NO_STEP (-1)

typedef struct Recording
{
	const PlannedStmt *statement;
	const Survey *survey;
	const NodeRelations *nodes;
	Skeleton   *skeleton;
	bool		is_too_long;
} Recording;

static int	record_node(Recording *recording, const Plan *plan, int workers);

static uint32
add_text(uint32 hash, const char *text)
{
	return text ? hash_combine(hash, hash_bytes((const unsigned char *) text, strlen(text))) : hash;
}

/* Columns count by name, since their numbers differ between partitions and between tenants' copies of a table. */
uint16
hash_index_definition(Oid index)
{
	static const AttrNumber expressions[] = {Anum_pg_index_indexprs, Anum_pg_index_indpred};
	HeapTuple	tuple = SearchSysCache1(INDEXRELID, ObjectIdGetDatum(index));
	bool		is_null;

	if (!HeapTupleIsValid(tuple))
		return 0;

	const FormData_pg_index *form = (Form_pg_index) GETSTRUCT(tuple);
	const oidvector *classes = (oidvector *) DatumGetPointer(SysCacheGetAttr(INDEXRELID, tuple, Anum_pg_index_indclass, &is_null));
	uint32		hash = 0;

	for (int i = 0; i < form->indnatts; i++)
		hash = add_text(hash_combine(hash, i < classes->dim1 ? classes->values[i] : 0),
						get_attname(form->indrelid, form->indkey.values[i], true));
	for (size_t i = 0; i < lengthof(expressions); i++)
	{
		Datum		tree = SysCacheGetAttr(INDEXRELID, tuple, expressions[i], &is_null);

		if (!is_null)
			hash = add_text(hash, TextDatumGetCString(DirectFunctionCall2(pg_get_expr, tree, ObjectIdGetDatum(form->indrelid))));
	}
	ReleaseSysCache(tuple);
	return (uint16) murmurhash32(hash);
}

/* Partitions that are read alike share one step. */
static int
add_step(Recording *recording, SkeletonStep step, int block, int subject)
{
	Skeleton   *skeleton = recording->skeleton;

	if (block == 0 || block > PG_UINT8_MAX || subject > PG_UINT8_MAX)
		return NO_STEP;
	step.block = block;
	step.subject = subject;
	for (int i = 0; i < skeleton->length; i++)
		if (memcmp(&skeleton->steps[i], &step, sizeof(step)) == 0)
			return i;
	recording->is_too_long |= skeleton->length == MAX_SKELETON_STEPS;
	if (recording->is_too_long)
		return NO_STEP;
	skeleton->steps[skeleton->length] = step;
	return skeleton->length++;
}

static SkeletonStep
step_for(StepMethod method, const Plan *plan, NodeRelations node, int workers)
{
	double		rows = Max(plan->plan_rows * parallel_divisor(node.is_divided ? workers : 0), 1);

	return (SkeletonStep) {
		.method = method,
		.flags = (node.is_parameterized ? STEP_PARAMETERIZED : 0) | (node.is_divided ? STEP_DIVIDED : 0),
		.log_rows = node.is_whole ? (uint16) Min(1 + rint(ROW_STEPS_PER_DOUBLING * log2(rows)), PG_UINT16_MAX) : 0,
	};
}

/* Adds `step` once for each index that `plan` reads, or once if it reads none. */
static int
record_scan(Recording *recording, const Plan *plan, SkeletonStep step, Origin origin)
{
	int			last = NO_STEP;
	ListCell   *cell;

	foreach(cell, step.method == STEP_BITMAP_SCAN ? inputs_of(plan) : NIL)
		last = record_scan(recording, lfirst(cell), step, origin);
	if (OidIsValid(index_of(plan)))
		step.index = hash_index_definition(index_of(plan));
	else if (step.method == STEP_BITMAP_SCAN)
		return last;
	return add_step(recording, step, origin.block, origin.relid);
}

/* The step for one side of a join in `block`, which may be a subquery whose scan the planner has left out. */
static int
record_side(Recording *recording, const Plan *plan, int block, int workers)
{
	int			step = record_node(recording, plan, workers);
	NodeRelations node = recording->nodes[plan->plan_node_id];
	Origin		origin = {node.block};

	if (node.block == block)
		return step;
	while (origin.block > 0 && origin.block != block)
		origin = subquery_of_block(recording->statement, recording->survey, origin.block);
	node = (NodeRelations) {.is_whole = true, .is_divided = node.is_divided};
	return add_step(recording, step_for(STEP_OTHER_SCAN, plan, node, workers), origin.block, origin.relid);
}

static int
record_join(Recording *recording, const Plan *plan, NodeRelations node, int workers)
{
	int			outer = record_side(recording, plan->lefttree, node.block, workers);
	int			inner = record_side(recording, plan->righttree, node.block, workers);
	SkeletonStep step = step_for(IsA(plan, NestLoop) ? STEP_NESTED_LOOP : IsA(plan, HashJoin) ? STEP_HASH_JOIN : STEP_MERGE_JOIN,
								 plan, node, workers);

	if (outer == NO_STEP || inner == NO_STEP)
		return NO_STEP;
	step.inputs[0] = outer;
	step.inputs[1] = inner;
	step.flags |= IsA(plan->righttree, Material) ? STEP_MATERIALIZES : is_memoize(plan->righttree) ? STEP_MEMOIZES : 0;
	return add_step(recording, step, node.block, ((const Join *) plan)->jointype);
}

/* Returns the step for the relations beneath `plan`. `workers` are those of the Gather above it. */
static int
record_node(Recording *recording, const Plan *plan, int workers)
{
	NodeRelations node = recording->nodes[plan->plan_node_id];
	AggStrategy grouping = IsA(plan, Agg) ? ((const Agg *) plan)->aggstrategy :
		IsA(plan, Group) || IsA(plan, Unique) ? AGG_SORTED : AGG_PLAIN;
	StepMethod	method = IsA(plan, SeqScan) ? STEP_SEQ_SCAN : IsA(plan, IndexScan) ? STEP_INDEX_SCAN :
		IsA(plan, IndexOnlyScan) ? STEP_INDEX_ONLY_SCAN : IsA(plan, BitmapHeapScan) ? STEP_BITMAP_SCAN : STEP_OTHER_SCAN;
	int			step = NO_STEP;
	ListCell   *cell;

	if (is_join_node(plan))
		return record_join(recording, plan, node, workers);
	if (IsA(plan, Gather) || IsA(plan, GatherMerge))
		workers = IsA(plan, Gather) ? ((const Gather *) plan)->num_workers : ((const GatherMerge *) plan)->num_workers;
	foreach(cell, method == STEP_BITMAP_SCAN ? NIL : inputs_of(plan))
		step = record_node(recording, lfirst(cell), workers);
	if (grouping == AGG_HASHED || grouping == AGG_SORTED)
		add_step(recording, (SkeletonStep) {grouping == AGG_HASHED ? STEP_HASHED_GROUPS : STEP_SORTED_GROUPS}, node.block, 0);

	/* An empty partition is scanned for nothing, which says nothing of how to scan the others. */
	if (is_scan_node(plan) && (node.is_whole || plan->total_cost > 0))
		return record_scan(recording, plan, step_for(method, plan, node, workers),
						   recording->survey->origins[((const Scan *) plan)->scanrelid]);
	if (node.is_whole && pg_popcount64(node.relids) == 1)
		return add_step(recording, step_for(STEP_OTHER_SCAN, plan, node, workers), node.block, pg_rightmost_one_pos64(node.relids));
	return step;
}

bool
record_skeleton(const PlannedStmt *plan, const Survey *survey, Skeleton *out)
{
	int			count;
	Recording	recording = {plan, survey, map_plan_nodes(plan, survey, &count), out};
	ListCell   *cell;

	memset(out, 0, sizeof(Skeleton));
	foreach(cell, lcons(plan->planTree, list_copy(plan->subplans)))
		if (lfirst(cell))
			record_node(&recording, lfirst(cell), 0);
	if (recording.is_too_long)
		memset(out, 0, sizeof(Skeleton));
	return out->length > 0;
}

bool
is_valid_skeleton(const Skeleton *skeleton)
{
	if (skeleton->length == 0 || skeleton->length > MAX_SKELETON_STEPS)
		return false;
	for (int i = 0; i < skeleton->length; i++)
	{
		const SkeletonStep *step = &skeleton->steps[i];

		if (step->method < STEP_SEQ_SCAN || step->method > STEP_SORTED_GROUPS || step->block == 0 ||
			(is_join_step(step) && Max(step->inputs[0], step->inputs[1]) >= i))
			return false;
	}
	return true;
}
