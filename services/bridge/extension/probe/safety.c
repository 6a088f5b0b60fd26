/*
 * Decides what a probe may evaluate: compiled functions of PostgreSQL or of an extension that have no effect. Anything
 * that is not known to be harmless is refused, including what reaches a user's function through a type.
 */
#include "probe/run.h"

#include "access/detoast.h"
#include "access/genam.h"
#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/dependency.h"
#include "catalog/pg_am.h"
#include "catalog/pg_language.h"
#include "catalog/pg_opfamily.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "utils/rel.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

/* A larger expression takes too long to compile and to evaluate. */
#define MAX_NODES 1000

static bool
is_from_postgres_or_extension(Oid catalog, Oid object)
{
	return object < FirstNormalObjectId || OidIsValid(getExtensionOfObject(catalog, object));
}

/*
 * "Stable" alone promises too little: txid_current() assigns an id, and table_to_xml() runs a query. Neither is
 * parallel safe. The pg_* functions that are, such as pg_get_indexdef(), may lock what they describe.
 */
static bool
has_no_effect(Form_pg_proc function)
{
	return function->provolatile == PROVOLATILE_IMMUTABLE ||
		(function->provolatile == PROVOLATILE_STABLE && function->proparallel == PROPARALLEL_SAFE &&
		 strncmp(NameStr(function->proname), "pg_", 3) != 0);
}

bool
is_safe_function(Oid oid)
{
	HeapTuple	row = SearchSysCache1(PROCOID, ObjectIdGetDatum(oid));

	if (!HeapTupleIsValid(row))
		return false;

	Form_pg_proc function = (Form_pg_proc) GETSTRUCT(row);
	bool		is_safe = (function->prolang == INTERNALlanguageId || function->prolang == ClanguageId) &&
		!function->proretset && !function->prosecdef && has_no_effect(function);

	ReleaseSysCache(row);
	return is_safe && is_from_postgres_or_extension(ProcedureRelationId, oid);
}

static bool
is_absent_or_safe(Oid function)
{
	return !OidIsValid(function) || is_safe_function(function);
}

/* Whether comparing, hashing or converting values of this type runs only safe functions. */
static bool
is_safe_type(Oid type)
{
	if (type == BOOLOID || type == INT4OID || type == INT8OID || type == TEXTOID)
		return true;
	type = getBaseType(type);

	char		kind = get_typtype(type);

	if (OidIsValid(get_element_type(type)))
		return is_safe_type(get_element_type(type));
	if (kind == TYPTYPE_COMPOSITE || type == RECORDOID)
		return false;
	/* to_json() and its kin call a type's own cast. */
	if (type >= FirstNormalObjectId && kind != TYPTYPE_BASE &&
		SearchSysCacheExists2(CASTSOURCETARGET, ObjectIdGetDatum(type), ObjectIdGetDatum(JSONOID)))
		return false;
	if (kind == TYPTYPE_MULTIRANGE)
		return is_safe_type(get_multirange_range(type));
	if (kind == TYPTYPE_RANGE)
	{
		TypeCacheEntry *range = lookup_type_cache(type, TYPECACHE_RANGE_INFO);

		return is_safe_function(range->rng_cmp_proc_finfo.fn_oid) &&
			is_absent_or_safe(range->rng_canonical_finfo.fn_oid) && is_safe_type(range->rngelemtype->type_id);
	}

	TypeCacheEntry *entry = lookup_type_cache(type, TYPECACHE_EQ_OPR | TYPECACHE_CMP_PROC | TYPECACHE_HASH_PROC);

	return is_absent_or_safe(entry->cmp_proc) && is_absent_or_safe(entry->hash_proc) &&
		(!OidIsValid(entry->eq_opr) || is_safe_function(get_opcode(entry->eq_opr)));
}

/* Making a value of such a type runs a domain's checks, which may call anything. */
static bool
holds_domain(Oid type)
{
	if (type < FirstGenbkiObjectId)
		return false;
	if (type_is_multirange(type))
		return holds_domain(get_multirange_range(type));
	return get_typtype(type) == TYPTYPE_DOMAIN || holds_domain(get_element_type(type)) ||
		holds_domain(get_range_subtype(type));
}

static bool
is_unsafe_function(Oid function, void *unused)
{
	return !is_safe_function(function);
}

/* A column of any type may be tested for NULL or taken apart. Only what is done with its value needs a safe type. */
static bool
is_column_or_field(Node *node)
{
	if (IsA(node, FieldSelect))
		return is_column_or_field((Node *) ((FieldSelect *) node)->arg);
	return IsA(node, Var) && ((Var *) node)->varattno > 0 && ((Var *) node)->varlevelsup == 0;
}

static bool
is_large_constant(const Const *constant)
{
	return !constant->constisnull && constant->constlen == -1 && toast_raw_datum_size(constant->constvalue) > MAX_VALUE_BYTES;
}

/* Whether one call could make a value of any size from small input, as lpad('', n) and repeat(text, n) do. */
static bool
may_make_large_value(const FuncExpr *call)
{
	const char *name = call->funcid < FirstNormalObjectId && list_length(call->args) >= 2 ? get_func_name(call->funcid) : "";
	const Const *size = name[0] && IsA(lsecond(call->args), Const) ? lsecond(call->args) : NULL;

	if (strcmp(name, "lpad") == 0 || strcmp(name, "rpad") == 0)
		return size == NULL || DatumGetInt32(size->constvalue) > MAX_VALUE_BYTES;
	/* format() pads too, to a width that its template or an argument gives. */
	return strcmp(name, "repeat") == 0 || strcmp(name, "array_fill") == 0 || strcmp(name, "format") == 0;
}

/* A walker that stops at the first node that a probe must not evaluate. */
static bool
find_unsafe_node(Node *node, int *nodes)
{
	if (node == NULL)
		return false;
	if (++*nodes > MAX_NODES)
		return true;
	switch (nodeTag(node))
	{
		case T_List:
		case T_CaseWhen:
			return expression_tree_walker(node, find_unsafe_node, nodes);
		case T_Var:
		case T_FieldSelect:
			return !is_column_or_field(node) || !is_safe_type(exprType(node));
		case T_NullTest:
			return !is_column_or_field((Node *) ((NullTest *) node)->arg) &&
				expression_tree_walker(node, find_unsafe_node, nodes);
		case T_FuncExpr:
		case T_OpExpr:
		case T_CoerceViaIO:
#if HAS_JSON_QUERIES
		case T_JsonExpr:
#endif
			if (holds_domain(exprType(node)) || (IsA(node, FuncExpr) && may_make_large_value((FuncExpr *) node)))
				return true;
			break;
		case T_Const:
			if (is_large_constant((Const *) node))
				return true;
			break;
		case T_ArrayCoerceExpr:
		case T_ArrayExpr:
		case T_BoolExpr:
		case T_BooleanTest:
		case T_CaseExpr:
		case T_CaseTestExpr:
		case T_CoalesceExpr:
		case T_DistinctExpr:
		case T_MinMaxExpr:
		case T_NullIfExpr:
		case T_RelabelType:
		case T_RowCompareExpr:
		case T_SQLValueFunction:
		case T_ScalarArrayOpExpr:
		case T_SubscriptingRef:
#if HAS_JSON_PREDICATES
		case T_JsonIsPredicate:
		case T_JsonValueExpr:
#endif
#if HAS_JSON_QUERIES
		case T_JsonBehavior:
#endif
			break;
		default:
			return true;
	}
	return !is_safe_type(exprType(node)) || check_functions_in_node(node, is_unsafe_function, NULL) ||
		expression_tree_walker(node, find_unsafe_node, nodes);
}

/* Parameters without a value and subqueries are refused too, since a probe cannot know them. */
bool
is_safe_expression(Node *expression)
{
	int			nodes = 0;

	return !find_unsafe_node(expression, &nodes);
}

/* Whether searching the index runs only safe functions. */
bool
is_safe_index(const IndexOptInfo *index)
{
	if (index->hypothetical || index->relam >= FirstNormalObjectId)
		return false;
	for (int i = 0; i < index->nkeycolumns; i++)
		if (!is_from_postgres_or_extension(OperatorFamilyRelationId, index->opfamily[i]) ||
			!is_safe_type(exprType((Node *) list_nth_node(TargetEntry, index->indextlist, i)->expr)))
			return false;
	return true;
}
