/*
 * Whether an expression might raise an error on some row. A rewrite evaluates conditions on rows that the original
 * never showed them, so in `kind = 'number' AND value::int > 5` the cast must stay where it is.
 */
#include "rewrite/queries.h"

#include "access/transam.h"
#include "catalog/pg_type.h"
#include "parser/parsetree.h"
#include "utils/catcache.h"
#include "utils/rel.h"
#include "utils/syscache.h"

/* Views and CTEs that read each other could make the search exponential. */
#define MAX_NODES 5000

typedef struct Search
{
	QueryLevel *level;
	int		   *nodes;
	bool		is_output;		/* in the select list of a subquery in FROM */
} Search;

/* PostgreSQL's functions that take any input, yet are not marked leakproof and belong to no index operator. */
static const char *const total_functions[] = {
	"lower", "upper", "btrim", "ltrim", "rtrim", "length", "char_length", "md5", "text", "textcat", "left", "right",
	"initcap", "reverse", "jsonb_object_field", "jsonb_object_field_text", "jsonb_array_element",
	"jsonb_array_element_text", "jsonb_extract_path", "jsonb_extract_path_text", "jsonb_typeof", "date", "cardinality",
	"array_length",
};

/* These fail only on a bad pattern. */
static const char *const pattern_functions[] = {
	"textlike", "textnlike", "texticlike", "texticnlike", "bpcharlike", "bpchariclike", "textregexeq", "texticregexeq",
};

static bool
is_listed(Oid function, const char *const *names, int count)
{
	const char *name = function < FirstGenbkiObjectId ? get_func_name(function) : NULL;

	for (int i = 0; name && i < count; i++)
		if (strcmp(name, names[i]) == 0)
			return true;
	return false;
}

static bool
is_integer(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

static bool
find_row_value(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, Param))
		return ((Param *) node)->paramkind != PARAM_EXTERN;
	if (IsA(node, Var) || IsA(node, CaseTestExpr) || IsA(node, SubLink) || IsA(node, SubPlan) || IsA(node, Aggref) ||
		IsA(node, WindowFunc) || IsA(node, GroupingFunc))
		return true;
	return expression_tree_walker(node, find_row_value, NULL);
}

/* The planner evaluates such an expression for its estimates, so an error would be the original's too. */
static bool
is_constant(Node *node)
{
	return !find_row_value(node, NULL);
}

static bool
is_total_function(Oid function)
{
	return get_func_leakproof(function) || is_listed(function, total_functions, lengthof(total_functions));
}

/* A cast of an integer to a wider kind of number. */
static bool
is_widening_cast(const FuncExpr *call)
{
	Oid			to = call->funcresulttype;

	return call->funcformat != COERCE_EXPLICIT_CALL && call->funcid < FirstGenbkiObjectId && list_length(call->args) == 1 &&
		is_integer(exprType(linitial(call->args))) && (to == INT8OID || to == NUMERICOID || to == FLOAT8OID);
}

/* An index may apply its operators to any value of the type. */
static bool
is_index_operator(Oid operator)
{
	CatCList   *uses = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(operator));
	bool		is_used = uses->n_members > 0;

	ReleaseSysCacheList(uses);
	return is_used;
}

static bool
is_total_operator(Oid operator, List *arguments)
{
	Oid			function = get_opcode(operator);

	if (is_listed(function, pattern_functions, lengthof(pattern_functions)))
		return is_constant(llast(arguments));
	/* Two rows may turn out to have columns that cannot be compared. */
	if (type_is_rowtype(exprType(linitial(arguments))))
		return false;
	return is_total_function(function) || is_index_operator(operator) || is_index_operator(get_negator(operator));
}

static bool
may_get_too_many_rows(const SubLink *link)
{
	Query	   *query = castNode(Query, link->subselect);

	if (link->subLinkType == EXISTS_SUBLINK || link->subLinkType == ANY_SUBLINK || link->subLinkType == ALL_SUBLINK)
		return false;
	return link->subLinkType != EXPR_SUBLINK || query->groupClause || query->groupingSets || query->hasTargetSRFs ||
		(!query->hasAggs && query->rtable != NIL);
}

/* From 18, a generated column may be computed as it is read. Column 0 is the whole row. */
static bool
is_virtual_column(Oid table_id, AttrNumber column)
{
	bool		is_virtual = false;

#ifdef ATTRIBUTE_GENERATED_VIRTUAL
	Relation	table = RelationIdGetRelation(table_id);

	if (table == NULL)
		return true;
	for (int i = 0; i < table->rd_att->natts; i++)
		is_virtual |= (column == 0 || column == i + 1) && TupleDescAttr(table->rd_att, i)->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL;
	RelationClose(table);
#endif
	return is_virtual;
}

static bool find_failure(Node *node, Search *search);

/* The planner may put a subquery's expression in the place of its column. */
static bool
column_can_fail(const Var *column, const Search *search)
{
	if (search->level == NULL)
		return false;

	Search		source = {level_above(search->level, column->varlevelsup), search->nodes, true};
	RangeTblEntry *entry = rt_fetch(column->varno, source.level->query->rtable);

	if (entry->rtekind == RTE_JOIN)
		return find_failure(column->varattno > 0 ? list_nth(entry->joinaliasvars, column->varattno - 1) :
							(Node *) entry->joinaliasvars, &source);
	if (entry->rtekind == RTE_RELATION)
		return is_virtual_column(entry->relid, column->varattno);
	if (entry->rtekind == RTE_VALUES)
		return list_length(entry->values_lists) == 1 && find_failure((Node *) entry->values_lists, &source);
	source.level = level_read_by(source.level, entry);
	if (source.level == NULL)
		return reads_user_function(entry);

	Query	   *query = source.level->query;

	if (query->setOperations || column->varattno <= 0)
	{
		source.level = source.level->parent;
		return find_failure((Node *) query, &source);
	}
	return find_failure((Node *) get_tle_by_resno(query->targetList, column->varattno), &source);
}

/* Whether this node might fail, given that its arguments did not. */
static bool
node_can_fail(Node *node)
{
	ListCell   *operator;
	ListCell   *left;

	switch (nodeTag(node))
	{
		case T_OpExpr:
		case T_DistinctExpr:
		case T_NullIfExpr:
			return !is_total_operator(((OpExpr *) node)->opno, ((OpExpr *) node)->args);
		case T_ScalarArrayOpExpr:
			return !is_total_operator(((ScalarArrayOpExpr *) node)->opno, ((ScalarArrayOpExpr *) node)->args);
		case T_RowCompareExpr:
			forboth(operator, ((RowCompareExpr *) node)->opnos, left, ((RowCompareExpr *) node)->largs)
				if (!is_total_operator(lfirst_oid(operator), list_make1(lfirst(left))))
					return true;
			return false;
		case T_FuncExpr:
			return !is_total_function(((FuncExpr *) node)->funcid) && !is_widening_cast((FuncExpr *) node);
		case T_CoerceViaIO:
			return exprType(node) != TEXTOID && exprType(node) != VARCHAROID;
		case T_SubLink:
			return may_get_too_many_rows((SubLink *) node);
		case T_ArrayExpr:
			return ((ArrayExpr *) node)->multidims;
		case T_Aggref:
			return ((Aggref *) node)->aggfnoid >= FirstGenbkiObjectId;
		case T_BoolExpr:
		case T_BooleanTest:
		case T_CaseExpr:
		case T_CaseTestExpr:
		case T_CaseWhen:
		case T_CoalesceExpr:
		case T_CollateExpr:
		case T_CommonTableExpr:
		case T_Const:
		case T_FieldSelect:
		case T_FromExpr:
		case T_JoinExpr:
		case T_List:
		case T_NullTest:
		case T_Param:
		case T_RangeTblRef:
		case T_RelabelType:
		case T_SetOperationStmt:
		case T_SortGroupClause:
		case T_SQLValueFunction:
		case T_TargetEntry:
			return false;
		default:
			return true;
	}
}

static bool
find_failure(Node *node, Search *search)
{
	if (node == NULL)
		return false;
	if (++*search->nodes > MAX_NODES)
		return true;
	check_stack_depth();
	if (IsA(node, Var))
		return column_can_fail((Var *) node, search);
	/* Aggregates are computed before any condition on them is tested, wherever that stands. */
	if (IsA(node, Aggref) && search->is_output)
		return false;
	if (IsA(node, Query))
	{
		Search		inner = {level_under(search->level, (Query *) node), search->nodes};

		return query_tree_walker((Query *) node, find_failure, &inner, QTW_IGNORE_JOINALIASES);
	}
	return node_can_fail(node) ? !is_constant(node) : expression_tree_walker(node, find_failure, search);
}

/* `level` is NULL for an expression of a finished plan, whose columns are already computed. */
bool
can_fail(Node *expression, QueryLevel *level)
{
	int			nodes = 0;
	Search		search = {level, &nodes};

	return find_failure(expression, &search);
}
