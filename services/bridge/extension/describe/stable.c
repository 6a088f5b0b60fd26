/*
 * Folds an expression such as "now() - interval '1 day'" into the constant that a model needs. That runs code while
 * planning, which must not raise an error or have an effect that the statement would not have had without Rowcast.
 */
#include "describe/request.h"

#include "access/transam.h"
#include "catalog/pg_type.h"
#include "utils/fmgroids.h"

static bool
is_user_function(Oid function, void *unused)
{
	return function >= FirstNormalObjectId;
}

/* Finds what could run code that is not PostgreSQL's own. The functions that return XML can read views. */
static bool
find_user_code(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (check_functions_in_node(node, is_user_function, NULL))
		return true;
	if (IsA(node, FuncExpr) && ((FuncExpr *) node)->funcresulttype == XMLOID)
		return true;
	/* Reading text into a type of the user's, other than an enum, can run a domain's checks. */
	if ((IsA(node, CoerceViaIO) || IsA(node, FuncExpr)) && exprType(node) >= FirstNormalObjectId)
	{
		Oid			element = get_element_type(exprType(node));

		if (!type_is_enum(OidIsValid(element) ? element : exprType(node)))
			return true;
	}
	return expression_tree_walker(node, find_user_code, NULL);
}

bool
may_run_user_code(Node *node)
{
	return find_user_code(node, NULL);
}

/*
 * Whether the operator's selectivity function is one of those that evaluate the side without a column. For a user's
 * operator some of them give up first, as for "<>" without a negator.
 */
static bool
planner_folds_operand(Oid operator)
{
	switch (operator < FirstNormalObjectId ? get_oprrest(operator) : InvalidOid)
	{
		case F_EQSEL:
		case F_NEQSEL:
		case F_SCALARLTSEL:
		case F_SCALARLESEL:
		case F_SCALARGTSEL:
		case F_SCALARGESEL:
		case F_LIKESEL:
		case F_NLIKESEL:
		case F_ICLIKESEL:
		case F_ICNLIKESEL:
			return true;
		default:
			return false;
	}
}

/*
 * An expression is evaluated only if PostgreSQL has just done so for its own estimate, so it cannot fail, and only if
 * it is made of built-in functions, so the second evaluation cannot be noticed.
 */
Const *
as_constant(QueryBlock *block, Node *node, Oid operator)
{
	if (!IsA(node, Const) && planner_folds_operand(operator) && !contain_var_clause(node) && !may_run_user_code(node))
		node = estimate_expression_value(block->root, node);
	return IsA(node, Const) ? (Const *) node : NULL;
}
