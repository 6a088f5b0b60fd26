/* Translates a clause on one table into a Predicate of services/query/query.ts. */
#include "describe/request.h"

#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "utils/array.h"

#define MAX_LIST_VALUES 1000
/* The most levels that one leaf of a clause can turn into. */
#define LEAF_DEPTH 3

/* Starts a predicate on one column. The caller adds its other keys. */
static void
open_leaf(StringInfo out, const char *kind, const Column *column)
{
	write_literal(out, "{\"kind\":\"");
	appendStringInfoString(out, kind);
	write_literal(out, "\",\"column\":");
	write_column_name(out, column);
}

/* Wraps what follows in a NOT, if it is negated. */
static void
open_not(StringInfo out, bool negated)
{
	if (negated)
		write_literal(out, "{\"kind\":\"not\",\"arg\":");
}

/* Ends a predicate, and the NOT around it if there is one. */
static void
close_leaf(StringInfo out, bool negated)
{
	appendStringInfoString(out, negated ? "}}" : "}");
}

/* Starts an AND or an OR. */
static void
open_junction(StringInfo out, bool is_or)
{
	appendStringInfoString(out, is_or ? "{\"kind\":\"or\",\"args\":[" : "{\"kind\":\"and\",\"args\":[");
}

static void
write_null_test(StringInfo out, const Column *column, bool negated)
{
	open_not(out, negated);
	open_leaf(out, "null", column);
	close_leaf(out, negated);
}

/* Writes a constant that is compared with the column. Returns false if their types are of different classes. */
static bool
write_value(StringInfo out, const Column *column, const Const *value)
{
	Oid			type = value->consttype == ANYENUMOID ? column->type : getBaseType(value->consttype);

	return class_of_type(type) == class_of_type(column->type) &&
		write_constant(out, value->constvalue, type, column->type);
}

/* Whether the operator is a built-in LIKE or ILIKE. */
static bool
is_like(Oid operator, bool *ignores_case)
{
	*ignores_case = operator == OID_TEXT_ICLIKE_OP || operator == OID_BPCHAR_ICLIKE_OP ||
		operator == OID_NAME_ICLIKE_OP;
	return *ignores_case || operator == OID_TEXT_LIKE_OP || operator == OID_BPCHAR_LIKE_OP ||
		operator == OID_NAME_LIKE_OP;
}

/* Writes LIKE, ILIKE or their negation. */
static bool
write_like(StringInfo out, const Column *column, Oid operator, Oid collation, const Const *pattern)
{
	bool		ignores_case;
	bool		negated = !is_like(operator, &ignores_case);

	if (negated && !is_like(get_negator(operator), &ignores_case))
		return false;
	/* LIKE sees the padding of char(n), and a cast to text removes it. */
	if (class_of_type(column->type) != TYPE_TEXT || (column->type == BPCHAROID) != (column->compared_type == BPCHAROID))
		return false;
	if (!OidIsValid(collation) || !get_collation_isdeterministic(collation))
		return false;
	open_not(out, negated);
	open_leaf(out, "like", column);
	appendStringInfo(out, ",\"ignoreCase\":%s,\"pattern\":", ignores_case ? "true" : "false");
	bool		written = write_value(out, column, pattern);

	close_leaf(out, negated);
	return written;
}

/* Writes "column OPERATOR value". */
static bool
write_test(StringInfo out, const Column *column, Oid operator, Oid collation, const Const *value)
{
	const char *comparison = comparison_of(operator, collation, column);

	if (value->constisnull)
	{
		write_literal(out, "{\"kind\":\"constant\",\"value\":null}");
		return comparison != NULL;
	}
	if (comparison == NULL)
		return write_like(out, column, operator, collation, value);
	open_leaf(out, "compare", column);
	appendStringInfo(out, ",\"op\":\"%s\",\"value\":", comparison);
	bool		written = write_value(out, column, value);

	close_leaf(out, false);
	return written;
}

/* Writes a binary operator between two columns, or between a column and a constant in either order. */
static bool
write_operator(StringInfo out, QueryBlock *block, const OpExpr *clause)
{
	Column		left;
	Column		right;

	if (list_length(clause->args) != 2)
		return false;

	bool		has_left = as_column(block, linitial(clause->args), &left);
	bool		has_right = as_column(block, lsecond(clause->args), &right);

	if (has_left && has_right)
	{
		const char *comparison = comparison_of(clause->opno, clause->inputcollid, &left);

		if (comparison == NULL || !are_comparable(&left, &right) || left.var->varcollid != right.var->varcollid)
			return false;
		appendStringInfo(out, "{\"kind\":\"columns\",\"op\":\"%s\",\"left\":", comparison);
		write_column_name(out, &left);
		write_literal(out, ",\"right\":");
		write_column_name(out, &right);
		close_leaf(out, false);
		return true;
	}
	if (!has_left && !has_right)
		return false;

	Const	   *value = as_constant(block, has_left ? lsecond(clause->args) : linitial(clause->args), clause->opno);
	Oid			operator = has_left ? clause->opno : get_commutator(clause->opno);

	return value && write_test(out, has_left ? &left : &right, operator, clause->inputcollid, value);
}

/* IN, NOT IN, and any other operator with ANY or ALL. */
static bool
write_list_test(StringInfo out, QueryBlock *block, const ScalarArrayOpExpr *clause)
{
	Column		column;
	Const	   *list;

	if (!as_column(block, linitial(clause->args), &column) ||
		(list = as_constant(block, lsecond(clause->args), clause->opno)) == NULL || list->constisnull)
		return false;

	ArrayType  *array = DatumGetArrayTypeP(list->constvalue);
	int			length = ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));

	if (length > MAX_LIST_VALUES)
		return false;
	if (length == 0)
	{
		appendStringInfo(out, "{\"kind\":\"constant\",\"value\":%s}", clause->useOr ? "false" : "true");
		return true;
	}

	const char *comparison = comparison_of(clause->opno, clause->inputcollid, &column);
	bool		is_in = comparison && strcmp(comparison, clause->useOr ? "=" : "<>") == 0;
	bool		negated = is_in && !clause->useOr;
	Const		value = {.consttype = ARR_ELEMTYPE(array)};
	ArrayIterator values = array_create_iterator(array, 0, NULL);

	open_not(out, negated);
	if (is_in)
	{
		open_leaf(out, "in", &column);
		write_literal(out, ",\"values\":[");
	}
	else
		open_junction(out, clause->useOr);
	while (array_iterate(values, &value.constvalue, &value.constisnull))
	{
		write_separator(out);
		if (is_in && value.constisnull)
			write_literal(out, "null");
		else if (!(is_in ? write_value(out, &column, &value) :
				   write_test(out, &column, clause->opno, clause->inputcollid, &value)))
			return false;
	}
	write_literal(out, "]");
	close_leaf(out, negated);
	return true;
}

/* Writes "column = true" or "column = false". */
static void
write_truth(StringInfo out, const Column *column, bool truth)
{
	open_leaf(out, "compare", column);
	appendStringInfo(out, ",\"op\":\"=\",\"value\":\"%c\"}", truth ? 't' : 'f');
}

/* These tests are never null: IS TRUE is "= true and not null", IS NOT TRUE is "= false or null". */
static bool
write_boolean_test(StringInfo out, QueryBlock *block, const BooleanTest *clause)
{
	BoolTestType test = clause->booltesttype;
	bool		passes_null = test == IS_NOT_TRUE || test == IS_NOT_FALSE;
	Column		column;

	if (!as_column(block, (Node *) clause->arg, &column))
		return false;
	if (test == IS_UNKNOWN || test == IS_NOT_UNKNOWN)
	{
		write_null_test(out, &column, test == IS_NOT_UNKNOWN);
		return true;
	}
	open_junction(out, passes_null);
	write_truth(out, &column, test == IS_TRUE || test == IS_NOT_FALSE);
	write_separator(out);
	write_null_test(out, &column, !passes_null);
	write_literal(out, "]}");
	return true;
}

/* From a value that is not null, a column is distinct if it differs or is null. */
static bool
write_distinct_test(StringInfo out, QueryBlock *block, const DistinctExpr *clause)
{
	Column		column;
	Const	   *value;

	if (!as_column(block, linitial(clause->args), &column) ||
		(value = as_constant(block, lsecond(clause->args), clause->opno)) == NULL || value->constisnull)
		return false;
	open_junction(out, true);
	write_null_test(out, &column, false);
	write_separator(out);
	bool		written = write_test(out, &column, get_negator(clause->opno), clause->inputcollid, value);

	write_literal(out, "]}");
	return written;
}

/* Writes any clause, by recursion through NOT, AND and OR. */
static bool
write_node(StringInfo out, QueryBlock *block, Node *clause, int depth)
{
	Column		column;
	ListCell   *cell;

	if (depth + LEAF_DEPTH > MAX_PREDICATE_DEPTH)
		return false;
	if (is_notclause(clause))
	{
		open_not(out, true);
		bool		written = write_node(out, block, (Node *) get_notclausearg(clause), depth + 1);

		write_literal(out, "}");
		return written;
	}

	switch (nodeTag(clause))
	{
		case T_BoolExpr:
			if (list_length(((BoolExpr *) clause)->args) > MAX_LIST_VALUES)
				return false;
			open_junction(out, is_orclause(clause));
			foreach(cell, ((BoolExpr *) clause)->args)
			{
				write_separator(out);
				if (!write_node(out, block, lfirst(cell), depth + 1))
					return false;
			}
			write_literal(out, "]}");
			return true;
		case T_OpExpr:
			return write_operator(out, block, (OpExpr *) clause);
		case T_ScalarArrayOpExpr:
			return write_list_test(out, block, (ScalarArrayOpExpr *) clause);
		case T_BooleanTest:
			return write_boolean_test(out, block, (BooleanTest *) clause);
		case T_DistinctExpr:
			return write_distinct_test(out, block, (DistinctExpr *) clause);
		case T_NullTest:
			if (((NullTest *) clause)->argisrow || !as_column(block, (Node *) ((NullTest *) clause)->arg, &column))
				return false;
			write_null_test(out, &column, ((NullTest *) clause)->nulltesttype == IS_NOT_NULL);
			return true;
		default:
			if (!as_column(block, clause, &column) || column.type != BOOLOID)
				return false;
			write_truth(out, &column, true);
			return true;
	}
}

bool
write_predicate(StringInfo out, QueryBlock *block, Node *clause)
{
	return write_node(out, block, clause, 0);
}
