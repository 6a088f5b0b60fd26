/* Reads the rows that a plan's scans and joins gave. A node that its parent may have stopped early gives only a floor. */
#include "auto/candidate.h"
#include "support/json_writer.h"

#include "executor/instrument.h"

/* A set of relations travels as a JSON number. */
#define MAX_RELID 52

/* The relations beneath a node. `block` is 0 for none, and -1 unless all are known and of one query block. */
typedef struct Relations
{
	int			block;
	uint64		mask;
	bool		is_divided;		/* parallel workers share its rows among them */
} Relations;

/* What the nodes above say about this one. */
typedef struct Position
{
	StringInfo	out;
	const Origin *origins;
	bool		is_drained;		/* its parent read it to the end */
	bool		is_silent;		/* its rows are not those of a whole relation */
	Bitmapset  *loop_params;	/* what the nested loops above it pass down */
	double		gathers;		/* how often the Gather above it ran */
} Position;

typedef struct Walk
{
	const PlanState *parent;
	Position	position;
	Relations	relations;
} Walk;

static Relations observe(PlanState *node, Position position);

static Relations
united(Relations a, Relations b)
{
	int			block = a.block == 0 || a.block == b.block ? b.block : b.block == 0 ? a.block : -1;

	return (Relations) {block, a.mask | b.mask, a.is_divided};
}

static Relations
relation_at(const Position *position, int index)
{
	Origin		origin = position->origins[index];

	if (origin.block == 0 || origin.relid > MAX_RELID)
		return (Relations) {-1};
	return (Relations) {origin.block, (uint64) 1 << origin.relid};
}

/* Whether `parent` reads `input` to its end, given that the parent itself was, or was not, read to its end. */
static bool
drains(const PlanState *parent, const PlanState *input, bool is_drained)
{
	const Plan *plan = parent->plan;
	bool		is_inner = input == innerPlanState(parent);

	switch (nodeTag(plan))
	{
		case T_Sort:
		case T_Hash:
			return true;
		case T_Agg:
			return is_drained || ((const Agg *) plan)->aggstrategy == AGG_PLAIN || ((const Agg *) plan)->aggstrategy == AGG_HASHED;
		case T_Limit:
			return ((const LimitState *) parent)->lstate == LIMIT_SUBPLANEOF || ((const LimitState *) parent)->lstate == LIMIT_EMPTY;
		case T_NestLoop:
			return is_drained && !(is_inner && ((const JoinState *) parent)->single_match) &&
				!(is_inner && ((const Join *) plan)->jointype == JOIN_ANTI);
		case T_HashJoin:
			/* It stops at once if the hash table is empty. */
			return is_drained && innerPlanState(parent)->instrument->ntuples + innerPlanState(parent)->instrument->tuplecount > 0;
		case T_MergeJoin:
		case T_WindowAgg:
		case T_CustomScan:
			return false;
		default:
			return is_drained;
	}
}

static bool
is_subplan_of(const PlanState *parent, const PlanState *node)
{
	ListCell   *cell;

	foreach(cell, list_concat_copy(parent->initPlan, parent->subPlan))
		if (lfirst_node(SubPlanState, cell)->planstate == node)
			return true;
	return false;
}

static bool
observe_input(PlanState *input, Walk *walk)
{
	const Plan *plan = walk->parent->plan;
	Position	position = walk->position;
	ListCell   *cell;

	if (is_subplan_of(walk->parent, input))
	{
		observe(input, (Position) {.out = position.out, .origins = position.origins, .loop_params = position.loop_params});
		return false;
	}
	position.is_drained = drains(walk->parent, input, position.is_drained);
	/* A merge join may read its inner rows more than once. */
	position.is_silent = IsA(plan, MergeJoin) && input == innerPlanState(walk->parent);
	if (IsA(plan, Gather) || IsA(plan, GatherMerge))
		position.gathers = walk->parent->instrument->nloops;
	if (IsA(plan, NestLoop) && input == innerPlanState(walk->parent))
		foreach(cell, ((const NestLoop *) plan)->nestParams)
			position.loop_params = bms_add_member(bms_copy(position.loop_params), lfirst_node(NestLoopParam, cell)->paramno);

	Relations	relations = observe(input, position);

	walk->relations = walk->relations.block == 0 ? relations : united(walk->relations, relations);
	return false;
}

/* The relations of an Append of partitions, whose inputs each give only a part of the rows. */
static Relations
appended_relations(const Position *position, const Bitmapset *indexes)
{
	Relations	relations = {0};

	for (int index = -1; (index = bms_next_member(indexes, index)) >= 0;)
		if (position->origins[index].block != 0)
			relations = united(relations, relation_at(position, index));
	return relations;
}

static Relations
observe(PlanState *node, Position position)
{
	const Plan *plan = node->plan;
	const Bitmapset *appended = IsA(plan, Append) ? ((const Append *) plan)->apprelids :
		IsA(plan, MergeAppend) ? ((const MergeAppend *) plan)->apprelids : NULL;
	bool		is_join = IsA(plan, NestLoop) || IsA(plan, HashJoin) || IsA(plan, MergeJoin);
	Walk		walk = {node, position};
	int			length = position.out->len;

	if (node->instrument == NULL)
		return (Relations) {-1};
	InstrEndLoop(node->instrument);
	planstate_tree_walker(node, observe_input, &walk);

	Relations	relations = walk.relations;

	if (appended)
	{
		Relations	whole = appended_relations(&position, appended);

		/* The arms of a UNION ALL are relations of their own, and keep what they gave. */
		if (whole.block == relations.block && whole.mask == relations.mask)
			truncate_to(position.out, length);
		whole.is_divided = relations.is_divided;
		relations = whole;
	}
	else if (is_table_scan(plan))
		relations = relation_at(&position, ((const Scan *) plan)->scanrelid);
	else if (relations.block == 0 || IsA(plan, SubqueryScan))
		relations.block = -1;
	relations.is_divided = (relations.is_divided || plan->parallel_aware) && !IsA(plan, Gather) && !IsA(plan, GatherMerge);

	double		runs = relations.is_divided ? position.gathers : node->instrument->nloops;

	/* Under a nested loop's parameter, a node gives the rows of one probe. */
	if ((appended || is_join || is_table_scan(plan)) && relations.block > 0 && node->instrument->nloops > 0 && runs > 0 &&
		!position.is_silent && !bms_overlap(plan->extParam, position.loop_params))
	{
		write_separator(position.out);
		appendStringInfo(position.out, "[%d," UINT64_FORMAT ",%.0f,%d]", relations.block, relations.mask,
						 node->instrument->ntuples / runs, !position.is_drained);
	}
	return relations;
}

void
write_observed_rows(StringInfo out, const QueryDesc *query, const Origin *origins, bool ran_to_end)
{
	write_literal(out, "[");
	observe(query->planstate, (Position) {.out = out, .origins = origins, .is_drained = ran_to_end});
	write_literal(out, "]");
}
