/*
 * PostgreSQL hashes the subquery of a NOT IN only if it fits in memory, and otherwise searches it anew for each outer
 * row. hashed_not_in passes the left side down as parameters to a node that finds the one row that decides the answer
 * (hashed_rows.c). The SubPlan then tests that row as it would any other. The same serves <> ALL, and IN under an OR.
 */
#include "rewrite/plans.h"
#include "rewrite/queries.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"

/* The planner charges a call for half of the rows. Reading, hashing and storing all of them takes about this many. */
#define CALLS_TO_BUILD 4

static bool
is_output_param(const Node *node, const SubPlan *call)
{
	return IsA(node, Param) && ((const Param *) node)->paramkind == PARAM_EXEC &&
		list_member_int(call->paramIds, ((const Param *) node)->paramid);
}

static bool
reads_subquery(Node *node, SubPlan *call)
{
	return node && (is_output_param(node, call) || expression_tree_walker(node, reads_subquery, call));
}

static bool
reads_other_values(Node *node, SubPlan *call)
{
	if (node == NULL || is_output_param(node, call))
		return false;
	return IsA(node, Var) || IsA(node, Param) || IsA(node, Aggref) || IsA(node, WindowFunc) || IsA(node, GroupingFunc) ||
		IsA(node, SubPlan) || expression_tree_walker(node, reads_other_values, call);
}

/* The equalities, one a column, that all hold for a row that ends the search. NIL if they cannot be hashed. */
static List *
equalities_of(SubPlan *call)
{
	if (call->useHashTable || call->parParam != NIL || call->testexpr == NULL ||
		(call->subLinkType != ANY_SUBLINK && call->subLinkType != ALL_SUBLINK))
		return NIL;

	Node	   *test = copyObjectImpl(call->testexpr);
	List	   *equalities = operands_of(call->subLinkType == ALL_SUBLINK ? negate_clause(test) : test, AND_EXPR);
	ListCell   *cell;

	foreach(cell, equalities)
	{
		OpExpr	   *equality = lfirst(cell);

		if (!is_opclause(equality) || list_length(equality->args) != 2 || !op_strict(equality->opno) ||
			!op_hashjoinable(equality->opno, exprType(linitial(equality->args))) ||
			reads_subquery(linitial(equality->args), call) || reads_other_values(lsecond(equality->args), call))
			return NIL;
		/* The original evaluates a later column only where the earlier ones are equal. */
		if (foreach_current_index(cell) > 0 && can_fail((Node *) equality->args, NULL))
			return NIL;
		set_opfuncid(equality);
	}
	return equalities;
}

static Param *
new_param(PlannedStmt *statement, const Node *value)
{
	Param	   *param = makeNode(Param);

	param->paramkind = PARAM_EXEC;
	param->paramid = list_length(statement->paramExecTypes);
	param->paramtype = exprType(value);
	param->paramtypmod = exprTypmod(value);
	param->paramcollid = exprCollation(value);
	param->location = -1;
	statement->paramExecTypes = lappend_oid(statement->paramExecTypes, param->paramtype);
	return param;
}

static CustomScan *
cover_with_hash(PlannedStmt *statement, SubPlan *call, List **covers)
{
	CustomScan *cover = add_cover(statement, place_of(statement, call), &hashed_not_in_methods, CALLS_TO_BUILD, covers);
	Plan	   *input = cover->scan.plan.lefttree;
	List	   *equalities = equalities_of(call);
	List	   *keys = NIL;
	List	   *values = NIL;
	ListCell   *cell;

	/* The node stores the rows itself. */
	if (IsA(input, Material))
	{
		cover->scan.plan.lefttree = input->lefttree;
		cover->scan.plan.initPlan = input->initPlan;
	}
	foreach(cell, equalities)
	{
		OpExpr	   *equality = lfirst(cell);

		linitial(equality->args) = new_param(statement, linitial(equality->args));
		keys = lappend(keys, linitial(equality->args));
		values = lappend(values, lsecond(equality->args));
	}
	cover->custom_exprs = list_make4(make_ands_explicit(equalities), equalities, keys, values);
	cover->custom_private = list_copy(call->paramIds);
	return cover;
}

/* CASE WHEN EXISTS (the subquery) THEN value END. With no rows to compare, the original never evaluates the value. */
static Node *
unless_empty(Node *value, const SubPlan *call)
{
	SubPlan    *exists = copyObjectImpl(call);
	CaseWhen   *when = makeNode(CaseWhen);
	CaseExpr   *guard = makeNode(CaseExpr);
	ListCell   *cell;

	/* A key of NULLs finds the first row. */
	exists->subLinkType = EXISTS_SUBLINK;
	exists->testexpr = NULL;
	exists->paramIds = NIL;
	exists->per_call_cost = 0;
	foreach(cell, exists->args)
		lfirst(cell) = makeNullConst(exprType(lfirst(cell)), -1, InvalidOid);
	when->expr = (Expr *) exists;
	when->result = (Expr *) value;
	guard->casetype = exprType(value);
	guard->casecollid = exprCollation(value);
	guard->args = list_make1(when);
	guard->defresult = (Expr *) makeNullConst(guard->casetype, -1, guard->casecollid);
	return (Node *) guard;
}

/* Makes the call set the node's keys. */
static void
pass_keys(SubPlan *call, List *equalities, const CustomScan *cover)
{
	ListCell   *equality;
	ListCell   *key;

	forboth(equality, equalities, key, list_nth(cover->custom_exprs, HASHED_KEYS))
	{
		call->parParam = lappend_int(call->parParam, lfirst_node(Param, key)->paramid);
		call->args = lappend(call->args, linitial(lfirst_node(OpExpr, equality)->args));
	}
	if (can_fail(linitial(call->args), NULL))
		linitial(call->args) = unless_empty(linitial(call->args), call);
}

/* Whether the call compares as the one did for which the node was made. */
static bool
fits(List *equalities, const CustomScan *cover)
{
	List	   *hashed = list_nth(cover->custom_exprs, HASHED_OPERATORS);
	ListCell   *ours;
	ListCell   *theirs;

	forboth(ours, equalities, theirs, hashed)
		if (lfirst_node(OpExpr, ours)->opno != lfirst_node(OpExpr, theirs)->opno ||
			!equal(lsecond(lfirst_node(OpExpr, ours)->args), lsecond(lfirst_node(OpExpr, theirs)->args)))
			return false;
	return list_length(equalities) == list_length(hashed);
}

List *
hash_not_in(PlannedStmt *statement)
{
	List	   *calls = subplan_calls_in(statement);
	List	   *covers = NIL;
	ListCell   *cell;

	foreach(cell, calls)
	{
		SubPlan    *call = lfirst(cell);
		List	   *equalities = equalities_of(call);
		Plan	   *top = *place_of(statement, call);

		if (equalities == NIL)
			continue;

		CustomScan *cover = rewrite_name_of(top) ? (CustomScan *) top : cover_with_hash(statement, call, &covers);

		if (cover->methods == &hashed_not_in_methods && fits(equalities, cover))
			pass_keys(call, equalities, cover);
	}
	return covers;
}
