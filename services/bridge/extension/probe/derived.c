/*
 * The output of a CTE, or of a subquery or view that the planner keeps whole, often has no statistics. A filter on it
 * is traced back to the table that its columns come from and probed there, and a join is told its distinct values.
 */
#include "probe/question.h"

#include "optimizer/appendinfo.h"
#include "optimizer/clauses.h"
#include "optimizer/tlist.h"
#include "parser/parsetree.h"

/* row_number(), rank() and dense_rank(), whose names in fmgroids.h differ between versions. */
#define FIRST_RANKING_FUNCTION 3100
#define LAST_RANKING_FUNCTION 3102

/* A filter on a derived relation, on its way down to the tables. */
typedef struct Filter
{
	RestrictInfo *origin;
	Node	   *expression;		/* in the terms of the block that it has reached */
} Filter;

typedef struct Tracing
{
	Probing    *probing;
	bool		is_informed;	/* some filter has got a share other than PostgreSQL's */
} Tracing;

static double share_of_relation(Tracing *tracing, PlannerInfo *root, RelOptInfo *rel, List *filters, List *keys);

PlannerInfo *
block_of_cte(PlannerInfo *root, const RangeTblEntry *rte)
{
	ListCell   *cell;

	for (Index level = 0; root && level < rte->ctelevelsup; level++)
		root = root->parent_root;
	foreach(cell, root ? root->parse->cteList : NIL)
		if (strcmp(lfirst_node(CommonTableExpr, cell)->ctename, rte->ctename) == 0 &&
			foreach_current_index(cell) < list_length(root->cte_plan_ids))
		{
			int			plan = list_nth_int(root->cte_plan_ids, foreach_current_index(cell));

			return plan > 0 ? list_nth(root->glob->subroots, plan - 1) : NULL;
		}
	return NULL;
}

PlannerInfo *
block_behind(PlannerInfo *root, const RelOptInfo *rel)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	PlannerInfo *inner = rte->rtekind == RTE_SUBQUERY ? rel->subroot :
		rte->rtekind == RTE_CTE && !rte->self_reference ? block_of_cte(root, rte) : NULL;

	if (inner == NULL || rte->security_barrier || rte->securityQuals != NIL || inner->simple_rel_array == NULL)
		return NULL;
	return inner->parse->commandType == CMD_SELECT && !inner->hasRecursion && inner->parse->groupingSets == NIL ? inner : NULL;
}

/*
 * A mutator that replaces each column by the inner block's expression for it. An arm of a UNION may give another type
 * than the column has. Such a column becomes a parameter, which no probe evaluates.
 */
static Node *
replace_outputs(Node *node, PlannerInfo *inner)
{
	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, replace_outputs, inner);

	TargetEntry *output = get_tle_by_resno(inner->parse->targetList, ((Var *) node)->varattno);

	return output && exprType((Node *) output->expr) == exprType(node) ? copyObjectImpl(output->expr) : (Node *) makeNode(Param);
}

/* An outer join adds rows of NULLs that the table does not hold, and that only a strict filter is known to drop. */
static bool
is_nullable(const PlannerInfo *root, const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		const SpecialJoinInfo *join = lfirst(cell);

		if (bms_is_member(rel->relid, join->syn_righthand) ||
			(join->jointype == JOIN_FULL && bms_is_member(rel->relid, join->syn_lefthand)))
			return true;
	}
	return false;
}

/* PostgreSQL's own selectivity for the filters. */
static Selectivity
usual_share(const Tracing *tracing, List *filters)
{
	List	   *origins = NIL;
	ListCell   *cell;

	foreach(cell, filters)
		origins = lappend(origins, ((Filter *) lfirst(cell))->origin);
	return clauselist_selectivity(tracing->probing->root, origins, 0, JOIN_INNER, NULL);
}

static List *
expressions_of(List *filters)
{
	List	   *expressions = NIL;
	ListCell   *cell;

	foreach(cell, filters)
		expressions = lappend(expressions, ((Filter *) lfirst(cell))->expression);
	return expressions;
}

/* The same filters with other expressions, one for each. */
static List *
with_expressions(List *filters, List *expressions)
{
	List	   *rewritten = NIL;
	ListCell   *cell;

	foreach(cell, filters)
	{
		Filter	   *filter = palloc(sizeof(Filter));

		*filter = (Filter) {((Filter *) lfirst(cell))->origin, list_nth(expressions, foreach_current_index(cell))};
		rewritten = lappend(rewritten, filter);
	}
	return rewritten;
}

/* The share of a table's rows, or of their groups by `keys`, that pass the clauses; or -1. */
static double
share_of_table(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *clauses, List *keys, Selectivity usual)
{
	if (keys != NIL)
	{
		double		all = count_table_groups(probing, root, rel, NIL, keys, rel->rows);
		double		passing = all > 0 ? count_table_groups(probing, root, rel, clauses, keys, rel->rows) : -1;

		if (passing > 0)
			return Min(passing / all, 1);
	}

	double		rows = count_rows(probing, root, rel, clauses, rel->rows * usual);

	if (rows < 0)
		return -1;
	/* Too few rows passed to count their groups, but they cannot be more than the rows. */
	return keys != NIL ? Min(Max(rows / rel->rows, usual), Max(rows, 1) / planner_groups(root, keys, rel->rows)) :
		Min(rows / rel->rows, 1);
}

typedef struct Constant
{
	PlannerInfo *root;
	Node	   *expression;
	double		share;
} Constant;

static void
evaluate_constant(void *argument)
{
	Constant   *constant = argument;
	Const	   *value = (Const *) estimate_expression_value(constant->root, constant->expression);

	if (IsA(value, Const))
		constant->share = !value->constisnull && DatumGetBool(value->constvalue);
}

/* 1 or 0 for a filter on a constant, such as the label of one arm of a UNION; or -1. */
static double
share_of_constant(PlannerInfo *root, Node *expression)
{
	Constant	constant = {root, expression, -1};

	start_stopwatch();
	run_probe(evaluate_constant, &constant, probe_budget_ms / 10);
	return constant.share;
}

/* The one relation on whose rows a probe can test the expression, or NULL. */
static RelOptInfo *
source_of(PlannerInfo *root, Node *expression)
{
	RelOptInfo *rel = is_safe_expression(expression) ? only_relation_of(root, expression) : NULL;

	return rel && is_nullable(root, rel) && contain_nonstrict_functions(expression) ? NULL : rel;
}

/* The share of a block's joined rows that pass. Filters on one relation are tested together. */
static double
share_of_block(Tracing *tracing, PlannerInfo *root, List *filters, List *keys)
{
	List	  **filters_on = palloc0(root->simple_rel_array_size * sizeof(List *));
	List	   *on_groups = NIL;
	List	   *left_out = NIL;
	ListCell   *cell;

	foreach(cell, filters)
	{
		Node	   *expression = ((Filter *) lfirst(cell))->expression;
		RelOptInfo *rel = source_of(root, expression);
		double		passing = rel == NULL && is_safe_expression(expression) && !contain_var_clause(expression) ?
			share_of_constant(root, expression) : -1;

		if (rel)
			filters_on[rel->relid] = lappend(filters_on[rel->relid], lfirst(cell));
		else if (is_testable_on_groups(expression))
			on_groups = lappend(on_groups, lfirst(cell));
		else if (passing < 0)
			left_out = lappend(left_out, lfirst(cell));
		tracing->is_informed |= passing >= 0;
		if (passing == 0)
			return 0;
	}

	double		share = share_of_groups(tracing->probing, root, expressions_of(on_groups));

	tracing->is_informed |= share >= 0;
	if (share < 0)
		share = usual_share(tracing, on_groups);
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];
		List	   *own_keys = NIL;

		if (filters_on[relid] == NIL)
			continue;
		foreach(cell, keys)
			if (source_of(root, lfirst(cell)) == rel)
				own_keys = lappend(own_keys, lfirst(cell));
		share *= share_of_relation(tracing, root, rel, filters_on[relid], own_keys);
	}
	return share * usual_share(tracing, left_out);
}

/* The mean share of the arms of a UNION ALL that the planner has flattened into the block, weighted by their rows. */
static double
share_of_flat_union(Tracing *tracing, PlannerInfo *root, const RelOptInfo *rel, List *filters, List *keys)
{
	double		rows = 0;
	double		passing = 0;
	ListCell   *cell;

	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RelOptInfo *arm = root->simple_rel_array[link->child_relid];

		if (link->parent_relid != rel->relid || arm == NULL || IS_DUMMY_REL(arm))
			continue;

		List	   *expressions = (List *) adjust_appendrel_attrs(root, (Node *) expressions_of(filters), 1, &link);

		rows += arm->rows;
		passing += arm->rows * share_of_block(tracing, root, with_expressions(filters, expressions),
											  (List *) adjust_appendrel_attrs(root, (Node *) keys, 1, &link));
	}
	return rows > 0 ? passing / rows : usual_share(tracing, filters);
}

/* The same for any other set operation. Each of its arms is a relation of `root`, with the same column numbers. */
static double
share_of_set_operation(Tracing *tracing, PlannerInfo *root, List *filters, List *keys)
{
	double		rows = 0;
	double		passing = 0;

	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		RelOptInfo *arm = root->simple_rel_array[relid];

		if (arm == NULL || arm->subroot == NULL)
			continue;
		rows += arm->rows;
		passing += arm->rows * share_of_relation(tracing, root, arm, filters, keys);
	}
	return rows > 0 ? passing / rows : usual_share(tracing, filters);
}

/* The share of the relation's rows, or of their groups by `keys`, that pass these safe filters. */
static double
share_of_relation(Tracing *tracing, PlannerInfo *root, RelOptInfo *rel, List *filters, List *keys)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	PlannerInfo *inner = block_behind(root, rel);

	check_stack_depth();
	if (inner && inner->parse->setOperations)
		return share_of_set_operation(tracing, inner, filters, keys);
	if (inner)
		return share_of_block(tracing, inner,
							  with_expressions(filters, (List *) replace_outputs((Node *) expressions_of(filters), inner)),
							  keys != NIL ? (List *) replace_outputs((Node *) keys, inner) : grouping_keys(inner));
	if (rte->rtekind == RTE_SUBQUERY && rte->inh && !rte->security_barrier && rte->securityQuals == NIL && !is_nullable(root, rel))
		return share_of_flat_union(tracing, root, rel, filters, keys);

	Selectivity usual = usual_share(tracing, filters);
	double		share = may_probe(root, rel) ? share_of_table(tracing->probing, root, rel, expressions_of(filters), keys, usual) : -1;

	tracing->is_informed |= share >= 0;
	return share >= 0 ? share : usual;
}

double
share_of_derived(Probing *probing, RelOptInfo *rel, Expr *clause)
{
	Tracing		tracing = {probing};
	Filter		filter = {make_filter(probing->root, clause), (Node *) clause};
	double		share = share_of_relation(&tracing, probing->root, rel, list_make1(&filter), NIL);

	return tracing.is_informed ? share : -1;
}

/* For a filter such as "row_number() OVER (PARTITION BY ...) = 1", the share that it passes; or -1. */
static double
ranking_share(Probing *probing, PlannerInfo *root, RelOptInfo *rel, Expr *clause)
{
	PlannerInfo *inner = block_behind(root, rel);
	OpExpr	   *test = (OpExpr *) clause;
	ListCell   *cell;

	if (!is_opclause(test) || list_length(test->args) != 2 || !IsA(linitial(test->args), Var) || !IsA(lsecond(test->args), Const))
		return -1;

	WindowFunc *rank = (WindowFunc *) replace_outputs(linitial(test->args), inner);
	Const	   *bound = lsecond(test->args);
	char	   *operator = get_opname(test->opno);

	if (!IsA(rank, WindowFunc) || rank->winfnoid < FIRST_RANKING_FUNCTION || rank->winfnoid > LAST_RANKING_FUNCTION ||
		bound->constisnull || !bound->constbyval || inner->parse->hasAggs || inner->parse->groupClause || inner->parse->limitCount)
		return -1;

	double		value = bound->constlen == 8 ? DatumGetInt64(bound->constvalue) : DatumGetInt32(bound->constvalue);
	double		ranks = strcmp(operator, "=") == 0 ? 1 : strcmp(operator, "<=") == 0 ? value :
		strcmp(operator, "<") == 0 ? value - 1 : -1;

	foreach(cell, ranks >= 1 ? inner->parse->windowClause : NIL)
	{
		WindowClause *window = lfirst(cell);
		List	   *keys = get_sortgrouplist_exprs(window->partitionClause, inner->parse->targetList);

		if (window->winref != rank->winref)
			continue;

		double		groups = keys != NIL ? count_groups(probing, inner, keys, rel->tuples) : 1;

		return Min(ranks * (groups > 0 ? groups : planner_groups(inner, keys, rel->tuples)) / rel->tuples, 1);
	}
	return -1;
}

/* The share of the derived relation's rows that pass all its filters, or -1 if no probe tells. */
static double
filtered_share(Probing *probing, PlannerInfo *root, RelOptInfo *rel)
{
	Tracing		tracing = {probing};
	List	   *safe = NIL;
	List	   *left_out = NIL;
	double		share = 1;
	ListCell   *cell;

	foreach(cell, rel->baserestrictinfo)
	{
		Filter	   *filter = palloc(sizeof(Filter));
		double		ranked = ranking_share(probing, root, rel, lfirst_node(RestrictInfo, cell)->clause);

		*filter = (Filter) {lfirst(cell), (Node *) lfirst_node(RestrictInfo, cell)->clause};
		tracing.is_informed |= ranked >= 0;
		if (ranked >= 0)
			share *= ranked;
		else if (is_safe_expression(filter->expression))
			safe = lappend(safe, filter);
		else
			left_out = lappend(left_out, filter);
	}
	if (safe != NIL)
		share *= share_of_relation(&tracing, root, rel, safe, NIL);
	return tracing.is_informed ? share * usual_share(&tracing, left_out) : -1;
}

void
probe_derived_filters(Probing *probing)
{
	PlannerInfo *root = probing->root;

	for (int relid = -1; (relid = bms_next_member(root->all_baserels, relid)) >= 0;)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];

		if (rel->baserestrictinfo == NIL || rel->tuples < 1 || IS_DUMMY_REL(rel) || block_behind(root, rel) == NULL ||
			is_behind_barrier(root))
			continue;

		double		share = filtered_share(probing, root, rel);
		double		rows = clamp_row_est(rel->tuples * share);

		if (share < 0)
			continue;
		resize_derived_paths(rel, rows);
		rel->rows = rows;
		probing->counts++;
		note_probe(root, rel, "%.0f row%s, from the table beneath", rows, rows == 1 ? "" : "s");
	}
}

/* Whether the planner finds the statistics of this output by itself. */
static bool
is_seen_through(const RangeTblEntry *rte, const PlannerInfo *inner, const Node *output)
{
	return IsA(output, Var) && inner->parse->groupClause == NIL && inner->parse->distinctClause == NIL &&
		(rte->rtekind == RTE_SUBQUERY || HAS_CTE_STATISTICS);
}

/*
 * Gives joins and groupings the distinct values of a derived column, in place of the planner's fixed 200. Its filters
 * were judged before the block was opened, so they never see these statistics, which know of no NULLs and no ranges.
 */
bool
describe_derived_column(Probing *probing, AttrNumber number, VariableStatData *column)
{
	RelOptInfo *rel = column->rel;
	PlannerInfo *inner = rel->rtekind != RTE_RELATION && number > 0 ? block_behind(probing->root, rel) : NULL;
	TargetEntry *output = inner ? get_tle_by_resno(inner->parse->targetList, number) : NULL;

	if (output == NULL || rel->tuples < 1 || inner->parse->setOperations ||
		is_seen_through(probing->root->simple_rte_array[rel->relid], inner, (Node *) output->expr))
		return false;

	List	   *keys = grouping_keys(inner);
	RelOptInfo *table = only_relation_of(inner, (Node *) output->expr);

	if (list_length(keys) == 1 && equal(linitial(keys), output->expr))
	{
		column->isunique = true;
		give_distinct_count(column, rel->tuples);
		return true;
	}
	if (table == NULL || !is_safe_expression((Node *) output->expr) || !may_probe(inner, table))
		return false;

	/* A plain column's statistics will do. */
	double		distinct = IsA(output->expr, Var) ? -1 :
		count_table_groups(probing, inner, table, NIL, list_make1(output->expr), table->rows);

	give_distinct_count(column, Min(distinct > 0 ? distinct : planner_groups(inner, list_make1(output->expr), table->rows),
									rel->tuples));
	return true;
}

double
count_derived_groups(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *keys, double rows, bool *is_unique)
{
	PlannerInfo *inner = block_behind(root, rel);

	check_stack_depth();
	if (inner == NULL)
		return -1;
	if (inner->parse->setOperations)
	{
		*is_unique = !((SetOperationStmt *) inner->parse->setOperations)->all &&
			list_length(list_concat_unique(NIL, keys)) == list_length(inner->parse->targetList);
		return *is_unique ? rows : -1;
	}

	List	   *outputs = (List *) replace_outputs((Node *) keys, inner);
	List	   *grouped = grouping_keys(inner);

	*is_unique = grouped != NIL && list_difference(grouped, outputs) == NIL;
	if (*is_unique)
		return rows;
	return is_safe_expression((Node *) outputs) ? count_groups(probing, inner, outputs, rows) : -1;
}
