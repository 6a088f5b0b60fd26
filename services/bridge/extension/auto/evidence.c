/*
 * Costs a running plan again, with the rows that its nodes have given so far and with any counts.
 *
 * The cost model here is rough. It is worked out twice, with the planner's estimates and with the known rows, and only
 * the ratio is used, in which its errors mostly cancel.
 */
#include "auto/run.h"

#include "optimizer/cost.h"

/* An estimate that is off by less than this is not worth naming. */
#define NOTABLE_ERROR 5
#define UNKNOWN_LOOPS 0

typedef struct Weighing
{
	const Run  *run;
	const NodeRelations *relations;
	int			relation_count;
	const Survey *counts;
	bool		uses_known_rows;
	double		worst_error;
	Evidence	evidence;
} Weighing;

/* What the nodes above say about a node. */
typedef struct Position
{
	double		loops;			/* how often it has been begun, at most */
	double		processes;		/* that share a divided node's rows */
	bool		is_reread;		/* a merge join may fetch one of its rows many times */
} Position;

/* Of one run of a node. */
typedef struct Estimate
{
	double		rows;
	double		cost;
} Estimate;

static Estimate estimate_node(Weighing *weighing, const Plan *plan, Position position);

static const Checkpoint *
checkpoint_of(const Weighing *weighing, const Plan *plan)
{
	static const Checkpoint unseen = {0};

	return plan->plan_node_id < weighing->run->point_count ? &weighing->run->points[plan->plan_node_id] : &unseen;
}

static void
note_seen(Weighing *weighing, const NodeRelations *relations, double rows, bool is_floor)
{
	SeenRows   *seen = palloc(sizeof(SeenRows));

	*seen = (SeenRows) {relations->block, relations->relids, rows, is_floor};
	weighing->evidence.seen = lappend(weighing->evidence.seen, seen);
}

/* The best that is known of a node's rows. `derived` is its estimate, scaled as its inputs' have been. */
static double
known_rows(Weighing *weighing, const Plan *plan, Position position, double derived)
{
	if (!weighing->uses_known_rows || plan->plan_node_id >= weighing->relation_count)
		return derived;

	const NodeRelations *relations = &weighing->relations[plan->plan_node_id];
	const Checkpoint *point = checkpoint_of(weighing, plan);
	bool		is_relation = relations->is_whole && !relations->is_parameterized;
	bool		is_observed = position.loops != UNKNOWN_LOOPS && !position.is_reread;
	bool		is_exact = is_observed && point->ends > 0 && !relations->is_parameterized && !relations->is_divided;
	double		seen = is_exact ? point->first_rows : is_observed ? point->rows / position.loops : 0;
	double		counted = is_relation && weighing->counts ? counted_rows(weighing->counts, relations->block, relations->relids) : -1;
	double		expected = counted < 0 ? derived : relations->is_divided ? counted / position.processes : counted;
	double		rows = is_exact ? seen : Max(seen, expected);
	double		sure = is_exact || counted < 0 ? seen : rows;

	if (is_relation && (is_exact || seen > plan->plan_rows))
		note_seen(weighing, relations, seen, !is_exact);
	/* An error that the node's inputs explain is theirs. */
	if (sure / Max(derived, 1) > weighing->worst_error)
	{
		weighing->worst_error = sure / Max(derived, 1);
		weighing->evidence.worst = plan;
		weighing->evidence.worst_rows = sure;
		weighing->evidence.is_worst_seen = sure == seen;
	}
	return Max(rows, 1);
}

static double
error_of(Estimate estimate, const Plan *plan)
{
	return estimate.rows / Max(plan->plan_rows, 1);
}

static Estimate
estimate_loop(Weighing *weighing, const Plan *plan, Position position)
{
	Position	inside = {position.loops, position.processes, false};
	Estimate	outer = estimate_node(weighing, plan->lefttree, inside);

	if (position.loops != UNKNOWN_LOOPS)
		inside.loops = Max(checkpoint_of(weighing, plan->lefttree)->rows, position.loops);

	Estimate	inner = estimate_node(weighing, plan->righttree, inside);
	double		rescan = IsA(plan->righttree, Material) ? cpu_operator_cost * inner.rows : inner.cost;
	double		rows = plan->plan_rows * error_of(outer, plan->lefttree) * error_of(inner, plan->righttree);

	return (Estimate) {
		known_rows(weighing, plan, position, rows),
		outer.cost + inner.cost + (outer.rows - 1) * rescan + outer.rows * inner.rows * (cpu_tuple_cost + cpu_operator_cost)
	};
}

/* A limit reads the same share of its input, or a smaller one if rows come sooner than expected. */
static Estimate
estimate_limit(Weighing *weighing, const Plan *plan, Position position)
{
	const Plan *input = plan->lefttree;
	Estimate	whole = estimate_node(weighing, input, (Position) {position.loops, position.processes, false});
	double		growth = whole.cost / Max(input->total_cost, 1);
	double		streamed = Max(plan->total_cost - input->startup_cost, 0) / Max(error_of(whole, input), 1);

	return (Estimate) {Max(plan->plan_rows, 1), (input->startup_cost + streamed) * growth};
}

/* A node's own cost grows with the rows that it reads and gives. A sequential scan's does not. */
static Estimate
estimate_node(Weighing *weighing, const Plan *plan, Position position)
{
	check_stack_depth();
	if (IsA(plan, NestLoop))
		return estimate_loop(weighing, plan, position);
	if (IsA(plan, Limit))
		return estimate_limit(weighing, plan, position);

	Position	inside = {position.loops, position.processes, false};
	double		own_cost = plan->total_cost;
	double		input_cost = 0;
	double		planned_input = 0;
	double		known_input = 0;
	double		product = 1;
	ListCell   *cell;

	if (IsA(plan, Gather) || IsA(plan, GatherMerge))
		inside.processes = 1 + (IsA(plan, Gather) ? ((const Gather *) plan)->num_workers : ((const GatherMerge *) plan)->num_workers);
	foreach(cell, inputs_of(plan))
	{
		const Plan *input = lfirst(cell);

		inside.is_reread = IsA(plan, MergeJoin) && input == plan->righttree;
		if (IsA(plan, RecursiveUnion) && input == plan->righttree)
			inside.loops = UNKNOWN_LOOPS;

		Estimate	estimate = estimate_node(weighing, input, inside);

		own_cost -= input->total_cost;
		input_cost += estimate.cost;
		planned_input += Max(input->plan_rows, 1);
		known_input += estimate.rows;
		product *= error_of(estimate, input);
	}

	double		planned = Max(plan->plan_rows, 1);
	bool		is_join = IsA(plan, HashJoin) || IsA(plan, MergeJoin);
	bool		is_grouped = IsA(plan, Agg) || IsA(plan, Group) || IsA(plan, Unique);
	double		scale = is_join ? product : is_grouped || planned_input == 0 ? 1 : known_input / planned_input;
	double		rows = known_rows(weighing, plan, position, planned * scale);
	double		growth = IsA(plan, SeqScan) || IsA(plan, CteScan) ? 1 : (known_input + rows) / (planned_input + planned);

	return (Estimate) {rows, input_cost + Max(own_cost, 0) * growth};
}

/* A subplan's cost is also in the node that uses it, so only what it adds is counted here. */
static double
estimate_plan(Weighing *weighing, const PlannedStmt *plan)
{
	double		cost = estimate_node(weighing, weighing->run->producer->plan, (Position) {1, 1, false}).cost;
	ListCell   *cell;

	foreach(cell, plan->subplans)
	{
		const Plan *subplan = lfirst(cell);

		if (subplan)
			cost += estimate_node(weighing, subplan, (Position) {bms_is_empty(subplan->extParam) ? 1 : UNKNOWN_LOOPS, 1, false}).cost -
				subplan->total_cost;
	}
	return cost;
}

Evidence
weigh_run(const Run *run, const PlannedStmt *plan, const Survey *survey, const Survey *counts)
{
	Weighing	weighing = {.run = run, .counts = counts, .worst_error = NOTABLE_ERROR};

	weighing.relations = map_plan_nodes(plan, survey, &weighing.relation_count);

	double		estimated = estimate_plan(&weighing, plan);

	weighing.uses_known_rows = true;
	weighing.evidence.growth = Max(estimate_plan(&weighing, plan), 1) / Max(estimated, 1);
	return weighing.evidence;
}

void
give_seen_rows(Candidate *candidate, const List *seen)
{
	SeenRows   *rows = palloc((list_length(seen) + 1) * sizeof(SeenRows));
	ListCell   *cell;

	foreach(cell, seen)
		rows[foreach_current_index(cell)] = *(const SeenRows *) lfirst(cell);
	candidate->seen = rows;
	candidate->seen_count = list_length(seen);
}
