/* Hashes a parsed statement's shape, and separately its constants. */
#include "auto/fingerprint.h"

#include "utils/datum.h"

/* Long values rarely differ only past this. */
#define MAX_HASHED_BYTES 1024

/* What tells two nodes of one type apart, constants aside. */
static uint32
identity_of(const Node *node)
{
	switch (nodeTag(node))
	{
		case T_Query:
			return ((const Query *) node)->commandType;
		case T_RangeTblEntry:
			return ((const RangeTblEntry *) node)->relid;
		case T_Var:
			return mix(((const Var *) node)->varno, ((const Var *) node)->varattno);
		case T_OpExpr:
			return ((const OpExpr *) node)->opno;
		case T_ScalarArrayOpExpr:
			return ((const ScalarArrayOpExpr *) node)->opno;
		case T_FuncExpr:
			return ((const FuncExpr *) node)->funcid;
		case T_Aggref:
			return ((const Aggref *) node)->aggfnoid;
		case T_BoolExpr:
			return ((const BoolExpr *) node)->boolop;
		case T_NullTest:
			return ((const NullTest *) node)->nulltesttype;
		case T_SubLink:
			return ((const SubLink *) node)->subLinkType;
		case T_JoinExpr:
			return ((const JoinExpr *) node)->jointype;
		case T_TargetEntry:
			return ((const TargetEntry *) node)->ressortgroupref;
		default:
			return 0;
	}
}

static bool
hash_shape(Node *node, uint64 *hash)
{
	if (node == NULL)
		return false;
	*hash = hash_combine64(*hash * 31, hash_bytes_uint32_extended(identity_of(node), nodeTag(node)));
	if (IsA(node, RangeTblEntry))
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, hash_shape, hash, QTW_EXAMINE_RTES_BEFORE);
	return expression_tree_walker(node, hash_shape, hash);
}

/* PostgreSQL's query id, or a hash of our own where there is none. On 13 a statement under EXPLAIN never has one. */
int64
query_id_of(Query *query)
{
	uint64		hash = 0;

	if (PG_VERSION_NUM >= 140000 && query->queryId != 0)
		return (int64) query->queryId;
	hash_shape((Node *) query, &hash);
	return (int64) hash;
}

/* A value that is stored out of line or in memory counts by nothing but its presence. */
static uint32
hash_datum(Datum value, bool is_null, bool is_by_value, int type_length)
{
	if (is_null)
		return 0;
	if (is_by_value)
		return hash_bytes((const unsigned char *) &value, sizeof(value));
	if (type_length == -1 && VARATT_IS_EXTERNAL(DatumGetPointer(value)))
		return 1;
	return hash_bytes((const unsigned char *) DatumGetPointer(value),
					  (int) Min(datumGetSize(value, false, type_length), MAX_HASHED_BYTES));
}

static bool
find_constants(Node *node, Constants *found)
{
	if (node == NULL)
		return false;
	if (IsA(node, Const))
	{
		const Const *value = (const Const *) node;

		found->hash = mix(found->hash, hash_datum(value->constvalue, value->constisnull, value->constbyval, value->constlen));
	}
	else if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN)
		found->parameters = bms_add_member(found->parameters, ((Param *) node)->paramid);
	else if (IsA(node, Query))
		return query_tree_walker((Query *) node, find_constants, found, 0);
	return expression_tree_walker(node, find_constants, found);
}

Constants
constants_of(Query *query)
{
	Constants	found = {0};

	find_constants((Node *) query, &found);
	return found;
}

uint32
hash_values(const Constants *constants, ParamListInfo params)
{
	uint32		hash = constants->hash;

	for (int id = -1; params && (id = bms_next_member(constants->parameters, id)) > 0 && id <= params->numParams;)
	{
		ParamExternData workspace;

		/* A speculative fetch, as the planner makes, raises no error. */
		const ParamExternData *param = params->paramFetch ?
			params->paramFetch(params, id, true, &workspace) : &params->params[id - 1];
		int16		length;
		bool		is_by_value;

		if (!OidIsValid(param->ptype))
			continue;
		get_typlenbyval(param->ptype, &length, &is_by_value);
		hash = mix(hash, hash_datum(param->value, param->isnull, is_by_value, length));
	}
	return Max(hash, 1);
}
