/* Hashes a parsed statement. Pins and verdicts are stored under these hashes, so they must not change. */
#include "auto/fingerprint.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "common/hashfn.h"
#include "rewrite/rewriteManip.h"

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
hash_tree(Node *node, uint64 *hash)
{
	if (node == NULL)
		return false;
	*hash = hash_combine64(*hash * 31, hash_bytes_uint32_extended(identity_of(node), nodeTag(node)));
	if (IsA(node, RangeTblEntry))
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, hash_tree, hash, QTW_EXAMINE_RTES_BEFORE);
	return expression_tree_walker(node, hash_tree, hash);
}

/* PostgreSQL's query id, or a hash of our own where there is none. On 13 a statement under EXPLAIN never has one. */
int64
query_id_of(Query *query)
{
	uint64		hash = 0;

	if (PG_VERSION_NUM >= 140000 && query->queryId != 0)
		return (int64) query->queryId;
	hash_tree((Node *) query, &hash);
	return (int64) hash;
}

/* A constant or a parameter, perhaps cast, or a list of them. */
static bool
is_value(Node *node)
{
	ListCell   *cell;

	node = strip_implicit_coercions(node);
	if (!IsA(node, ArrayExpr))
		return IsA(node, Const) || (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN);
	foreach(cell, ((ArrayExpr *) node)->elements)
		if (contain_vars_of_level(lfirst(cell), 0) || checkExprHasSubLink(lfirst(cell)))
			return false;
	return true;
}

static uint32
hash_name(const char *name)
{
	return name ? string_hash(name, NAMEDATALEN) : 0;
}

/* As identity_of, but by name for what users create. Temporary tables often have generated names. */
static uint32
portable_identity_of(const Node *node)
{
	uint32		identity = identity_of(node);

	if (IsA(node, RangeTblEntry) && OidIsValid(identity))
		return get_rel_persistence(identity) == RELPERSISTENCE_TEMP ? 1 : hash_name(get_rel_name(identity));
	if ((IsA(node, FuncExpr) || IsA(node, Aggref)) && identity >= FirstNormalObjectId)
		return hash_name(get_func_name(identity));
	return identity;
}

static bool
hash_shape(Node *node, uint64 *hash)
{
	if (node == NULL)
		return false;

	/* The parser writes IN with one value as a plain operator. */
	bool		is_leaf = is_value(node);
	NodeTag		tag = is_leaf ? T_Const : IsA(node, ScalarArrayOpExpr) ? T_OpExpr : nodeTag(node);

	*hash = hash_combine64(*hash * 31, hash_bytes_uint32_extended(is_leaf ? 0 : portable_identity_of(node), tag));
	if (is_leaf || IsA(node, RangeTblEntry))
		return false;
	if (!IsA(node, Query))
		return expression_tree_walker(node, hash_shape, hash);

	Query		query = *(Query *) node;
	ListCell   *cell;

	/* The rows of VALUES are left out. */
	query.rtable = list_copy(query.rtable);
	foreach(cell, query.rtable)
		if (lfirst_node(RangeTblEntry, cell)->rtekind == RTE_VALUES)
			lfirst(cell) = makeNode(RangeTblEntry);
	return query_tree_walker(&query, hash_shape, hash, QTW_EXAMINE_RTES_BEFORE);
}

int64
statement_shape_of(Query *query)
{
	uint64		hash = 0;

	hash_shape((Node *) query, &hash);
	return (int64) hash;
}
