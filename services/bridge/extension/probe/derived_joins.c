/*
 * Joins with a relation that no model knows. PostgreSQL takes several keys to be independent, and one key to have
 * average values. So the distinct combinations of several keys are counted, and a few values are looked up.
 */
#include "probe/question.h"

#include "optimizer/paths.h"

/* With fewer rows in the table, any way of joining it to a few values is quick. */
#define SMALL_TABLE_ROWS 1000

static List *
add_equality(List *equalities, RestrictInfo *clause, const RelOptInfo *a, const RelOptInfo *b)
{
	bool		is_forward = bms_equal(clause->left_relids, a->relids);
	const OpExpr *test = (OpExpr *) clause->clause;
	ListCell   *cell;

	if (clause->mergeopfamilies == NIL || clause->norm_selec > 1 || is_clone_clause(clause) ||
		!bms_equal(is_forward ? clause->right_relids : clause->left_relids, b->relids) ||
		!(is_forward || bms_equal(clause->right_relids, a->relids)))
		return equalities;
	foreach(cell, clause->parent_ec ? equalities : NIL)
	{
		Equality   *known = lfirst(cell);

		if (linitial_node(RestrictInfo, known->clauses)->parent_ec == clause->parent_ec)
		{
			known->clauses = lappend(known->clauses, clause);
			return equalities;
		}
	}

	Equality   *equality = palloc(sizeof(Equality));

	*equality = (Equality) {
		list_make1(clause), {list_nth(test->args, !is_forward), list_nth(test->args, is_forward)},
		is_forward ? test->opno : get_commutator(test->opno), test->inputcollid,
	};
	return lappend(equalities, equality);
}

/* The planner keeps the clauses that it derives from a class, so it will later use these very ones. */
List *
equalities_between(PlannerInfo *root, RelOptInfo *a, RelOptInfo *b)
{
	Relids		both = bms_union(a->relids, b->relids);
	List	   *clauses = list_copy(a->joininfo);
	List	   *equalities = NIL;
	ListCell   *cell;

	foreach(cell, root->eq_classes)
		if (bms_is_subset(both, lfirst_node(EquivalenceClass, cell)->ec_relids) && !lfirst_node(EquivalenceClass, cell)->ec_has_volatile)
		{
			clauses = list_concat(clauses, generate_join_implied_equalities_for_ecs(root, list_make1(lfirst(cell)), both, a->relids, b));
			clauses = list_concat(clauses, generate_join_implied_equalities_for_ecs(root, list_make1(lfirst(cell)), both, b->relids, a));
		}
	foreach(cell, clauses)
		equalities = add_equality(equalities, lfirst(cell), a, b);
	return equalities;
}

/* The distinct combinations of one side's keys, or -1. */
static double
count_combinations(Probing *probing, RelOptInfo *rel, List *equalities, int side, bool *is_unique)
{
	List	   *keys = NIL;
	ListCell   *cell;

	foreach(cell, equalities)
		keys = lappend(keys, without_relabeling(((Equality *) lfirst(cell))->sides[side]));
	if (!is_safe_expression((Node *) keys))
		return -1;
	if (rel->rtekind == RTE_RELATION)
		return count_table_groups(probing, probing->root, rel, NIL, keys, rel->rows);
	return count_derived_groups(probing, probing->root, rel, keys, rel->rows, is_unique);
}

/*
 * PostgreSQL's own rule for one key, applied to the keys together: each combination of the side that has fewer finds
 * its partners. Totals by club and year, of 800 clubs that each play in one year, match 1 in 800 results, not 1 in 16,000.
 */
static double
share_of_combinations(Probing *probing, RelOptInfo *a, RelOptInfo *b, List *equalities)
{
	SpecialJoinInfo inner = inner_join_info(a->relids, b->relids);
	bool		is_unique[2] = {false, false};
	double		of_a = count_combinations(probing, a, equalities, 0, &is_unique[0]);
	double		of_b = count_combinations(probing, b, equalities, 1, &is_unique[1]);
	double		share = 1 / Max(Max(of_a, of_b), 1);
	ListCell   *cell;

	if ((of_a < 0 || of_b < 0) && !is_unique[0] && !is_unique[1])
		return -1;
	/* Further keys cannot match more pairs than one does alone. */
	foreach(cell, equalities)
	{
		Selectivity alone = clause_selectivity(probing->root, linitial(((Equality *) lfirst(cell))->clauses), 0, JOIN_INNER, &inner);

		share = Min(share, alone);
	}
	return share;
}

/* The share of the table's rows that have one of the few values of `few`; or -1. Sets `pairs` to the share of all pairs. */
static double
share_with_values(Probing *probing, RelOptInfo *table, RelOptInfo *few, const Equality *equality, double *pairs)
{
	PlannerInfo *root = probing->root;
	List	   *values;

	if (table->rtekind != RTE_RELATION || table->tuples < SMALL_TABLE_ROWS || !may_probe(root, table) ||
		has_fixed_key(root, table, bms_difference(root->all_baserels, few->relids)) ||
		!values_of(probing, root, few, equality->sides[1], &values))
		return -1;

	double		not_null = 0;
	ListCell   *cell;

	foreach(cell, values)
		not_null += lfirst_node(Const, cell)->constisnull ? 0 : 1.0 / list_length(values);
	values = new_values(values, NIL);

	Expr	   *filter = values ? filter_for_values(equality->sides[0], equality->operator, equality->collation, equality->sides[1], values) : NULL;
	double		all = present_rows(probing->block, table);
	double		rows = filter ? count_rows(probing, root, table, list_make1(filter), all * clause_selectivity(root, (Node *) filter, 0, JOIN_INNER, NULL)) : -1;

	if (rows < 0)
		return -1;

	double		matched = Min(Max(rows, 1) / Max(all, 1), 1);

	*pairs = matched / list_length(values) * not_null;
	return matched;
}

/* Probes the join of `a` with the unsent relation `b`, and applies what it finds. False if it changes nothing. */
static bool
probe_join(Probing *probing, RelOptInfo *a, RelOptInfo *b)
{
	List	   *equalities = equalities_between(probing->root, a, b);
	int			keys = list_length(equalities);
	double		share = keys > 1 && uses_source("keys") ? share_of_combinations(probing, a, b, equalities) : -1;
	double		matched = keys == 1 && uses_source("values") ? share_with_values(probing, a, b, linitial(equalities), &share) : -1;

	if (share <= 0)
		return false;

	const SpecialJoinInfo *special = special_join_between(probing->root, a, b);
	/* For a semi or anti join, the planner's selectivity is the share of the left side that has a partner. */
	double		special_share = special == NULL ? -1 : special->jointype != JOIN_SEMI && special->jointype != JOIN_ANTI ? share :
		bms_is_member(b->relid, special->syn_righthand) ? matched : -1;
	ListCell   *cell;
	ListCell   *clause;

	foreach(cell, equalities)
		foreach(clause, ((Equality *) lfirst(cell))->clauses)
			set_selectivities(list_make1(lfirst(clause)), pow(share, 1.0 / keys), special_share < 0 ? -1 : pow(special_share, 1.0 / keys));
	keep_pair_share(probing, a, b, share);
	probing->counts++;
	note_probe(probing->root, b, "1 in %.3g pairs with %s", 1 / share, probing->root->simple_rte_array[a->relid]->eref->aliasname);
	return true;
}

TableSet
probe_derived_joins(Probing *probing, QueryBlock *block)
{
	TableSet	probed = 0;

	for (int i = block->sent_count; i < block->table_count; i++)
		for (int j = 0; j < i; j++)
		{
			RelOptInfo *a = block->tables[j].rel;
			RelOptInfo *b = block->tables[i].rel;
			bool		is_swapped = j >= block->sent_count && present_rows(block, a) < present_rows(block, b);

			if (probe_join(probing, is_swapped ? b : a, is_swapped ? a : b))
				probed |= table_bit(i) | (j >= block->sent_count ? table_bit(j) : 0);
		}
	return probed;
}
