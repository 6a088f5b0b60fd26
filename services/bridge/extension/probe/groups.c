/* Counts the groups of GROUP BY and DISTINCT: each table's keys by a probe, and the tables together by a formula. */
#include "probe/question.h"

#include "optimizer/tlist.h"
#include "utils/float.h"

#define WANTED_HITS 8000
/* Long enough to show whether a key's values come in runs. */
#define WINDOW_ROWS 32
/* The rest of the time is for hashing what was found. */
#define SEARCH_SHARE 0.7

List *
grouping_keys(PlannerInfo *root)
{
	Query	   *query = root->parse;

	if (query->groupingSets != NIL)
		return NIL;
	if (query->groupClause != NIL)
		return get_sortgrouplist_exprs(group_clause_of(root), query->targetList);
	if (query->hasAggs || root->hasHavingQual || query->hasWindowFuncs || query->hasTargetSRFs)
		return NIL;
	return get_sortgrouplist_exprs(distinct_clause_of(root), query->targetList);
}

static void
search_groups(Question *question, double end_ms)
{
	Search	   *search = question->searches[0];

	run_search(search, share_of_time(SEARCH_SHARE, end_ms));

	Evidence	evidence = weigh_evidence(search);

	question->tolerance = 0.1 * evidence.rows;
	if (shows_groups(search, &evidence))
		estimate_distinct(search, list_length(search->outputs), &evidence, question->answer);
	question->is_firm = is_thorough(search);
}

double
distinct_by_statistics(PlannerInfo *root, Node *column, bool *is_unique)
{
	VariableStatData statistics;
	bool		is_default;

	examine_variable(root, column, 0, &statistics);

	double		distinct = get_variable_numdistinct(&statistics, &is_default);
	bool		is_known = !is_default && (HeapTupleIsValid(statistics.statsTuple) || statistics.isunique);

	*is_unique = statistics.isunique;
	ReleaseVariableStats(statistics);
	return is_known ? distinct + 1 : get_float8_infinity();
}

/* ANALYZE reads more rows than a probe, so its counts of distinct values bound the groups from both sides. */
static double
bound_by_statistics(PlannerInfo *root, List *keys, bool is_whole_table, const GroupCurve *curve)
{
	double		groups = curve->groups[CURVE_POINTS - 1];
	double		least = curve->seen;
	double		most = 1;
	bool		is_unique;
	ListCell   *cell;

	foreach(cell, list_concat_unique(NIL, pull_var_clause((Node *) keys, 0)))
	{
		double		distinct = distinct_by_statistics(root, lfirst(cell), &is_unique);

		most *= distinct;
		if (is_whole_table && !isinf(distinct) && list_member(keys, lfirst(cell)) && curve->singles > 0.1 * curve->seen)
			least = Max(least, Min(distinct - 1, curve->rows[CURVE_POINTS - 1]));
	}
	/* They are low for skewed columns, and wrong if the sample has seen more. */
	return Max(most >= curve->seen ? Min(groups, 1.5 * most) : groups, least);
}

double
count_table_groups(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *clauses, List *keys, double rows)
{
	Search	   *search = may_probe(root, rel) ? make_search(root, rel, rel->baserestrictinfo, keys) : NULL;
	GroupCurve	curve = {0};
	ListCell   *cell;

	if (search == NULL)
		return -1;
	foreach(cell, clauses)
		add_filter(search, lfirst(cell));
	search->wanted_hits = WANTED_HITS;
	search->window_rows = WINDOW_ROWS;
	search->is_uniform = true;

	Question	question = {
		.kind = "groups", .searches = {search}, .share = root->parent_root ? 0.5 : 1, .work = search_groups,
		.answer = &curve, .answer_size = sizeof(curve),
	};

	ask(probing, &question);
	if (curve.seen == 0)
		return -1;
	if (!curve.is_exact)
		curve.groups[CURVE_POINTS - 1] = bound_by_statistics(root, keys, search->filters == NIL, &curve);

	/* The table's count may be better than this sample's, so `rows` is taken as a share of it. */
	double		share = search->has_all_filters ? Min(rows / Max(rel->rows, 1), 1) : 1;

	return groups_among(&curve, search->has_all_filters ? share * curve.rows[CURVE_POINTS - 1] : Min(rows, rel->rows));
}

static Var *
as_plain_column(Node *node)
{
	return column_number((Expr *) node) > 0 ? (Var *) without_relabeling((Expr *) node) : NULL;
}

/*
 * Where a unique key of `rel` equals a column of another table, only as many of its rows have a partner as that column
 * has values. Returns that bound, or `most` if it is lower.
 */
static double
bound_by_references(Probing *probing, PlannerInfo *root, RelOptInfo *rel, EquivalenceClass *class, double joined_rows,
					double most)
{
	double		passing_share = rel->tuples > 0 ? Min(rel->rows / rel->tuples, 1) : 1;
	List	   *references = NIL;
	bool		has_key = false;
	ListCell   *cell;

	foreach(cell, class->ec_members)
	{
		const EquivalenceMember *member = lfirst(cell);
		Var		   *column = member->em_is_child ? NULL : as_plain_column((Node *) member->em_expr);
		bool		is_unique;

		if (column == NULL)
			continue;
		distinct_by_statistics(root, (Node *) column, &is_unique);
		if ((Index) column->varno == rel->relid)
			has_key |= is_unique;
		else if (!is_unique && is_safe_expression((Node *) column))
			references = lappend(references, column);
	}
	foreach(cell, has_key ? references : NIL)
	{
		RelOptInfo *other = only_relation_of(root, lfirst(cell));
		double		values = other ? count_table_groups(probing, root, other, NIL, list_make1(lfirst(cell)),
														joined_rows / passing_share) : -1;

		if (values > 0)
			most = Min(most, values * passing_share);
	}
	return most;
}

/* How many of the rows of `rel` take part in the `joined_rows` of its block. */
static double
rows_taking_part(Probing *probing, PlannerInfo *root, RelOptInfo *rel, double joined_rows)
{
	double		rows = Min(rel->rows, joined_rows);
	ListCell   *cell;

	/* No more take part than the smallest join with it has. */
	foreach(cell, root->join_rel_list)
		if (bms_is_member(rel->relid, lfirst_node(RelOptInfo, cell)->relids))
			rows = Min(rows, lfirst_node(RelOptInfo, cell)->rows);
	foreach(cell, root->eq_classes)
	{
		EquivalenceClass *class = lfirst(cell);

		if (!class->ec_has_const && !class->ec_has_volatile && bms_is_member(rel->relid, class->ec_relids) &&
			bms_membership(class->ec_relids) == BMS_MULTIPLE)
			rows = bound_by_references(probing, root, rel, class, joined_rows, rows);
	}
	return Max(rows, 1);
}

/* Whether PostgreSQL's statistics describe exactly this: one whole column of an unfiltered, unchanged table. */
static bool
is_known_to_statistics(const Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *keys)
{
	const QueryBlock *block = probing->root == root ? probing->block : NULL;
	bool		is_unique;

	return probe_mode != PROBES_FORCED && list_length(keys) == 1 && rel->baserestrictinfo == NIL &&
		bms_membership(root->all_baserels) == BMS_SINGLETON && as_plain_column(linitial(keys)) &&
		!(block && block->reply.stale) && !isinf(distinct_by_statistics(root, linitial(keys), &is_unique));
}

/* The groups of one relation's keys, or -1. */
static double
count_keys_of(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *keys, double joined_rows)
{
	bool		is_unique = false;
	ListCell   *cell;

	if (rel->rtekind != RTE_RELATION)
		return count_derived_groups(probing, root, rel, keys, rows_taking_part(probing, root, rel, joined_rows), &is_unique);
	if (!may_probe(root, rel) || is_known_to_statistics(probing, root, rel, keys))
		return -1;

	double		rows = rows_taking_part(probing, root, rel, joined_rows);

	foreach(cell, keys)
		if (!is_unique && as_plain_column(lfirst(cell)))
			distinct_by_statistics(root, lfirst(cell), &is_unique);
	return is_unique ? rows : count_table_groups(probing, root, rel, NIL, keys, rows);
}

/* Whether the joins make `key` equal to one of `others`, so that it adds no groups. */
static bool
equals_any(PlannerInfo *root, Node *key, List *others)
{
	ListCell   *cell;
	ListCell   *member;

	foreach(cell, root->eq_classes)
	{
		bool		has_key = false;
		bool		has_other = false;

		foreach(member, lfirst_node(EquivalenceClass, cell)->ec_members)
		{
			has_key |= equal(lfirst_node(EquivalenceMember, member)->em_expr, key);
			has_other |= list_member(others, lfirst_node(EquivalenceMember, member)->em_expr);
		}
		if (has_key && has_other)
			return true;
	}
	return false;
}

double
count_groups(Probing *probing, PlannerInfo *root, List *keys, double rows)
{
	List	  **keys_of = palloc0(root->simple_rel_array_size * sizeof(List *));
	List	   *taken = NIL;
	List	   *left_out = NIL;
	double		product = 1;
	double		largest = 0;
	ListCell   *cell;

	foreach(cell, keys)
	{
		RelOptInfo *rel = only_relation_of(root, lfirst(cell));

		if (equals_any(root, lfirst(cell), taken))
			continue;
		taken = lappend(taken, lfirst(cell));
		if (rel && is_safe_expression(lfirst(cell)))
			keys_of[rel->relid] = lappend(keys_of[rel->relid], lfirst(cell));
		else
			left_out = lappend(left_out, lfirst(cell));
	}
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		double		groups = keys_of[relid] ? count_keys_of(probing, root, root->simple_rel_array[relid], keys_of[relid], rows) : -1;

		if (groups < 0)
			left_out = list_concat(left_out, keys_of[relid]);
		else
			product *= groups;
		largest = Max(largest, groups);
	}
	if (largest == 0)
		return -1;
	if (left_out != NIL)
		product *= planner_groups(root, left_out, rows);

	/* The tables' keys are taken as independent, and the rows fall on only some of their combinations. */
	return clamp_row_est(Min(Max(product * -expm1(-rows / product), largest), rows));
}
