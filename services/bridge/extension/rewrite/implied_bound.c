/*
 * implied_bound adds a bound that every arm of an OR implies, from which an index scan can start:
 *
 *     a > 7 OR (a = 7 AND b > 3)   also gets   (a, b) >= (7, 3)
 *
 * The OR stays, so the bound only has to hold for each row that passes it.
 */
#include "rewrite/queries.h"

#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "rewrite/rewriteManip.h"
#include "utils/typcache.h"

/* Multiplying out nested ORs can be exponential. Past this, one is left as it is. */
#define MAX_ARMS 32
/* An arm's further conditions are not searched. */
#define MAX_CONDITIONS 32

/* A comparison of a B-tree's, turned so that the key is on the left. */
typedef struct Comparison
{
	Node	   *key;
	Node	   *value;
	int			strategy;
	Oid			operator;
	Oid			family;
	Oid			key_type;
	Oid			value_type;
	Oid			collation;
} Comparison;

/* Multiplies the condition out into arms, each a list of conditions that all hold. */
static List *
arms_of(Node *condition)
{
	List	   *arms = is_orclause(condition) ? NIL : list_make1(NIL);
	ListCell   *operand;
	ListCell   *left;
	ListCell   *right;

	check_stack_depth();
	if (!is_orclause(condition) && !is_andclause(condition))
		return list_make1(list_make1(condition));
	foreach(operand, ((BoolExpr *) condition)->args)
	{
		List	   *inner = arms_of(lfirst(operand));
		List	   *product = NIL;

		if (is_orclause(condition))
			product = list_concat(arms, inner);
		else
			foreach(left, arms)
				foreach(right, inner)
					product = lappend(product, list_truncate(list_concat_copy(lfirst(left), lfirst(right)), MAX_CONDITIONS));
		arms = product;
		if (list_length(arms) > MAX_ARMS)
			return list_make1(list_make1(condition));
	}
	return arms;
}

static Oid
btree_family_of(Node *value)
{
	return lookup_type_cache(exprType(value), TYPECACHE_BTREE_OPFAMILY)->btree_opf;
}

/* Reads the condition as a comparison of `key`. With no key given, the first side that reads a table is taken. */
static bool
read_comparison(Node *condition, Node *key, Comparison *out)
{
	OpExpr	   *call = (OpExpr *) condition;

	if (!is_opclause(condition) || list_length(call->args) != 2)
		return false;

	bool		is_turned = key ? !equal(linitial(call->args), key) : bms_is_empty(entries_read_by(linitial(call->args)));

	out->key = is_turned ? lsecond(call->args) : linitial(call->args);
	out->value = is_turned ? linitial(call->args) : lsecond(call->args);
	out->operator = is_turned ? get_commutator(call->opno) : call->opno;
	out->family = btree_family_of(out->key);
	out->collation = call->inputcollid;
	if ((key && !equal(out->key, key)) || !op_in_opfamily(out->operator, out->family))
		return false;
	get_op_opfamily_properties(out->operator, out->family, false, &out->strategy, &out->key_type, &out->value_type);

	Bitmapset  *entries = entries_read_by(out->key);

	return bms_membership(entries) == BMS_SINGLETON && !bms_overlap(entries, entries_read_by(out->value));
}

static bool
is_strict_bound(int strategy)
{
	return strategy == BTLessStrategyNumber || strategy == BTGreaterStrategyNumber;
}

/* The inclusive strategy on the same side, for an inequality. */
static int
side_of(int strategy)
{
	return strategy < BTEqualStrategyNumber ? BTLessEqualStrategyNumber : BTGreaterEqualStrategyNumber;
}

/* Finds what in the arm bounds the same key as `model`, on the same side and in the same order. */
static bool
find_bound(List *arm, const Comparison *model, Comparison *out)
{
	ListCell   *cell;

	foreach(cell, arm)
		if (read_comparison(lfirst(cell), model->key, out) && out->collation == model->collation &&
			exprType(out->value) == exprType(model->value) &&
			(out->strategy == BTEqualStrategyNumber || side_of(out->strategy) == side_of(model->strategy)))
			return true;
	return false;
}

/* The loosest of the values. LEAST and GREATEST skip a NULL, rightly: an arm that compares with NULL is never true. */
static Node *
loosest_of(List *values, const Comparison *model)
{
	if (list_length(values) == 1)
		return linitial(values);
	/* Across a change of clocks, timestamps are not in the order of the instants that they stand for. */
	if (btree_family_of(model->value) != model->family || op_volatile(model->operator) != PROVOLATILE_IMMUTABLE)
		return NULL;

	MinMaxExpr *extreme = makeNode(MinMaxExpr);

	extreme->minmaxtype = exprType(model->value);
	extreme->minmaxcollid = extreme->inputcollid = model->collation;
	extreme->op = side_of(model->strategy) == BTGreaterEqualStrategyNumber ? IS_LEAST : IS_GREATEST;
	extreme->args = values;
	extreme->location = -1;
	return (Node *) extreme;
}

/*
 * Widens `bound`, an inequality of one arm, into an inclusive one that all arms imply. Keeps in `arms` those whose rows
 * may lie on the bound itself. Returns false, and changes nothing, if there is none.
 */
static bool
widen(Comparison *bound, List **arms, QueryLevel *level)
{
	List	   *values = NIL;
	List	   *ties = NIL;
	Comparison	found;
	ListCell   *cell;

	foreach(cell, *arms)
	{
		if (!find_bound(lfirst(cell), bound, &found))
			return false;
		values = list_append_unique(values, found.value);
		if (!is_strict_bound(found.strategy))
			ties = lappend(ties, lfirst(cell));
	}

	Node	   *value = loosest_of(values, bound);
	Oid			operator = get_opfamily_member(bound->family, bound->key_type, bound->value_type, side_of(bound->strategy));
	List	   *parts = lcons(bound->key, list_copy(values));

	if (value == NULL || !OidIsValid(operator) || type_is_rowtype(exprType(bound->key)) ||
		checkExprHasSubLink((Node *) parts) || can_fail((Node *) parts, level))
		return false;
	bound->value = value;
	bound->operator = operator;
	*arms = ties;
	return true;
}

/* The inequalities of the arms, one for each key and side. Those that all arms share, the planner finds by itself. */
static List *
inequalities_in(List *arms)
{
	List	   *found = NIL;
	ListCell   *arm;
	ListCell   *cell;
	ListCell   *other;

	foreach(arm, arms)
		foreach(cell, (List *) lfirst(arm))
		{
			Comparison *next = palloc(sizeof(Comparison));
			bool		is_shared = list_length(arms) > 1;
			bool		is_known = false;

			if (!read_comparison(lfirst(cell), NULL, next) || next->strategy == BTEqualStrategyNumber)
				continue;
			foreach(other, arms)
				is_shared = is_shared && list_member(lfirst(other), lfirst(cell));
			foreach(other, found)
				is_known |= equal(((Comparison *) lfirst(other))->key, next->key) &&
					side_of(((Comparison *) lfirst(other))->strategy) == side_of(next->strategy);
			if (!is_shared && !is_known)
				found = lappend(found, next);
		}
	return found;
}

/* Adds the bound's column to the row, then any column that bounds all the arms that tie on those before. */
static void
extend_row(RowCompareExpr *row, const Comparison *bound, List *ties, QueryLevel *level)
{
	List	   *candidates = inequalities_in(ties);
	ListCell   *cell;

	row->opnos = lappend_oid(row->opnos, bound->operator);
	row->opfamilies = lappend_oid(row->opfamilies, bound->family);
	row->inputcollids = lappend_oid(row->inputcollids, bound->collation);
	row->largs = lappend(row->largs, bound->key);
	row->rargs = lappend(row->rargs, bound->value);
	foreach(cell, candidates)
	{
		Comparison *next = lfirst(cell);

		if (side_of(next->strategy) == side_of(bound->strategy) && !list_member(row->largs, next->key) &&
			list_length(row->largs) < INDEX_MAX_KEYS && widen(next, &ties, level))
		{
			extend_row(row, next, ties, level);
			return;
		}
	}
}

static Node *
condition_for(const Comparison *bound, List *ties, QueryLevel *level)
{
	RowCompareExpr *row = makeNode(RowCompareExpr);

#if PG_VERSION_NUM >= 180000
	row->cmptype = (CompareType) side_of(bound->strategy);
#else
	row->rctype = (RowCompareType) side_of(bound->strategy);
#endif
	extend_row(row, bound, ties, level);
	if (list_length(row->largs) > 1)
		return copyObjectImpl(row);
	return copyObjectImpl(make_opclause(bound->operator, BOOLOID, false, (Expr *) bound->key, (Expr *) bound->value,
										InvalidOid, bound->collation));
}

/* The bounds that the ORs of one WHERE or ON imply, and that it lacks. */
static List *
bounds_implied_by(Node *filter, QueryLevel *level)
{
	List	   *conditions = operands_of(filter, AND_EXPR);
	List	   *bounds = NIL;
	ListCell   *condition;
	ListCell   *cell;

	foreach(condition, conditions)
	{
		List	   *arms = is_orclause(lfirst(condition)) ? arms_of(lfirst(condition)) : NIL;
		List	   *candidates = inequalities_in(arms);

		foreach(cell, candidates)
		{
			List	   *ties = arms;

			if (widen(lfirst(cell), &ties, level))
				bounds = lappend(bounds, condition_for(lfirst(cell), ties, level));
		}
	}
	return list_difference(bounds, conditions);
}

/* Whether any WHERE or ON in this part of the join tree implies a bound. */
static bool
visit_filters(Node *node, QueryLevel *level, bool adds)
{
	if (node == NULL || IsA(node, RangeTblRef))
		return false;

	JoinExpr   *join = IsA(node, JoinExpr) ? (JoinExpr *) node : NULL;
	Node	  **filter = join ? &join->quals : &castNode(FromExpr, node)->quals;
	List	   *inputs = join ? list_make2(join->larg, join->rarg) : ((FromExpr *) node)->fromlist;
	List	   *bounds = bounds_implied_by(*filter, level);
	bool		is_found = bounds != NIL;
	ListCell   *cell;

	check_stack_depth();
	if (is_found && adds)
		*filter = (Node *) make_andclause(lcons(*filter, bounds));
	foreach(cell, inputs)
		is_found |= visit_filters(lfirst(cell), level, adds);
	return is_found;
}

bool
has_implied_bound(QueryLevel *level)
{
	return visit_filters((Node *) level->query->jointree, level, false);
}

bool
add_implied_bounds(QueryLevel *level)
{
	return visit_filters((Node *) level->query->jointree, level, true);
}
