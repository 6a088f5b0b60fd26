/* Reads the values of a relation that has few rows, and makes them a filter that a probe can test on another table. */
#include "probe/question.h"

#include "nodes/makefuncs.h"
#include "parser/parse_coerce.h"
#include "parser/parsetree.h"
#include "utils/array.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"

/* About what a probe gets through in a millisecond. */
#define INDEX_PAGES_PER_MS 100
#define ROWS_PER_MS 8000

/* The values as an array, which is plain data. Its size is 0 if they are unknown. */
typedef union ValuesAnswer
{
	char		bytes[2048];
	double		aligned;
} ValuesAnswer;

static void
search_values(Question *question, double end_ms)
{
	Search	   *search = question->searches[0];
	Oid			type = exprType(linitial(search->outputs));
	ListCell   *cell;

	question->tolerance = 0.01 * search->tuples;
	question->is_firm = true;
	/* A sample is no use here, so a large table needs an index. */
	find_dives(search, largest_leaf(search));
	if (largest_leaf(search)->dives == NIL && search->tuples > ROWS_PER_MS * probe_budget_ms)
		return;
	question->is_firm = false;
	run_search(search, end_ms);

	Evidence	evidence = weigh_evidence(search);

	question->is_firm = is_thorough(search);
	if (evidence.rows_read == 0 || evidence.resolution > 0 || list_length(search->hits) > MAX_VALUES)
		return;

	ArrayBuildState *values = initArrayResult(type, CurrentMemoryContext, false);

	foreach(cell, search->hits)
		accumArrayResult(values, ((Hit *) lfirst(cell))->values[0], ((Hit *) lfirst(cell))->nulls[0], type, CurrentMemoryContext);

	Pointer		array = DatumGetPointer(makeArrayResult(values, CurrentMemoryContext));

	if (VARSIZE(array) <= sizeof(ValuesAnswer))
		memcpy(question->answer, array, VARSIZE(array));
}

static List *
elements_of(ArrayType *array)
{
	ArrayIterator iterator = array_create_iterator(array, 0, NULL);
	List	   *elements = NIL;
	Datum		value;
	bool		is_null;
	int16		length;
	bool		is_by_value;

	get_typlenbyval(ARR_ELEMTYPE(array), &length, &is_by_value);
	while (array_iterate(iterator, &value, &is_null))
		elements = lappend(elements, makeConst(ARR_ELEMTYPE(array), -1, InvalidOid, length, value, is_null, is_by_value));
	return elements;
}

bool
read_values(Probing *probing, PlannerInfo *root, RelOptInfo *rel, Expr *filter, Expr *output, List **values)
{
	bool		can_read = OidIsValid(get_array_type(exprType((Node *) output))) && is_safe_expression((Node *) output) &&
		may_probe(root, rel);
	Search	   *search = can_read ? make_search(root, rel, rel->baserestrictinfo, list_make1(output)) : NULL;

	if (search && filter)
		add_filter(search, filter);
	if (search == NULL || (search->filters == NIL && search->tuples > MAX_VALUES))
		return false;
	search->wanted_hits = MAX_VALUES + 1;
	search->is_uniform = true;
	search->whole_index_pages = INDEX_PAGES_PER_MS * probe_budget_ms;

	Question	question = {
		.kind = "values", .searches = {search}, .share = 0.8, .work = search_values,
		.answer = palloc0(sizeof(ValuesAnswer)), .answer_size = sizeof(ValuesAnswer),
	};

	ask(probing, &question);
	*values = VARSIZE(question.answer) > 0 ? elements_of(question.answer) : NIL;
	return VARSIZE(question.answer) > 0;
}

/* The elements of the array in unnest(ARRAY), if that is a constant. */
static bool
read_unnested(const FuncExpr *call, List **values)
{
	if (!IsA(call, FuncExpr) || call->funcid != F_UNNEST_ANYARRAY || !IsA(linitial(call->args), Const) ||
		linitial_node(Const, call->args)->constisnull || !is_safe_expression(linitial(call->args)))
		return false;

	ArrayType  *array = DatumGetArrayTypeP(linitial_node(Const, call->args)->constvalue);

	if (ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)) > MAX_VALUES)
		return false;
	*values = elements_of(array);
	return true;
}

static bool
read_listed(const RangeTblEntry *rte, AttrNumber column, List **values)
{
	ListCell   *cell;

	if (list_length(rte->values_lists) > MAX_VALUES)
		return false;
	*values = NIL;
	foreach(cell, rte->values_lists)
	{
		Node	   *value = list_nth(lfirst(cell), column - 1);

		if (!IsA(value, Const))
			return false;
		*values = lappend(*values, value);
	}
	return true;
}

bool
values_of(Probing *probing, PlannerInfo *root, RelOptInfo *rel, Expr *output, List **values)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	AttrNumber	column = column_number(output);

	if (rte->rtekind == RTE_RELATION)
		return (probing->block && probing->root == root ? present_rows(probing->block, rel) : rel->rows) <= MAX_VALUES &&
			read_values(probing, root, rel, NULL, output, values);
	/* The filters of the other kinds are not tested. */
	if (column <= 0 || rel->baserestrictinfo != NIL)
		return false;
	if (rte->rtekind == RTE_FUNCTION)
		return column == 1 && read_unnested((FuncExpr *) linitial_node(RangeTblFunction, rte->functions)->funcexpr, values);
	if (rte->rtekind == RTE_VALUES)
		return read_listed(rte, column, values);
	if (block_behind(root, rel))
		return values_of_block(probing, block_behind(root, rel), column, values);
	return recursive_values(probing, root, rel, column, values);
}

bool
values_of_block(Probing *probing, PlannerInfo *block, AttrNumber column, List **values)
{
	const Query *query = block->parse;
	const TargetEntry *target = get_tle_by_resno(query->targetList, column);

	check_stack_depth();
	if (target == NULL || query->setOperations || query->limitCount || query->havingQual ||
		bms_membership(block->all_baserels) == BMS_MULTIPLE)
		return false;
	if (bms_is_empty(block->all_baserels))
	{
		*values = list_make1(target->expr);
		return IsA(target->expr, Const) || read_unnested((FuncExpr *) target->expr, values);
	}

	RelOptInfo *rel = only_relation_of(block, (Node *) target->expr);

	return rel && values_of(probing, block, rel, target->expr, values);
}

List *
new_values(List *values, List *known)
{
	List	   *all = list_copy(known);
	ListCell   *cell;

	foreach(cell, values)
	{
		const Const *value = lfirst(cell);
		bool		is_new = !value->constisnull;

		for (int i = 0; is_new && i < list_length(all); i++)
			is_new = !datumIsEqual(value->constvalue, list_nth_node(Const, all, i)->constvalue, value->constbyval, value->constlen);
		if (is_new)
			all = lappend(all, lfirst(cell));
	}
	return list_copy_tail(all, list_length(known));
}

Expr *
filter_for_values(Expr *column, Oid operator, Oid collation, const Expr *source, List *values)
{
	Oid			type = exprType((Node *) source);
	Oid			array_type = get_array_type(type);
	ListCell   *cell;

	if (!OidIsValid(array_type) || !OidIsValid(operator))
		return NULL;

	ArrayBuildState *array = initArrayResult(type, CurrentMemoryContext, false);
	ScalarArrayOpExpr *filter = makeNode(ScalarArrayOpExpr);

	foreach(cell, values)
	{
		const Const *value = lfirst(cell);

		if (value->consttype != type && !IsBinaryCoercible(value->consttype, type))
			return NULL;
		if (!value->constisnull)
			accumArrayResult(array, value->constvalue, false, type, CurrentMemoryContext);
	}
	filter->opno = operator;
	filter->opfuncid = get_opcode(operator);
	filter->useOr = true;
	filter->inputcollid = collation;
	filter->args = list_make2(column, makeConst(array_type, -1, exprCollation((Node *) source), -1,
												makeArrayResult(array, CurrentMemoryContext), false, false));
	filter->location = -1;
	return is_safe_expression((Node *) filter) ? (Expr *) filter : NULL;
}
