/*
 * A filter such as "week = (SELECT week FROM days WHERE day = ...)" compares with a value that the planner does not
 * know. If the subquery reads few rows, a probe reads that value, and the filter is counted as if it were written out.
 */
#include "probe/question.h"

#include "access/transam.h"
#include "utils/fmgroids.h"

/* A table's own filters, while it has others. */
typedef struct SavedFilters
{
	RelOptInfo *rel;
	List	   *filters;
} SavedFilters;

PlannerInfo *
block_of_scalar(const PlannerInfo *root, const Node *value)
{
	const Param *parameter = IsA(value, Param) && ((Param *) value)->paramkind == PARAM_EXEC ? (Param *) value : NULL;
	ListCell   *cell;

	for (; parameter && root; root = root->parent_root)
		foreach(cell, root->init_plans)
		{
			const SubPlan *subquery = lfirst(cell);

			if (subquery->subLinkType == EXPR_SUBLINK && list_member_int(subquery->setParam, parameter->paramid))
				return list_nth(root->glob->subroots, subquery->plan_id - 1);
		}
	return NULL;
}

/* Estimating a filter calls its operator outside the sandbox. PostgreSQL's own comparisons fail for no value. */
static bool
is_plain_comparison(const OpExpr *test)
{
	RegProcedure estimator = is_opclause(test) && test->opno < FirstGenbkiObjectId ? get_oprrest(test->opno) : InvalidOid;

	return (estimator == F_EQSEL || estimator == F_SCALARLTSEL || estimator == F_SCALARLESEL ||
			estimator == F_SCALARGTSEL || estimator == F_SCALARGESEL) &&
		(OidIsValid(test->inputcollid) || !type_is_collatable(exprType(linitial(test->args))));
}

/* The filter with a subquery's value in place of the subquery, or else the filter itself. */
static RestrictInfo *
with_value(Probing *probing, PlannerInfo *root, RestrictInfo *filter)
{
	OpExpr	   *test = (OpExpr *) filter->clause;

	for (int side = 0; side < 2 && !filter->pseudoconstant && is_opclause(test) && list_length(test->args) == 2; side++)
	{
		Node	   *operand = list_nth(test->args, side);
		PlannerInfo *block = block_of_scalar(root, (Node *) without_relabeling((Expr *) operand));
		List	   *values;

		if (block == NULL || !is_plain_comparison(test) || !values_of_block(probing, block, 1, &values) ||
			list_length(values = new_values(values, NIL)) != 1 ||
			exprType(linitial(values)) != exprType((Node *) without_relabeling((Expr *) operand)))
			continue;

		Const	   *value = copyObjectImpl(linitial(values));
		OpExpr	   *written_out = copyObjectImpl(test);

		value->consttype = exprType(operand);
		value->constcollid = exprCollation(operand);
		lfirst(list_nth_cell(written_out->args, side)) = value;
		return is_safe_expression((Node *) written_out) ? make_filter(root, (Expr *) written_out) : filter;
	}
	return filter;
}

List *
resolve_scalars(Probing *probing, PlannerInfo *root)
{
	List	   *saved = NIL;
	ListCell   *cell;

	if (!uses_source("scalars"))
		return NIL;
	for (int relid = -1; (relid = bms_next_member(root->all_baserels, relid)) >= 0;)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];
		List	   *filters = NIL;

		foreach(cell, rel->rtekind == RTE_RELATION ? rel->baserestrictinfo : NIL)
			filters = lappend(filters, with_value(probing, root, lfirst(cell)));
		if (list_difference_ptr(filters, rel->baserestrictinfo) == NIL || !may_probe(root, rel))
			continue;

		SavedFilters *own = palloc(sizeof(SavedFilters));

		*own = (SavedFilters) {rel, rel->baserestrictinfo};
		saved = lappend(saved, own);
		rel->baserestrictinfo = filters;
		note_probe(root, rel, "counted with a subquery's value");
	}
	return saved;
}

void
restore_filters(List *saved)
{
	ListCell   *cell;

	foreach(cell, saved)
		((SavedFilters *) lfirst(cell))->rel->baserestrictinfo = ((SavedFilters *) lfirst(cell))->filters;
}
