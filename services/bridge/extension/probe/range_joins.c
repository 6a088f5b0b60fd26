/*
 * Joins on anything but equality: BETWEEN, <, overlap, containment, distance. PostgreSQL gives each such clause a fixed
 * share of all pairs. This finds the clauses between each two tables, has pairs.c measure them, and applies the result.
 */
#include "probe/question.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/cost.h"
#include "utils/float.h"
#include "utils/fmgroids.h"

typedef struct PairShare
{
	Relids		relids;
	double		share;
} PairShare;

/* Whether a probe could tell more about this join clause than the planner knows. */
static bool
is_range_clause(const RestrictInfo *clause)
{
	return !clause->pseudoconstant && !is_clone_clause(clause) && clause->mergeopfamilies == NIL &&
		clause->norm_selec <= 1 && bms_num_members(clause->clause_relids) == 2 &&
		!(is_opclause(clause->clause) && (get_oprjoin(((OpExpr *) clause->clause)->opno) == F_NEQJOINSEL ||
										  get_oprjoin(((OpExpr *) clause->clause)->opno) == F_EQJOINSEL));
}

bool
has_range_join(const QueryBlock *block)
{
	ListCell   *cell;

	for (int i = 0; i < block->table_count; i++)
		foreach(cell, block->tables[i].rel->joininfo)
			if (is_range_clause(lfirst(cell)))
				return true;
	return false;
}

double
find_pair_share(const Probing *probing, Relids a, Relids b)
{
	ListCell   *cell;

	foreach(cell, probing->pair_shares)
	{
		const PairShare *pair = lfirst(cell);

		if (bms_is_subset(a, pair->relids) && bms_is_subset(b, pair->relids))
			return pair->share;
	}
	return -1;
}

void
keep_pair_share(Probing *probing, const RelOptInfo *a, const RelOptInfo *b, double share)
{
	PairShare  *pair = palloc(sizeof(PairShare));

	*pair = (PairShare) {bms_union(a->relids, b->relids), share};
	probing->pair_shares = lappend(probing->pair_shares, pair);
	ensure_count(probing->block, a);
	ensure_count(probing->block, b);
}

/* The outer, semi or anti join that has one of the two tables on its right side, or NULL. */
const SpecialJoinInfo *
special_join_between(const PlannerInfo *root, const RelOptInfo *a, const RelOptInfo *b)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		const SpecialJoinInfo *join = lfirst(cell);

		if (bms_is_member(a->relid, join->syn_righthand) != bms_is_member(b->relid, join->syn_righthand))
			return join;
	}
	return NULL;
}

/* False if the equality cannot be probed, which leaves the whole pair to PostgreSQL. */
static bool
add_equality(JoinClauses *join, Oid operator, Oid collation, Expr *left, Expr *right)
{
	RegProcedure hashes[2];

	if (!OidIsValid(operator) || !get_op_hash_functions(operator, &hashes[0], &hashes[1]) ||
		!is_safe_function(hashes[0]) || !is_safe_function(hashes[1]))
		return false;

	Expr	   *equality = make_opclause(operator, BOOLOID, false, left, right, InvalidOid, collation);

	join->keys[0] = lappend(join->keys[0], left);
	join->keys[1] = lappend(join->keys[1], right);
	join->equalities = lappend(join->equalities, equality);
	return is_safe_expression((Node *) equality);
}

static bool
add_implied_equalities(const PlannerInfo *root, JoinClauses *join)
{
	ListCell   *cell;
	ListCell   *member_cell;

	foreach(cell, root->eq_classes)
	{
		const EquivalenceClass *class = lfirst(cell);
		EquivalenceMember *sides[2] = {NULL};

		foreach(member_cell, class->ec_has_const || class->ec_has_volatile ? NIL : class->ec_members)
			for (int side = 0; side < 2; side++)
				if (bms_equal(lfirst_node(EquivalenceMember, member_cell)->em_relids, join->rels[side]->relids))
					sides[side] = lfirst(member_cell);
		if (sides[0] && sides[1] &&
			!add_equality(join, get_opfamily_member(linitial_oid(class->ec_opfamilies), sides[0]->em_datatype,
													sides[1]->em_datatype, BTEqualStrategyNumber),
						  class->ec_collation, sides[0]->em_expr, sides[1]->em_expr))
			return false;
	}
	return true;
}

/* Fills in the clauses of `join`, and returns the RestrictInfos of its conditions; NIL if there are none to probe. */
static List *
find_clauses(const PlannerInfo *root, JoinClauses *join, const SpecialJoinInfo *special)
{
	Relids		pair = bms_union(join->rels[0]->relids, join->rels[1]->relids);
	bool		is_outer = special && special->jointype != JOIN_SEMI;
	List	   *conditions = NIL;
	ListCell   *cell;

	foreach(cell, join->rels[0]->joininfo)
	{
		RestrictInfo *clause = lfirst(cell);
		OpExpr	   *test = (OpExpr *) clause->clause;

		/* A clause that waits for an outer join sees its rows of NULLs. */
		if (!bms_equal(clause->clause_relids, pair) || clause->is_pushed_down == is_outer || is_clone_clause(clause))
			continue;
		if (is_range_clause(clause) && is_safe_expression((Node *) test))
		{
			conditions = lappend(conditions, clause);
			join->conditions = lappend(join->conditions, test);
		}
		else if (clause->can_join && clause->mergeopfamilies != NIL && clause->norm_selec <= 1)
		{
			bool		is_forward = bms_equal(clause->left_relids, join->rels[0]->relids);

			if (!add_equality(join, is_forward ? test->opno : get_commutator(test->opno), test->inputcollid,
							  list_nth(test->args, !is_forward), list_nth(test->args, is_forward)))
				return NIL;
		}
	}
	return conditions != NIL && add_implied_equalities(root, join) ? conditions : NIL;
}

/* Whether equalities lead from one table to the other, through any others. */
static bool
are_related(const QueryBlock *block, const RelOptInfo *a, const RelOptInfo *b)
{
	List	   *links = NIL;
	Relids		reached = a->relids;
	ListCell   *cell;

	foreach(cell, block->root->eq_classes)
		if (!lfirst_node(EquivalenceClass, cell)->ec_has_const)
			links = lappend(links, lfirst_node(EquivalenceClass, cell)->ec_relids);
	for (int i = 0; i < block->table_count; i++)
		foreach(cell, block->tables[i].rel->joininfo)
			if (lfirst_node(RestrictInfo, cell)->mergeopfamilies != NIL)
				links = lappend(links, lfirst_node(RestrictInfo, cell)->clause_relids);
	for (Relids before = NULL; !bms_equal(before, reached);)
	{
		before = reached;
		foreach(cell, links)
			if (bms_overlap(reached, lfirst(cell)))
				reached = bms_union(reached, lfirst(cell));
	}
	return bms_overlap(reached, b->relids);
}

/* The share of the table's values that its equalities with tables other than `partner` can match, by the statistics. */
static double
share_in_use(PlannerInfo *root, const RelOptInfo *rel, const RelOptInfo *partner)
{
	double		share = 1;
	bool		is_unique;
	ListCell   *cell;
	ListCell   *member;

	foreach(cell, root->eq_classes)
	{
		const EquivalenceClass *class = lfirst(cell);
		double		own = 0;
		double		fewest = get_float8_infinity();

		if (class->ec_has_const || !bms_overlap(class->ec_relids, rel->relids) || bms_overlap(class->ec_relids, partner->relids))
			continue;
		foreach(member, class->ec_members)
		{
			const EquivalenceMember *column = lfirst(member);
			double		distinct = column->em_is_child ? fewest : distinct_by_statistics(root, (Node *) column->em_expr, &is_unique);

			if (bms_equal(column->em_relids, rel->relids))
				own = distinct;
			else
				fewest = Min(fewest, distinct);
		}
		/* A filter has chosen its rows already. */
		if (fewest < Min(own, rel->rows) && !isinf(own))
			share = Min(share, fewest / Min(own, rel->rows));
	}
	return share;
}

/* Puts the shares where the planner caches the clauses' selectivities, for inner joins and for the others. */
void
set_selectivities(List *conditions, double share, double special_share)
{
	ListCell   *cell;

	foreach(cell, conditions)
	{
		lfirst_node(RestrictInfo, cell)->norm_selec = pow(share, 1.0 / list_length(conditions));
		if (special_share >= 0)
			lfirst_node(RestrictInfo, cell)->outer_selec = pow(special_share, 1.0 / list_length(conditions));
	}
}

/* Probes the join of two tables, and applies what it finds. False if it changes nothing. */
static bool
probe_pair(Probing *probing, QueryBlock *block, RelOptInfo *a, RelOptInfo *b)
{
	PlannerInfo *root = block->root;
	const SpecialJoinInfo *special = special_join_between(root, a, b);
	bool		is_swapped = special && bms_is_member(a->relid, special->syn_righthand);
	bool		tests_existence = special && (special->jointype == JOIN_SEMI || special->jointype == JOIN_ANTI);
	JoinClauses join = {.rels = {is_swapped ? b : a, is_swapped ? a : b}};
	List	   *conditions = find_clauses(root, &join, special);

	/* Rows that other tables bring together, such as the days of a sale and of its return, are no random pairs. */
	if (conditions == NIL || (join.equalities == NIL && are_related(block, a, b)))
		return false;

	PairCount	count = count_pairs(probing, root, &join);

	if (count.share == 0)
		return false;

	SpecialJoinInfo inner = inner_join_info(a->relids, b->relids);
	Selectivity usual = clauselist_selectivity(root, conditions, 0, JOIN_INNER, &inner);
	double		partners = count.share * present_rows(block, join.rels[1]);
	double		matched = join.equalities ? -1 : count.matched >= 0 ? count.matched : -expm1(-partners);

	if (usual <= 0 || (count.is_ceiling && usual <= count.share))
		return false;

	/* Where joins use only a part of a table, as of a calendar, the passing pairs may all lie in that part. */
	double		in_use = share_in_use(root, a, b) * share_in_use(root, b, a);
	double		joined_share = Min(count.share / in_use, Max(usual, count.share));
	TableSet	both = set_of(block, a->relids) | set_of(block, b->relids);

	set_selectivities(conditions, joined_share, tests_existence ? matched : joined_share);
	if (special == NULL)
	{
		scale_counts(block, both, joined_share / usual, SOURCE_PROBE);
		if (find_count(&block->reply, both))
			find_count(&block->reply, both)->rows *= count.share / joined_share;
	}
	else
		drop_counts(block, both);
	if (join.equalities == NIL)
		keep_pair_share(probing, a, b, count.share);
	probing->counts++;
	note_probe(root, a, "%s1 in %.3g pairs with %s", count.is_ceiling ? "under " : "", 1 / count.share,
			   root->simple_rte_array[b->relid]->eref->aliasname);
	return true;
}

/* Takes the pair off the reply's list of joins that count by PostgreSQL's selectivity, which EXPLAIN shows. */
static void
forget_left_join(Reply *reply, TableSet pair)
{
	size_t		kept = 0;

	for (size_t i = 0; i < reply->left_join_count; i++)
		if (reply->left_joins[i] != pair)
			reply->left_joins[kept++] = reply->left_joins[i];
	reply->left_join_count = kept;
}

TableSet
probe_range_joins(Probing *probing, QueryBlock *block)
{
	TableSet	probed = 0;

	for (int i = 0; i < block->table_count; i++)
		for (int j = i + 1; block->tables[i].rel->joininfo != NIL && j < block->table_count; j++)
		{
			TableSet	pair = table_bit(i) | table_bit(j);

			if (block->tables[j].rel->joininfo != NIL && block->tables[i].rel->rtekind == RTE_RELATION &&
				block->tables[j].rel->rtekind == RTE_RELATION && probe_pair(probing, block, block->tables[i].rel, block->tables[j].rel))
			{
				probed |= pair;
				forget_left_join(&block->reply, pair);
			}
		}
	return probed;
}
