/*
 * Gives the planner a number of groups. It has no hook for that: it multiplies the distinct values of the grouped
 * columns. So while it plans the grouping, one of those columns is said to have as many values as there are groups,
 * and the others one each. Every way of grouping is then costed from the count.
 */
#include "probe/question.h"

#include "catalog/pg_type.h"

#define MANY_TABLES 4
#define FEW_ROWS 10000

/* What the planner's formula reads of a relation, apart from its columns' statistics. */
typedef struct SavedRelation
{
	RelOptInfo *rel;
	double		rows;
	double		tuples;
	List	   *statistics;
} SavedRelation;

typedef struct GroupOverride
{
	List	   *columns;		/* the Vars that the planner will look at */
	const Var  *carrier;		/* the one that carries the count */
	double		distinct;
	List	   *saved;
} GroupOverride;

static bool
is_column(const Var *var, const RelOptInfo *rel, AttrNumber number)
{
	return (Index) var->varno == rel->relid && var->varattno == number;
}

bool
describe_grouped_column(const Probing *probing, AttrNumber number, VariableStatData *column)
{
	const GroupOverride *override = probing->groups;
	ListCell   *cell;

	foreach(cell, override ? override->columns : NIL)
		if (is_column(lfirst(cell), column->rel, number))
		{
			give_distinct_count(column, is_column(override->carrier, column->rel, number) ? override->distinct : 1);
			column->isunique = false;
			return true;
		}
	return false;
}

/* Makes each grouped relation look unfiltered and large enough, so that the formula leaves the count as it is. */
static void
disguise_relations(PlannerInfo *root, GroupOverride *override)
{
	Bitmapset  *done = NULL;
	ListCell   *cell;

	foreach(cell, override->columns)
	{
		RelOptInfo *rel = root->simple_rel_array[lfirst_node(Var, cell)->varno];

		if (rel == NULL || bms_is_member(rel->relid, done))
			continue;

		SavedRelation *saved = palloc(sizeof(SavedRelation));

		done = bms_add_member(done, rel->relid);
		*saved = (SavedRelation) {rel, rel->rows, rel->tuples, rel->statlist};
		override->saved = lappend(override->saved, saved);
		rel->tuples = rel->rows = Max(rel->rows, override->distinct);
		rel->statlist = NIL;
	}
}

void
end_group_override(Probing *probing)
{
	ListCell   *cell;

	foreach(cell, probing->groups ? probing->groups->saved : NIL)
	{
		const SavedRelation *saved = lfirst(cell);

		saved->rel->rows = saved->rows;
		saved->rel->tuples = saved->tuples;
		saved->rel->statlist = saved->statistics;
	}
	probing->groups = NULL;
}

static double
ratio_of(double a, double b)
{
	return Max(a / b, b / a);
}

/* A wide join needs several probes for its groups. If it yields few rows and nothing is planned above, no count pays. */
static bool
is_worth_counting(const PlannerInfo *root, RelOptInfo *input)
{
	return !IS_DUMMY_REL(input) && (root->parent_root != NULL || input->rows >= FEW_ROWS ||
									bms_num_members(root->all_baserels) < MANY_TABLES || probe_mode == PROBES_FORCED);
}

void
begin_group_override(Probing *probing, RelOptInfo *input)
{
	PlannerInfo *root = probing->root;
	List	   *keys = probing->groups == NULL && uses_source("groups") && is_worth_counting(root, input) ? grouping_keys(root) : NIL;
	double		groups = keys != NIL ? count_groups(probing, root, keys, input->rows) : -1;
	ListCell   *cell;

	if (groups < 0)
		return;

	GroupOverride *override = palloc0(sizeof(GroupOverride));
	double		usual_error = ratio_of(planner_groups(root, keys, input->rows), groups);

	/* The planner counts a boolean key as two values without asking. */
	override->distinct = groups;
	foreach(cell, keys)
		if (exprType(lfirst(cell)) == BOOLOID)
			override->distinct /= 2;
		else
			override->columns = list_concat(override->columns,
											pull_var_clause(lfirst(cell), PVC_RECURSE_AGGREGATES | PVC_RECURSE_WINDOWFUNCS |
															PVC_RECURSE_PLACEHOLDERS));
	probing->groups = override;
	disguise_relations(root, override);

	/* It drops a column that a join makes equal to another, so not every one can carry the count. */
	foreach(cell, override->columns)
	{
		override->carrier = lfirst(cell);

		double		planned = planner_groups(root, keys, input->rows);

		if (ratio_of(planned, groups) < usual_error)
		{
			probing->counts++;
			note_probe(root, NULL, "%.0f group%s", planned, planned == 1 ? "" : "s");
			return;
		}
	}
	end_group_override(probing);
}
