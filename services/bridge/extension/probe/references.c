/*
 * A table is often filtered through another: "the posts of the author named x", by a join or by a subquery. If few rows
 * of the other table pass, their keys are read, and become a filter that a probe can test on the first table alone.
 */
#include "probe/question.h"

#include "nodes/makefuncs.h"
#include "utils/array.h"

#define MAX_KEYS 100

/* The keys as an array, which is plain data. Its size is 0 if they are unknown. */
typedef union KeysAnswer
{
	char		bytes[2048];
	double		aligned;
} KeysAnswer;

/* Completes a reference whose key is set. False unless that comes from a table of which few rows may be read. */
static bool
find_source(Reference *reference)
{
	RelOptInfo *rel = is_safe_expression((Node *) reference->key) ? only_relation_of(reference->root, (Node *) reference->key) : NULL;

	reference->rel = rel;
	return rel && rel->baserestrictinfo != NIL && (rel->rows <= MAX_KEYS || reference->shares_order) &&
		OidIsValid(reference->operator) && may_probe(reference->root, rel);
}

/* Whether the filter is "column = (SELECT key FROM ...)", and can be followed. */
static bool
refers_to_subquery(PlannerInfo *root, const RestrictInfo *filter, Reference *reference)
{
	const OpExpr *test = (OpExpr *) filter->clause;
	ListCell   *cell;

	if (filter->mergeopfamilies == NIL)
		return false;

	bool		is_forward = contain_var_clause(linitial(test->args));
	Node	   *value = list_nth(test->args, is_forward);

	while (IsA(value, RelabelType))
		value = (Node *) ((RelabelType *) value)->arg;
	foreach(cell, IsA(value, Param) && ((Param *) value)->paramkind == PARAM_EXEC ? root->init_plans : NIL)
	{
		const SubPlan *subquery = lfirst(cell);

		if (subquery->subLinkType != EXPR_SUBLINK || !list_member_int(subquery->setParam, ((Param *) value)->paramid))
			continue;
		reference->column = list_nth(test->args, !is_forward);
		reference->operator = is_forward ? test->opno : get_commutator(test->opno);
		reference->collation = test->inputcollid;
		reference->root = list_nth(root->glob->subroots, subquery->plan_id - 1);
		reference->key = linitial_node(TargetEntry, reference->root->parse->targetList)->expr;
		return exprType((Node *) reference->key) == exprType(value) && find_source(reference);
	}
	return false;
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

static void
search_keys(Question *question, double end_ms)
{
	Search	   *search = question->searches[0];
	Oid			type = exprType(linitial(search->outputs));
	ListCell   *cell;

	run_search(search, end_ms);

	Evidence	evidence = weigh_evidence(search);

	question->tolerance = 0.01 * search->tuples;
	question->is_firm = is_thorough(search);
	if (evidence.rows_read == 0 || evidence.resolution > 0 || list_length(search->hits) > MAX_KEYS)
		return;

	ArrayBuildState *keys = initArrayResult(type, CurrentMemoryContext, false);

	foreach(cell, search->hits)
		if (!((Hit *) lfirst(cell))->nulls[0])
			accumArrayResult(keys, ((Hit *) lfirst(cell))->values[0], false, type, CurrentMemoryContext);

	Pointer		array = DatumGetPointer(makeArrayResult(keys, CurrentMemoryContext));

	if (VARSIZE(array) <= sizeof(KeysAnswer))
		memcpy(question->answer, array, VARSIZE(array));
}

Expr *
filter_for_reference(Probing *probing, const Reference *reference)
{
	Oid			array_type = get_array_type(exprType((Node *) reference->key));
	KeysAnswer *keys = palloc0(sizeof(KeysAnswer));
	Search	   *search = !OidIsValid(array_type) ? NULL :
		make_search(reference->root, reference->rel, reference->rel->baserestrictinfo, list_make1(reference->key));

	if (search == NULL || search->filters == NIL)
		return NULL;
	search->wanted_hits = MAX_KEYS + 1;
	search->is_uniform = true;

	Question	question = {
		.kind = "keys", .searches = {search}, .share = 0.8, .work = search_keys, .answer = keys, .answer_size = sizeof(KeysAnswer),
	};

	ask(probing, &question);
	if (VARSIZE(keys) == 0)
		return NULL;

	ScalarArrayOpExpr *filter = makeNode(ScalarArrayOpExpr);
	Const	   *list = makeConst(array_type, -1, exprCollation((Node *) reference->key), -1, PointerGetDatum(keys), false, false);

	filter->opno = reference->operator;
	filter->opfuncid = get_opcode(reference->operator);
	filter->useOr = true;
	filter->inputcollid = reference->collation;
	filter->args = list_make2(reference->column, list);
	filter->location = -1;
	return is_safe_expression((Node *) filter) ? (Expr *) filter : NULL;
}
