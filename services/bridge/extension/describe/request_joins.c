/*
 * Writes what connects a block's tables: special joins, equivalence classes and other join clauses. A clause that
 * names a left-out relation is not sent, and no join that it could affect gets a count.
 */
#include "describe/join_writer.h"
#include "support/settings.h"

/* Writes the outer, semi and anti joins all of whose tables are in the request. */
static void
write_special_joins(StringInfo out, JoinWriter *writer)
{
	ListCell   *cell;

	foreach(cell, writer->block->root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);
		TableSet	left = set_of(writer->block, join->min_lefthand);
		TableSet	right = set_of(writer->block, join->min_righthand);

		if (left == 0 || right == 0)
			continue;

		RestrictInfo *test = unmatched_test(writer->block, join);
		JoinType	type = test ? JOIN_ANTI : join->jointype;

		appendStringInfo(out, "%s{\"kind\":\"%s\",\"left\":%u,\"right\":%u}",
						 writer->special_joins == NIL ? ",\"specialJoins\":[" : ",",
						 type == JOIN_LEFT ? "left" : type == JOIN_FULL ? "full" : type == JOIN_SEMI ? "semi" : "anti",
						 left & ~right, right);
		if (test)
			writer->anti_join_tests = lappend(writer->anti_join_tests, test);
		writer->special_joins = lappend(writer->special_joins, join);
	}
	if (writer->special_joins != NIL)
		write_literal(out, "]");
}

bool
is_sent(const JoinWriter *writer, const SpecialJoinInfo *on)
{
	return on == NULL || list_member_ptr(writer->special_joins, on);
}

/* Ends a join or a condition with its selectivity, and the index of the special join that it belongs to. */
static void
close_clause(StringInfo out, const JoinWriter *writer, Selectivity selectivity, const SpecialJoinInfo *on)
{
	ListCell   *cell;

	write_selectivity(out, selectivity);
	foreach(cell, writer->special_joins)
		if (lfirst(cell) == on)
			appendStringInfo(out, ",\"on\":%d", foreach_current_index(cell));
	write_literal(out, "}");
}

/* Adds an equality of two columns to the joins. */
void
write_equality(JoinWriter *writer, const Column *left, const Column *right, Selectivity selectivity,
			   const SpecialJoinInfo *on)
{
	StringInfo	out = &writer->joins;

	write_separator(out);
	write_literal(out, "{\"left\":{\"table\":");
	write_number(out, left->table - writer->block->tables);
	write_literal(out, ",\"column\":");
	write_column_name(out, left);
	write_literal(out, "},\"right\":{\"table\":");
	write_number(out, right->table - writer->block->tables);
	write_literal(out, ",\"column\":");
	write_column_name(out, right);
	write_literal(out, "}");
	close_clause(out, writer, selectivity, on);
}

/* Adds a join clause that a model cannot judge to the conditions. */
void
write_condition(JoinWriter *writer, TableSet tables, Node *clause, Selectivity selectivity, const SpecialJoinInfo *on)
{
	StringInfo	out = &writer->conditions;

	write_separator(out);
	appendStringInfo(out, "{\"tables\":%u", tables);
	write_clause_sql(out, writer->block, clause);
	close_clause(out, writer, selectivity, on);
}

Selectivity
inner_selectivity(PlannerInfo *root, Node *clause, Relids left, Relids right)
{
	SpecialJoinInfo join = inner_join_info(left, right);

	return clause_selectivity(root, clause, 0, JOIN_INNER, &join);
}

bool
is_equality(Oid operator, Oid collation, const Column *column)
{
	const char *comparison = comparison_of(operator, collation, column);

	return comparison && strcmp(comparison, "=") == 0;
}

SpecialJoinInfo *
semi_join_around(const PlannerInfo *root, Relids inside, Relids crossing)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if (join->jointype == JOIN_SEMI && bms_overlap(inside, join->syn_righthand) &&
			(crossing == NULL || !bms_is_subset(crossing, join->syn_righthand)))
			return join;
	}
	return NULL;
}

/* The outer or anti join whose ON clause needs exactly these tables, or NULL. */
static SpecialJoinInfo *
outer_join_of(const JoinWriter *writer, TableSet tables)
{
	ListCell   *cell;

	foreach(cell, writer->special_joins)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if (join->jointype != JOIN_SEMI &&
			(set_of(writer->block, join->min_lefthand) | set_of(writer->block, join->min_righthand)) == tables)
			return join;
	}
	return NULL;
}

/*
 * Whether an ON clause equates a column of each side. The planner marks one that a constant made redundant with a
 * selectivity above 1.
 */
static bool
is_key_of(QueryBlock *block, const RestrictInfo *clause, const SpecialJoinInfo *on, Column *left, Column *right)
{
	const OpExpr *test = (const OpExpr *) clause->clause;

	return on && clause->can_join && clause->norm_selec <= 1 &&
		as_column(block, linitial(test->args), left) && as_column(block, lsecond(test->args), right) &&
		bms_is_member(left->var->varno, on->min_righthand) != bms_is_member(right->var->varno, on->min_righthand) &&
		is_equality(test->opno, test->inputcollid, left) && are_comparable(left, right);
}

/* Writes a join clause that is in no equivalence class. */
static void
write_join_clause(JoinWriter *writer, RestrictInfo *clause, TableSet tables, Relids first)
{
	QueryBlock *block = writer->block;
	SpecialJoinInfo *on = clause->is_pushed_down ?
		semi_join_around(block->root, clause->required_relids, clause->required_relids) : outer_join_of(writer, tables);
	Column		left;
	Column		right;

	if ((clause->is_pushed_down ? !is_sent(writer, on) : on == NULL) || list_member_ptr(writer->anti_join_tests, clause))
		return;

	/*
	 * Where PostgreSQL derived a table's filter from an OR, the cached figure already allows for it. A user's function
	 * in an outer join's clause is estimated as the planner will do it, which then need not call the function again.
	 */
	Selectivity selectivity = on && (on->jointype == JOIN_LEFT || on->jointype == JOIN_FULL) &&
		may_run_user_code((Node *) clause->clause) ?
		clause_selectivity(block->root, (Node *) clause, 0, on->jointype, on) :
		inner_selectivity(block->root, (Node *) clause, first, bms_difference(clause->required_relids, first));

	if (is_key_of(block, clause, on, &left, &right))
		write_equality(writer, &left, &right, selectivity, on);
	else
		write_condition(writer, tables, (Node *) clause->clause, selectivity, on);
}

/* Writes the join clauses of which this table is the first. */
static void
write_join_clauses(JoinWriter *writer, int table)
{
	RelOptInfo *rel = writer->block->tables[table].rel;
	ListCell   *cell;

	if (rel->reloptkind != RELOPT_BASEREL)
		return;
	foreach(cell, rel->joininfo)
	{
		RestrictInfo *clause = lfirst(cell);
		TableSet	tables = set_of(writer->block, clause->required_relids);
		Relids		listing = bms_intersect(clause->required_relids, writer->block->root->all_baserels);

		/* Of the tables that list a clause, the first writes it. */
		if (tables != 0 && bms_next_member(listing, -1) == (int) rel->relid && !is_clone_clause(clause) &&
			(!clause->pseudoconstant || IsA(clause->clause, Const)))
			write_join_clause(writer, clause, tables, rel->relids);
	}
}

bool
write_joins(StringInfo out, QueryBlock *block)
{
	JoinWriter	writer = {.block = block};
	ListCell   *cell;

	initStringInfo(&writer.joins);
	initStringInfo(&writer.conditions);
	write_special_joins(out, &writer);
	foreach(cell, block->root->eq_classes)
	{
		EquivalenceClass *class = lfirst(cell);

		if (!class->ec_has_volatile && bms_membership(class->ec_relids) == BMS_MULTIPLE)
			write_class(&writer, class);
	}
	for (int table = 0; table < block->table_count; table++)
		write_join_clauses(&writer, table);

	appendStringInfo(out, ",\"joins\":[%s]", writer.joins.data);
	if (writer.conditions.len > 0)
		appendStringInfo(out, ",\"conditions\":[%s]", writer.conditions.data);
	return writer.joins.len > 0 || (settings.send_sql && writer.conditions.len > 0);
}
