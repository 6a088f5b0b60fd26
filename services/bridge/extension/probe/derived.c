/*
 * The output of a CTE, or of a subquery or view that the planner keeps whole, often has no statistics. A filter on it
 * is traced back to the table that its columns come from and probed there, and a join is told its distinct values.
 */
#include "probe/question.h"

#include "optimizer/tlist.h"
#include "parser/parsetree.h"

/* row_number(), rank() and dense_rank(), whose names in fmgroids.h differ between versions. */
#define FIRST_RANKING_FUNCTION 3100
#define LAST_RANKING_FUNCTION 3102

/* An expression over a derived relation, rewritten for the table that it comes from. */
typedef struct Source
{
	PlannerInfo *root;
	RelOptInfo *rel;
	Node	   *expression;
	List	   *keys;			/* that table's part of what the output is grouped by */
} Source;

static PlannerInfo *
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

/* The planned block whose output `rel` is, or NULL if there is none that may be looked into. */
static PlannerInfo *
block_behind(PlannerInfo *root, const RelOptInfo *rel)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	PlannerInfo *inner = rte->rtekind == RTE_SUBQUERY ? rel->subroot :
		rte->rtekind == RTE_CTE && !rte->self_reference ? block_of_cte(root, rte) : NULL;

	if (inner == NULL || rte->security_barrier || rte->securityQuals != NIL || inner->simple_rel_array == NULL)
		return NULL;
	return inner->parse->commandType == CMD_SELECT && inner->parse->setOperations == NULL &&
		inner->parse->groupingSets == NIL ? inner : NULL;
}

/* A mutator that replaces each column by the inner block's expression for it. Anything else stays, and is unsafe. */
static Node *
replace_outputs(Node *node, PlannerInfo *inner)
{
	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, replace_outputs, inner);

	TargetEntry *output = get_tle_by_resno(inner->parse->targetList, ((Var *) node)->varattno);

	return output ? copyObjectImpl(output->expr) : (Node *) makeNode(Param);
}

/* An outer join adds rows of NULLs that the table does not hold. */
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

/* Follows the source down through derived relations. False unless it ends at one table that may be probed. */
static bool
trace(Source *source)
{
	ListCell   *cell;

	for (PlannerInfo *inner; (inner = block_behind(source->root, source->rel)) != NULL;)
	{
		List	   *keys = source->keys ? (List *) replace_outputs((Node *) source->keys, inner) : grouping_keys(inner);

		/* The first rows in some order are no sample of the table. */
		if (!is_safe_expression(source->expression) || (inner->parse->limitCount && inner->parse->sortClause))
			return false;
		*source = (Source) {inner, NULL, replace_outputs(source->expression, inner), NIL};
		source->rel = only_relation_of(inner, source->expression);
		if (source->rel == NULL || is_nullable(inner, source->rel))
			return false;
		foreach(cell, keys)
			if (only_relation_of(inner, lfirst(cell)) == source->rel && is_safe_expression(lfirst(cell)))
				source->keys = lappend(source->keys, lfirst(cell));
	}
	return is_safe_expression(source->expression) && may_probe(source->root, source->rel);
}

/* The share of the source's rows, or of its groups, that pass the clauses; or -1. */
static double
passing_share(Probing *probing, const Source *source, List *clauses, Selectivity usual)
{
	RelOptInfo *rel = source->rel;

	if (source->keys != NIL)
	{
		double		all = count_table_groups(probing, source->root, rel, NIL, source->keys, rel->rows);
		double		passing = all > 0 ? count_table_groups(probing, source->root, rel, clauses, source->keys, rel->rows) : -1;

		if (passing > 0)
			return Min(passing / all, 1);
	}

	double		rows = count_rows(probing, source->root, rel, clauses, rel->rows * usual);

	if (rows < 0)
		return -1;
	/* Too few rows passed to count their groups, but they cannot be more than the rows. */
	return source->keys != NIL ? Min(Max(rows / rel->rows, usual), Max(rows, 1) / planner_groups(source->root, source->keys, rel->rows)) :
		Min(rows / rel->rows, 1);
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
	List	   *waiting = list_copy(rel->baserestrictinfo);
	List	   *left_out = NIL;
	double		share = 1;
	ListCell   *cell;

	/* Each round takes the first filter that is left, with the others that come from the same table. */
	while (waiting != NIL)
	{
		RestrictInfo *first = linitial(waiting);
		Source		source = {root, rel, (Node *) first->clause};
		List	   *taken = list_make1(first);
		double		passing = -1;

		waiting = list_delete_first(waiting);
		if (trace(&source))
		{
			List	   *clauses = list_make1(source.expression);

			foreach(cell, waiting)
			{
				Source		other = {root, rel, (Node *) lfirst_node(RestrictInfo, cell)->clause};

				if (!trace(&other) || other.rel != source.rel)
					continue;
				clauses = lappend(clauses, other.expression);
				taken = lappend(taken, lfirst(cell));
				waiting = foreach_delete_current(waiting, cell);
			}
			passing = passing_share(probing, &source, clauses, clauselist_selectivity(root, taken, 0, JOIN_INNER, NULL));
		}
		else
			passing = ranking_share(probing, root, rel, first->clause);
		if (passing < 0)
			left_out = list_concat(left_out, taken);
		else
			share *= passing;
	}
	if (list_length(left_out) == list_length(rel->baserestrictinfo))
		return -1;
	return share * clauselist_selectivity(root, left_out, 0, JOIN_INNER, NULL);
}

/* These relations have their paths already. A scan of one costs the same whatever passes, so only rows change. */
void
probe_derived_filters(Probing *probing)
{
	PlannerInfo *root = probing->root;
	ListCell   *cell;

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
		foreach(cell, rel->pathlist)
			((Path *) lfirst(cell))->rows = rows;
		foreach(cell, rel->partial_pathlist)
			((Path *) lfirst(cell))->rows = clamp_row_est(((Path *) lfirst(cell))->rows * rows / rel->rows);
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
		(rte->rtekind == RTE_SUBQUERY || PG_VERSION_NUM >= 170000);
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

	if (output == NULL || rel->tuples < 1 ||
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
