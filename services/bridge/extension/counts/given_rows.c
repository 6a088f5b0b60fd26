/*
 * rowcast.debug_rows lets the bench's exact arm count joins that no request describes. It runs a plan, and gives back
 * the rows of its nodes, as words of the form "block:relids:rows". With "show" as the first word, a notice lists the
 * plan's nodes as "block:relids:total cost:rows".
 */
#include "counts/plan_statement.h"
#include "planning/plan_shape.h"
#include "skeleton/skeleton.h"

#include "utils/guc.h"

char	   *debug_rows;

void
define_rows_setting(void)
{
	DefineCustomStringVariable("rowcast.debug_rows", "Internal, for the bench's exact arm: the rows that a plan's nodes gave.",
							   NULL, &debug_rows, "", PGC_SUSET, GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE, NULL, NULL, NULL);
}

static void
list_nodes(StringInfo out, const NodeRelations *nodes, const Plan *plan)
{
	const NodeRelations *node = &nodes[plan->plan_node_id];
	ListCell   *cell;

	if (node->is_whole && !node->is_parameterized && !node->is_divided)
		appendStringInfo(out, " %d:" UINT64_FORMAT ":%.2f:%.0f", node->block, node->relids, plan->total_cost, plan->plan_rows);
	foreach(cell, inputs_of(plan))
		list_nodes(out, nodes, lfirst(cell));
}

static void
show_nodes(const PlannedStmt *plan, const Survey *survey)
{
	int			count;
	const NodeRelations *nodes = map_plan_nodes(plan, survey, &count);
	StringInfoData out;
	ListCell   *cell;

	initStringInfo(&out);
	foreach(cell, lappend(list_copy(plan->subplans), plan->planTree))
		if (lfirst(cell))
			list_nodes(&out, nodes, lfirst(cell));
	elog(NOTICE, "nodes%s", out.data);
}

PlannedStmt *
plan_with_given_rows(RowcastMode mode, Query *query, const char *text, int options, ParamListInfo params)
{
	Survey		survey;
	SeenRows   *seen = palloc(strlen(debug_rows) * sizeof(SeenRows));
	PlanOrder	order = {.mode = mode, .seen = seen, .survey = &survey};

	for (const char *word = debug_rows; word; word = strchr(word + 1, ' '))
	{
		SeenRows	given = {0};

		if (sscanf(word, "%d:" UINT64_FORMAT ":%lf", &given.block, &given.relids, &given.rows) == 3 && given.rows >= 0)
			seen[order.seen_count++] = given;
	}

	PlannedStmt *plan = plan_statement(&order, query, text, options, params);

	if (strncmp(debug_rows, "show", 4) == 0)
		show_nodes(plan, &survey);
	return plan;
}
