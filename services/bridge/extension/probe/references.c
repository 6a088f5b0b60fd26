/*
 * A table is often filtered through another: "the posts of the author named x", by a join or by a subquery. If few rows
 * of the other table pass, their keys are read, and become a filter that a probe can test on the first table alone.
 */
#include "probe/question.h"

/* Completes a reference whose key is set. False unless that comes from a table of which few rows may be read. */
static bool
find_source(Reference *reference)
{
	RelOptInfo *rel = is_safe_expression((Node *) reference->key) ? only_relation_of(reference->root, (Node *) reference->key) : NULL;

	reference->rel = rel;
	return rel && rel->baserestrictinfo != NIL && (rel->rows <= MAX_VALUES || reference->shares_order) &&
		OidIsValid(reference->operator) && may_probe(reference->root, rel);
}

/* Whether the filter is "column = (SELECT key FROM ...)", and can be followed. */
static bool
refers_to_subquery(PlannerInfo *root, const RestrictInfo *filter, Reference *reference)
{
	const OpExpr *test = (OpExpr *) filter->clause;

	if (filter->mergeopfamilies == NIL)
		return false;

	bool		is_forward = contain_var_clause(linitial(test->args));
	Node	   *value = (Node *) without_relabeling(list_nth(test->args, is_forward));

	reference->root = block_of_scalar(root, value);
	if (reference->root == NULL)
		return false;
	reference->column = list_nth(test->args, !is_forward);
	reference->operator = is_forward ? test->opno : get_commutator(test->opno);
	reference->collation = test->inputcollid;
	reference->key = linitial_node(TargetEntry, reference->root->parse->targetList)->expr;
	return exprType((Node *) reference->key) == exprType(value) && find_source(reference);
}

/* The rows of `rel` that the planner expects to find a partner in `other`. */
static double
joined_rows(const Probing *probing, const RelOptInfo *rel, const RelOptInfo *other)
{
	const QueryBlock *block = probing->block;
	double		counted = block ? rows_of(block, set_of(block, bms_union(rel->relids, other->relids))) : -1;

	return Min(counted >= 0 ? counted : rel->rows * other->rows / Max(other->tuples, 1), rel->rows);
}

/* Replaces `best` with any reference in the class that leaves fewer rows of `rel`. */
static void
find_in_class(const Probing *probing, RelOptInfo *rel, const EquivalenceClass *class, Reference *best)
{
	List	   *order = probing->root->query_pathkeys;
	const EquivalenceMember *own = NULL;
	ListCell   *cell;

	foreach(cell, class->ec_members)
		if (bms_equal(lfirst_node(EquivalenceMember, cell)->em_relids, rel->relids))
			own = lfirst(cell);
	foreach(cell, own ? class->ec_members : NIL)
	{
		const EquivalenceMember *member = lfirst(cell);

		if (member->em_is_child || bms_overlap(member->em_relids, rel->relids))
			continue;

		Oid			equals = get_opfamily_member(linitial_oid(class->ec_opfamilies), own->em_datatype, member->em_datatype,
												 BTEqualStrategyNumber);
		Reference	reference = {own->em_expr, equals, class->ec_collation, probing->root, .key = member->em_expr};

		reference.shares_order = order != NIL && linitial_node(PathKey, order)->pk_eclass == class &&
			exprType((Node *) own->em_expr) == exprType((Node *) member->em_expr);
		if (!find_source(&reference))
			continue;
		reference.rows = joined_rows(probing, rel, reference.rel);
		if (reference.rows < best->rows)
			*best = reference;
	}
}

const Reference *
find_reference(const Probing *probing, RelOptInfo *rel)
{
	Reference  *best = palloc0(sizeof(Reference));
	ListCell   *cell;

	best->rows = rel->rows;
	foreach(cell, rel->baserestrictinfo)
		if (refers_to_subquery(probing->root, lfirst(cell), best))
			return best;
	*best = (Reference) {.rows = rel->rows / 2};
	foreach(cell, rel->has_eclass_joins ? probing->root->eq_classes : NIL)
		if (!lfirst_node(EquivalenceClass, cell)->ec_has_const && !lfirst_node(EquivalenceClass, cell)->ec_has_volatile)
			find_in_class(probing, rel, lfirst(cell), best);
	return best->rel ? best : NULL;
}

Expr *
filter_for_reference(Probing *probing, const Reference *reference)
{
	List	   *keys;

	if (!read_values(probing, reference->root, reference->rel, NULL, reference->key, &keys))
		return NULL;
	return filter_for_values(reference->column, reference->operator, reference->collation, reference->key, keys);
}
