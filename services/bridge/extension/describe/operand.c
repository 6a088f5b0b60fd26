/* Recognises the parts of a clause: columns, constants, and operators by their meaning and not their name. */
#include "describe/request.h"

#include "access/stratnum.h"
#include "access/transam.h"
#include "catalog/pg_type.h"
#include "port/pg_bitutils.h"
#include "utils/typcache.h"

/* A number type casts to those of higher rank with its order kept. */
static int
number_rank(Oid type)
{
	static const Oid widening[] = {INT2OID, INT4OID, INT8OID, NUMERICOID, FLOAT4OID, FLOAT8OID};

	for (int i = 0; i < (int) lengthof(widening); i++)
		if (widening[i] == type)
			return i + 1;
	return 0;
}

/* Whether this is a built-in cast that keeps the order and the equality of values, so that a model may ignore it. */
static bool
is_harmless_cast(const FuncExpr *call)
{
	if (call->funcformat == COERCE_EXPLICIT_CALL || call->funcid >= FirstNormalObjectId || list_length(call->args) != 1)
		return false;

	Oid			from = getBaseType(exprType(linitial(call->args)));
	Oid			to = call->funcresulttype;

	return (number_rank(from) > 0 && number_rank(from) < number_rank(to) && to != FLOAT4OID) ||
		(from == DATEOID && to == TIMESTAMPOID) || (from == BPCHAROID && to == TEXTOID);
}

/* Only types made after initdb can be domains over the types that we know. */
static Oid
base_type(Oid type)
{
	return type < FirstGenbkiObjectId ? type : getBaseType(type);
}

/* Recognises a column of one of the block's tables, under any harmless casts. */
bool
as_column(QueryBlock *block, Node *node, Column *column)
{
	Node	   *bare = node;

	for (;;)
	{
		if (IsA(bare, RelabelType))
			bare = (Node *) ((RelabelType *) bare)->arg;
		else if (IsA(bare, FuncExpr) && is_harmless_cast((FuncExpr *) bare))
			bare = linitial(((FuncExpr *) bare)->args);
		else
			break;
	}

	Var		   *var = (Var *) bare;

	if (!IsA(bare, Var) || var->varlevelsup != 0 || var->varattno <= 0 || is_nulled_column(var) ||
		set_of_relid(block, var->varno) == 0)
		return false;
	column->table = &block->tables[pg_rightmost_one_pos32(set_of_relid(block, var->varno))];
	column->var = var;
	column->type = base_type(var->vartype);
	/* A domain over an enum is relabelled to anyenum. */
	column->compared_type = exprType(node) == ANYENUMOID ? column->type : base_type(exprType(node));
	return true;
}

/* Identifies an operator by its strategy in the type's default B-tree family. */
const char *
comparison_of(Oid operator, Oid collation, const Column *column)
{
	static const char *const by_strategy[] = {NULL, "<", "<=", "=", ">=", ">"};
	TypeClass	class = class_of_type(column->type);

	if (class == TYPE_OTHER || class != class_of_type(column->compared_type))
		return NULL;
	if (OidIsValid(collation) && !get_collation_isdeterministic(collation))
		return NULL;

	Oid			family = lookup_type_cache(column->compared_type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;
	int			strategy = get_op_opfamily_strategy(operator, family);

	if (strategy == 0)
		return get_op_opfamily_strategy(get_negator(operator), family) == BTEqualStrategyNumber ? "<>" : NULL;
	if (class == TYPE_TEXT && strategy != BTEqualStrategyNumber && collation != column->var->varcollid)
		return NULL;
	return by_strategy[strategy];
}

/* A timestamp meets a timestamptz in the session's time zone, which no model knows. */
bool
are_comparable(const Column *a, const Column *b)
{
	return class_of_type(a->type) == class_of_type(b->type) &&
		(a->type == TIMESTAMPTZOID) == (b->type == TIMESTAMPTZOID);
}

void
write_column_name(StringInfo out, const Column *column)
{
	Table	   *table = column->table;

	table->columns = bms_add_member(table->columns, column->var->varattno);
	write_string(out, get_attname(table->rte->relid, column->var->varattno, true));
}
