/*
 * PostgreSQL takes every recursive CTE for ten steps of ten times its first rows. Most follow a link in one table, as
 * from a node to its parent or its children. This follows the same link, a step at a time, while the rows are few.
 */
#include "probe/question.h"

#include "parser/parsetree.h"

/* The time of the table's budget usually ends sooner. */
#define MAX_STEPS 64

/* start UNION [ALL] SELECT ... FROM cte JOIN table ON table.key = cte.link */
typedef struct Recursion
{
	PlannerInfo *start;
	PlannerInfo *step;
	RelOptInfo *table;
	Equality	equality;		/* with the table first */
	AttrNumber	link;
	bool		has_other_conditions;	/* such as a limit on the depth. They are not tested */
} Recursion;

typedef struct Walk
{
	double		rows;
	List	   *links;			/* the distinct values that were followed */
	bool		is_complete;
} Walk;

/* The planned block of one side of the UNION, if it only selects and joins. */
static PlannerInfo *
arm_of(const PlannerInfo *cte, const Node *side)
{
	const RelOptInfo *rel = IsA(side, RangeTblRef) ? cte->simple_rel_array[((RangeTblRef *) side)->rtindex] : NULL;
	const Query *query = rel && rel->subroot ? rel->subroot->parse : NULL;

	return query && rel->subroot->simple_rel_array && !query->hasAggs && !query->hasTargetSRFs && !query->groupClause &&
		!query->distinctClause && !query->limitCount && !query->limitOffset && !query->setOperations ? rel->subroot : NULL;
}

static Expr *
output_of(const PlannerInfo *arm, AttrNumber column)
{
	return get_tle_by_resno(arm->parse->targetList, column)->expr;
}

static bool
find_recursion(PlannerInfo *root, const RelOptInfo *rel, Recursion *recursion)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	PlannerInfo *cte = rte->rtekind == RTE_CTE && !rte->self_reference ? block_of_cte(root, rte) : NULL;
	const SetOperationStmt *both = cte && cte->hasRecursion ? (SetOperationStmt *) cte->parse->setOperations : NULL;
	RelOptInfo *earlier_rows = NULL;

	*recursion = (Recursion) {both ? arm_of(cte, both->larg) : NULL, both ? arm_of(cte, both->rarg) : NULL};

	PlannerInfo *step = recursion->step;

	if (recursion->start == NULL || step == NULL || bms_num_members(step->all_baserels) != 2 || step->join_info_list != NIL)
		return false;
	for (int relid = -1; (relid = bms_next_member(step->all_baserels, relid)) >= 0;)
		if (step->simple_rte_array[relid]->self_reference)
			earlier_rows = step->simple_rel_array[relid];
		else
			recursion->table = step->simple_rel_array[relid];

	List	   *equalities = earlier_rows && recursion->table ? equalities_between(step, recursion->table, earlier_rows) : NIL;

	if (list_length(equalities) != 1)
		return false;
	recursion->equality = *(Equality *) linitial(equalities);
	recursion->link = column_number(recursion->equality.sides[1]);
	recursion->has_other_conditions = earlier_rows->baserestrictinfo != NIL || earlier_rows->joininfo != NIL;
	return recursion->link > 0;
}

static Expr *
filter_for_links(const Recursion *recursion, List *links)
{
	const Equality *equality = &recursion->equality;

	return filter_for_values(equality->sides[0], equality->operator, equality->collation, equality->sides[1], links);
}

/* One column of the rows that a step adds for these links. */
static bool
read_step(Probing *probing, const Recursion *recursion, List *links, AttrNumber column, List **values)
{
	Expr	   *output = output_of(recursion->step, column);
	Expr	   *filter = filter_for_links(recursion, links);

	return filter && only_relation_of(recursion->step, (Node *) output) == recursion->table &&
		read_values(probing, recursion->step, recursion->table, filter, output, values);
}

/* Each link is followed once, so a cycle ends the walk. */
static Walk
walk(Probing *probing, const Recursion *recursion)
{
	Walk		walked = {0};
	List	   *found;

	if (!values_of_block(probing, recursion->start, recursion->link, &found))
		return walked;
	for (int step = 0; step < MAX_STEPS; step++)
	{
		List	   *links = new_values(found, walked.links);

		walked.rows += list_length(found);
		walked.links = list_concat(walked.links, links);
		walked.is_complete = links == NIL;
		if (walked.is_complete)
			break;
		if (read_step(probing, recursion, links, recursion->link, &found))
			continue;

		/* There are too many to list, but they can be counted. */
		Expr	   *filter = may_probe(recursion->step, recursion->table) ? filter_for_links(recursion, links) : NULL;

		if (filter)
			walked.rows += Max(count_rows(probing, recursion->step, recursion->table, list_make1(filter), MAX_VALUES), 0);
		break;
	}
	return walked;
}

bool
probe_recursion(Probing *probing, QueryBlock *block, RelOptInfo *rel)
{
	Recursion	recursion;

	if (!find_recursion(block->root, rel, &recursion))
		return false;

	Walk		walked = walk(probing, &recursion);
	double		rows = clamp_row_est(walked.rows);

	/* A walk that was cut off gives a floor, and one that left out conditions a ceiling. */
	if (rows < rel->tuples ? !walked.is_complete : recursion.has_other_conditions)
		return false;
	set_count(block, set_of(block, rel->relids), rel->rows * rows / Max(rel->tuples, 1), SOURCE_PROBE);
	rel->tuples = rows;
	note_probe(block->root, rel, "%s%.0f row%s, by following its links", walked.is_complete ? "" : "at least ", rows, rows == 1 ? "" : "s");
	return true;
}

bool
recursive_values(Probing *probing, PlannerInfo *root, RelOptInfo *rel, AttrNumber column, List **values)
{
	Recursion	recursion;
	List	   *later;

	if (rel->tuples > MAX_VALUES || !find_recursion(root, rel, &recursion) || recursion.has_other_conditions)
		return false;

	Walk		walked = walk(probing, &recursion);

	*values = walked.links;
	if (!walked.is_complete || column == recursion.link)
		return walked.is_complete;
	if (!values_of_block(probing, recursion.start, column, values) ||
		!read_step(probing, &recursion, walked.links, column, &later))
		return false;
	*values = list_concat(*values, later);
	return true;
}
