/*
 * The node of hashed_not_in. For each key it returns the row of the subquery that decides the answer: an equal one,
 * else one whose comparison is NULL, else none. It reads no further into the subquery than the original would.
 */
#include "rewrite/plans.h"
#include "rewrite/row_file.h"

#include "common/hashfn.h"
#include "executor/executor.h"

/* The key, or a row's values. Their types may differ, but equal values hash alike. */
typedef struct Side
{
	List	   *columns;		/* ExprStates */
	FmgrInfo   *hashes;
} Side;

typedef struct Search
{
	CustomScanState node;
	List	   *outputs;		/* the ids of the Params through which expressions read a row */
	List	   *operators;
	Bitmapset  *key_params;
	ExprState  *test;
	Side		key;
	Side		values;
	RowFile    *rows;			/* those read so far; NULL before the first call */
	bool		is_complete;
	bool		has_key;		/* a call that hashed_not_in.c did not find sets none, and gets every row */
	bool		is_answered;
	RowCursor	all_rows;
} Search;

typedef enum Match
{
	MATCH_UNEQUAL,
	MATCH_UNKNOWN,
	MATCH_EQUAL
} Match;

static RowHash
hash_of(Search *search, const Side *side)
{
	ExprContext *context = search->node.ss.ps.ps_ExprContext;
	MemoryContext caller = MemoryContextSwitchTo(context->ecxt_per_tuple_memory);
	RowHash		hash = {0};

	for (int i = 0; i < list_length(side->columns) && !hash.has_null; i++)
	{
		Datum		value = ExecEvalExpr(list_nth(side->columns, i), context, &hash.has_null);
		Oid			collation = list_nth_node(OpExpr, search->operators, i)->inputcollid;

		if (!hash.has_null)
			hash.value = hash_combine(hash.value, DatumGetUInt32(FunctionCall1Coll(&side->hashes[i], collation, value)));
	}
	MemoryContextSwitchTo(caller);
	return hash;
}

/* Makes this the row that the expressions read. */
static TupleTableSlot *
expose(Search *search, TupleTableSlot *row)
{
	ExprContext *context = search->node.ss.ps.ps_ExprContext;
	ListCell   *cell;

	ResetExprContext(context);
	foreach(cell, search->outputs)
	{
		ParamExecData *param = &context->ecxt_param_exec_vals[lfirst_int(cell)];

		param->value = slot_getattr(row, foreach_current_index(cell) + 1, &param->isnull);
	}
	return row;
}

static Match
match_of_exposed_row(Search *search)
{
	bool		is_null;
	Datum		is_equal = ExecEvalExprSwitchContext(search->test, search->node.ss.ps.ps_ExprContext, &is_null);

	return is_null ? MATCH_UNKNOWN : DatumGetBool(is_equal) ? MATCH_EQUAL : MATCH_UNEQUAL;
}

/* Reads one more row of the subquery into the file. */
static TupleTableSlot *
read_input(Search *search, RowHash *hash)
{
	TupleTableSlot *row = search->is_complete ? NULL : ExecProcNode(outerPlanState(search));
	bool		is_copy;

	search->is_complete = TupIsNull(row);
	if (search->is_complete)
		return NULL;

	MinimalTuple tuple = ExecFetchSlotMinimalTuple(row, &is_copy);

	expose(search, row);
	*hash = hash_of(search, &search->values);
	add_row(search->rows, *hash, tuple);
	if (is_copy)
		pfree(tuple);
	return row;
}

/* The cursor's next row. One that reads all rows goes on into the subquery, and its file with it. */
static TupleTableSlot *
next_of(Search *search, RowCursor *cursor)
{
	RowHash		hash;
	MinimalTuple tuple = read_row(search->rows, cursor);

	if (tuple)
		return expose(search, ExecStoreMinimalTuple(tuple, search->node.ss.ss_ScanTupleSlot, false));
	if (cursor->follows_chain)
		return NULL;
	cursor->offset = PG_INT64_MAX;
	return read_input(search, &hash);
}

static TupleTableSlot *
first_match(Search *search, RowCursor cursor, Match least)
{
	TupleTableSlot *row;

	while ((row = next_of(search, &cursor)) && match_of_exposed_row(search) < least)
		continue;
	return row;
}

static TupleTableSlot *
deciding_row(Search *search)
{
	RowHash		key = hash_of(search, &search->key);
	RowHash		hash;

	/* The operators are strict, so nothing equals a key with a NULL. */
	if (key.has_null)
		return first_match(search, (RowCursor) {0}, MATCH_UNKNOWN);

	TupleTableSlot *row = first_match(search, open_chain(search->rows, key), MATCH_EQUAL);

	if (row)
		return row;
	while ((row = read_input(search, &hash)))
		if (!hash.has_null && hash.value == key.value && match_of_exposed_row(search) == MATCH_EQUAL)
			return row;
	return first_match(search, open_chain(search->rows, (RowHash) {.has_null = true}), MATCH_UNKNOWN);
}

static TupleTableSlot *
next_row(CustomScanState *node)
{
	Search	   *search = (Search *) node;

	if (search->rows == NULL)
		search->rows = create_row_file(node->ss.ps.plan->plan_rows, hash_memory_bytes());
	if (!search->has_key)
		return next_of(search, &search->all_rows);
	if (search->is_answered)
		return NULL;
	search->is_answered = true;
	return deciding_row(search);
}

static void
forget_rows(Search *search)
{
	if (search->rows)
		close_row_file(search->rows);
	search->rows = NULL;
	search->is_complete = false;
}

static void
rescan(CustomScanState *node)
{
	Search	   *search = (Search *) node;

	if (has_other_changes(node, search->key_params))
	{
		forget_rows(search);
		restart_input(node);
	}
	search->has_key = bms_overlap(node->ss.ps.chgParam, search->key_params);
	search->is_answered = false;
	search->all_rows = (RowCursor) {0};
}

static void
begin(CustomScanState *node, EState *estate, int flags)
{
	Search	   *search = (Search *) node;
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;
	List	   *keys = list_nth(plan->custom_exprs, HASHED_KEYS);
	Size		size = list_length(keys) * sizeof(FmgrInfo);

	begin_cover(node, flags & ~EXEC_FLAG_REWIND);
	search->outputs = plan->custom_private;
	search->operators = list_nth(plan->custom_exprs, HASHED_OPERATORS);
	search->test = ExecInitExpr(list_nth(plan->custom_exprs, HASHED_TEST), &node->ss.ps);
	search->key = (Side) {ExecInitExprList(keys, &node->ss.ps), palloc(size)};
	search->values = (Side) {ExecInitExprList(list_nth(plan->custom_exprs, HASHED_VALUES), &node->ss.ps), palloc(size)};
	for (int i = 0; i < list_length(keys); i++)
	{
		Oid			operator = list_nth_node(OpExpr, search->operators, i)->opno;
		Oid			left;
		Oid			right;

		if (!get_op_hash_functions(operator, &left, &right))
			ereport(ERROR, (errcode(ERRCODE_UNDEFINED_FUNCTION), errmsg("could not find hash function for operator %u", operator)));
		fmgr_info(left, &search->key.hashes[i]);
		fmgr_info(right, &search->values.hashes[i]);
		search->key_params = bms_add_member(search->key_params, list_nth_node(Param, keys, i)->paramid);
	}
}

static void
end(CustomScanState *node)
{
	forget_rows((Search *) node);
	ExecEndNode(outerPlanState(node));
}

static Node *
create_state(CustomScan *plan)
{
	static const CustomExecMethods methods = {
		.CustomName = "hashed_not_in", .BeginCustomScan = begin, .ExecCustomScan = next_row,
		.ReScanCustomScan = rescan, .EndCustomScan = end,
	};
	CustomScanState *node = palloc0(sizeof(Search));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods;
	return (Node *) node;
}

const CustomScanMethods hashed_not_in_methods = {"rowcast hashed_not_in", create_state};
