/*
 * Joins with a relation that no model knows. PostgreSQL takes several keys to be independent, and one key to have
 * average values. So the distinct combinations of several keys are counted, and a few values are looked up.
 */
#include "probe/question.h"

#include "optimizer/paths.h"

/* With fewer rows in a relation, any way of joining it to a few values is quick. */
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

/* What a probe found of one join. Each is -1 if it is unknown. */
typedef struct JoinShares
{
	double		pairs;			/* of all pairs of rows, those that match */
	double		matched;		/* of the first relation's rows, those that have a partner */
} JoinShares;

static const JoinShares unknown_shares = {-1, -1};

/* The share of the relation's rows that pass one more filter, or -1. */
static double
share_passing(Probing *probing, RelOptInfo *rel, Expr *filter)
{
	if (rel->rtekind != RTE_RELATION)
		return share_of_derived(probing, rel, filter);

	double		all = present_rows(probing->block, rel);
	double		usual = clause_selectivity(probing->root, (Node *) filter, 0, JOIN_INNER, NULL);
	double		rows = may_probe(probing->root, rel) ? count_rows(probing, probing->root, rel, list_make1(filter), all * usual) : -1;

	return rows < 0 ? -1 : Min(rows / Max(all, 1), 1);
}

/* Reads the keys of `few`, and counts the rows of `many` that have one of them. */
static JoinShares
shares_by_values(Probing *probing, RelOptInfo *many, RelOptInfo *few, const Equality *equality)
{
	PlannerInfo *root = probing->root;
	List	   *values;
	double		not_null = 0;
	ListCell   *cell;

	if (Max(many->tuples, many->rows) < SMALL_TABLE_ROWS ||
		has_fixed_key(root, many, bms_difference(root->all_baserels, few->relids)) ||
		!values_of(probing, root, few, equality->sides[1], &values))
		return unknown_shares;
	foreach(cell, values)
		not_null += lfirst_node(Const, cell)->constisnull ? 0 : 1.0 / list_length(values);
	values = new_values(values, NIL);

	Expr	   *filter = filter_for_values(equality->sides[0], equality->operator, equality->collation, equality->sides[1], values);
	double		matched = filter == NULL ? -1 : values == NIL ? 0 : share_passing(probing, many, filter);

	if (matched < 0)
		return unknown_shares;
	matched = Max(matched, 1 / Max(present_rows(probing->block, many), 1));
	return (JoinShares) {values ? matched / list_length(values) * not_null : matched, matched};
}

static JoinShares
find_shares(Probing *probing, RelOptInfo *a, RelOptInfo *b, List *equalities)
{
	JoinShares	shares = unknown_shares;

	if (list_length(equalities) > 1 && uses_source("keys"))
		shares.pairs = share_of_combinations(probing, a, b, equalities);
	if (list_length(equalities) == 1 && uses_source("values"))
		shares = shares_by_values(probing, a, b, linitial(equalities));
	return shares;
}

/* Probes the join of two relations, and applies what it finds. False if it changes nothing. */
static bool
probe_join(Probing *probing, RelOptInfo *a, RelOptInfo *b)
{
	List	   *equalities = equalities_between(probing->root, a, b);
	JoinShares	shares = find_shares(probing, a, b, equalities);

	if (shares.pairs <= 0)
		return false;

	const SpecialJoinInfo *special = special_join_between(probing->root, a, b);
	/* For a semi or anti join, the planner's selectivity is the share of the left side that has a partner. */
	double		special_share = special == NULL ? -1 : special->jointype != JOIN_SEMI && special->jointype != JOIN_ANTI ? shares.pairs :
		bms_is_member(b->relid, special->syn_righthand) ? shares.matched : -1;
	double		each = 1.0 / list_length(equalities);
	ListCell   *cell;
	ListCell   *clause;

	foreach(cell, equalities)
		foreach(clause, ((Equality *) lfirst(cell))->clauses)
			set_selectivities(list_make1(lfirst(clause)), pow(shares.pairs, each), special_share < 0 ? -1 : pow(special_share, each));
	keep_pair_share(probing, a, b, shares.pairs);
	probing->counts++;
	note_probe(probing->root, b, "1 in %.3g pairs with %s", 1 / shares.pairs, probing->root->simple_rte_array[a->relid]->eref->aliasname);
	return true;
}

/* A flattened UNION ALL is not among the block's relations, though its arms are. */
static bool
is_unknown_to_models(const QueryBlock *block, RelOptInfo *rel)
{
	const RangeTblEntry *rte = block->root->simple_rte_array[rel->relid];

	return set_of(block, rel->relids) >= table_bit(block->sent_count) || (rte->rtekind == RTE_SUBQUERY && rte->inh && !IS_DUMMY_REL(rel));
}

TableSet
probe_derived_joins(Probing *probing, QueryBlock *block)
{
	PlannerInfo *root = block->root;
	TableSet	probed = 0;

	for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
		for (int j = -1; is_unknown_to_models(block, root->simple_rel_array[i]) && (j = bms_next_member(root->all_baserels, j)) >= 0;)
		{
			RelOptInfo *other = root->simple_rel_array[j];
			RelOptInfo *unknown = root->simple_rel_array[i];
			bool		are_both_unknown = is_unknown_to_models(block, other);

			if (are_both_unknown ? j >= i : set_of(block, other->relids) == 0)
				continue;

			/* The keys of the second are read. All keys of a whole table would tell nothing that statistics do not. */
			bool		is_other_second = present_rows(block, other) < present_rows(block, unknown) &&
				(are_both_unknown || other->baserestrictinfo != NIL);

			if ((is_other_second && probe_join(probing, unknown, other)) || probe_join(probing, other, unknown))
				probed |= set_of(block, unknown->relids) | (are_both_unknown ? set_of(block, other->relids) : 0);
		}
	return probed;
}
