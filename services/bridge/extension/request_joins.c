/*
 * Writes what connects a block's tables: special joins, equivalence classes and other join clauses. A clause that
 * names a left-out relation is not sent, and no join that it could affect gets a count.
 */
#include "rowcast.h"

#include "access/stratnum.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/paths.h"

/* In a larger class only neighbours are paired; the daemon takes the closure. */
#define MAX_FULLY_PAIRED 4

typedef struct Writer
{
	Block	   *block;
	List	   *special_joins;	/* those that are sent, in order */
	StringInfoData joins;
	StringInfoData conditions;
} Writer;

/* A member of an equivalence class. */
typedef struct Member
{
	EquivalenceMember *source;
	TableSet	tables;
	SpecialJoinInfo *semi;		/* the innermost semi join that tests it */
	bool		is_column;
	Column		column;
} Member;

static void
write_special_joins(StringInfo out, Writer *writer)
{
	ListCell   *cell;

	foreach(cell, writer->block->root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);
		TableSet	left = set_of(writer->block, join->min_lefthand);
		TableSet	right = set_of(writer->block, join->min_righthand);

		if (left == 0 || right == 0)
			continue;
		appendStringInfo(out, "%s{\"kind\":\"%s\",\"left\":%u,\"right\":%u}",
						 writer->special_joins == NIL ? ",\"specialJoins\":[" : ",",
						 join->jointype == JOIN_LEFT ? "left" : join->jointype == JOIN_FULL ? "full" :
						 join->jointype == JOIN_SEMI ? "semi" : "anti", left & ~right, right);
		writer->special_joins = lappend(writer->special_joins, join);
	}
	if (writer->special_joins != NIL)
		write_literal(out, "]");
}

static bool
is_sent(const Writer *writer, const SpecialJoinInfo *join)
{
	return join == NULL || list_member_ptr(writer->special_joins, join);
}

static void
close_clause(StringInfo out, const Writer *writer, Selectivity selectivity, const SpecialJoinInfo *on)
{
	ListCell   *cell;

	write_selectivity(out, selectivity);
	foreach(cell, writer->special_joins)
		if (lfirst(cell) == on)
			appendStringInfo(out, ",\"on\":%d", foreach_current_index(cell));
	write_literal(out, "}");
}

static void
write_equality(Writer *writer, const Column *left, const Column *right, Selectivity selectivity,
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

static void
write_condition(Writer *writer, TableSet tables, Node *clause, Selectivity selectivity, const SpecialJoinInfo *on)
{
	StringInfo	out = &writer->conditions;

	write_separator(out);
	appendStringInfo(out, "{\"tables\":%u", tables);
	write_clause_sql(out, writer->block, clause);
	close_clause(out, writer, selectivity, on);
}

/* Given a RestrictInfo, this uses and fills the planner's own cache. */
static Selectivity
inner_selectivity(PlannerInfo *root, Node *clause, Relids left, Relids right)
{
	SpecialJoinInfo join = inner_join_info(left, right);

	return clause_selectivity(root, clause, 0, JOIN_INNER, &join);
}

static bool
is_equality(Oid operator, Oid collation, const Column *column)
{
	const char *comparison = comparison_of(operator, collation, column);

	return comparison && strcmp(comparison, "=") == 0;
}

static Oid
equality_operator(const EquivalenceClass *class, const Member *a, const Member *b)
{
	return get_opfamily_member(linitial_oid(class->ec_opfamilies), a->source->em_datatype, b->source->em_datatype,
							   BTEqualStrategyNumber);
}

static Selectivity
member_selectivity(PlannerInfo *root, EquivalenceClass *class, const Member *a, const Member *b, Node *clause)
{
	Relids		left = a->source->em_relids;
	Relids		right = b->source->em_relids;

	/* Each side is already filtered by the constant. */
	if (class->ec_has_const)
		return 1;
	/* Comparing two lists of common values is the dearest step of planning, so share the planner's own clause. */
	if (a->is_column && b->is_column)
	{
		List	   *derived = generate_join_implied_equalities_for_ecs(root, list_make1(class), bms_union(left, right),
																	   left, b->column.table->rel);

		if (list_length(derived) == 1)
			clause = linitial(derived);
	}
	return inner_selectivity(root, clause, left, right);
}

static void
link_members(Writer *writer, EquivalenceClass *class, const Member *a, const Member *b, const SpecialJoinInfo *on)
{
	if (a->tables > b->tables)
	{
		link_members(writer, class, b, a, on);
		return;
	}

	Oid			operator = equality_operator(class, a, b);

	if (!OidIsValid(operator) || !is_sent(writer, on))
		return;

	Node	   *clause = (Node *) make_opclause(operator, BOOLOID, false, a->source->em_expr, b->source->em_expr,
												InvalidOid, class->ec_collation);
	Selectivity selectivity = member_selectivity(writer->block->root, class, a, b, clause);

	if (a->is_column && b->is_column && are_comparable(&a->column, &b->column))
		write_equality(writer, &a->column, &b->column, selectivity, on);
	else
		write_condition(writer, a->tables | b->tables, clause, selectivity, on);
}

/* The innermost semi join whose tested side holds some of `inside` and, if given, not all of `crossing`. */
static SpecialJoinInfo *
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

/*
 * A model joins on a class's constant only if it sees the constant. Under a parameter it would take the filters
 * and the equality as independent, and count the same condition twice.
 */
static bool
has_hidden_constant(Block *block, const EquivalenceClass *class)
{
	ListCell   *cell;

	foreach(cell, class->ec_members)
	{
		EquivalenceMember *member = lfirst(cell);

		if (member->em_is_const && as_constant(block, (Node *) member->em_expr))
			return false;
	}
	return class->ec_has_const;
}

/* The members on sent tables, columns first. A table's second member equals its first by a filter already. */
static List *
members_of(Block *block, const EquivalenceClass *class)
{
	List	   *members = NIL;
	TableSet	seen = 0;
	bool		hidden = class->ec_has_const && has_hidden_constant(block, class);
	ListCell   *cell;

	for (int columns = 1; columns >= 0; columns--)
		foreach(cell, class->ec_members)
		{
			EquivalenceMember *source = lfirst(cell);
			Member		member = {.source = source, .tables = set_of(block, source->em_relids)};
			bool		on_one_table = bms_membership(source->em_relids) == BMS_SINGLETON;

			if (source->em_is_child || member.tables == 0 || (on_one_table && (member.tables & seen)))
				continue;
			member.is_column = !hidden && as_column(block, (Node *) source->em_expr, &member.column) &&
				is_equality(equality_operator(class, &member, &member), class->ec_collation, &member.column);
			if (member.is_column != columns)
				continue;
			member.semi = semi_join_around(block->root, source->em_relids, NULL);
			seen |= on_one_table ? member.tables : 0;
			members = lappend(members, memcpy(palloc(sizeof(Member)), &member, sizeof(Member)));
		}
	return members;
}

/* The first member of a semi join's tested side is tied to one that the join needs on its other side. */
static void
link_across(Writer *writer, EquivalenceClass *class, List *members, const Member *tested)
{
	const Member *partner = NULL;
	ListCell   *cell;

	foreach(cell, members)
	{
		const Member *other = lfirst(cell);

		if (partner == NULL && bms_is_subset(other->source->em_relids, tested->semi->min_lefthand))
			partner = other;
	}
	if (partner)
		link_members(writer, class, partner, tested, tested->semi);
}

static void
write_class(Writer *writer, EquivalenceClass *class)
{
	List	   *members = members_of(writer->block, class);

	for (int i = 0; i < list_length(members); i++)
	{
		const Member *member = list_nth(members, i);
		bool		linked = false;

		for (int j = i - 1; j >= 0; j--)
		{
			const Member *earlier = list_nth(members, j);

			if (earlier->semi != member->semi)
				continue;
			/* Conditions are multiplied, so one that follows from the others must not be sent. */
			if (!linked || (list_length(members) <= MAX_FULLY_PAIRED && member->is_column &&
							are_comparable(&earlier->column, &member->column)))
				link_members(writer, class, earlier, member, NULL);
			linked = true;
		}
		if (!linked && member->semi)
			link_across(writer, class, members, member);
	}
}

/* An outer join's ON clause needs exactly the tables that the join does. */
static SpecialJoinInfo *
outer_join_of(const Writer *writer, TableSet tables)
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

/* Whether an ON clause equates a column of each side. One that a constant made redundant is marked above 1. */
static bool
is_key_of(Block *block, const RestrictInfo *clause, const SpecialJoinInfo *on, Column *left, Column *right)
{
	const OpExpr *test = (const OpExpr *) clause->clause;

	return on && clause->can_join && clause->norm_selec <= 1 &&
		as_column(block, linitial(test->args), left) && as_column(block, lsecond(test->args), right) &&
		bms_is_member(left->var->varno, on->min_righthand) != bms_is_member(right->var->varno, on->min_righthand) &&
		is_equality(test->opno, test->inputcollid, left) && are_comparable(left, right);
}

static void
write_join_clause(Writer *writer, RestrictInfo *clause, TableSet tables, Relids first)
{
	Block	   *block = writer->block;
	SpecialJoinInfo *on = clause->is_pushed_down ?
		semi_join_around(block->root, clause->required_relids, clause->required_relids) : outer_join_of(writer, tables);
	Column		left;
	Column		right;

	if (clause->is_pushed_down ? !is_sent(writer, on) : on == NULL)
		return;

	/* Where PostgreSQL derived a table's filter from an OR, the cached figure already allows for it. */
	Selectivity selectivity = inner_selectivity(block->root, (Node *) clause, first,
												bms_difference(clause->required_relids, first));

	if (is_key_of(block, clause, on, &left, &right))
		write_equality(writer, &left, &right, selectivity, on);
	else
		write_condition(writer, tables, (Node *) clause->clause, selectivity, on);
}

static void
write_join_clauses(Writer *writer, int table)
{
	RelOptInfo *rel = writer->block->tables[table].rel;
	ListCell   *cell;

	if (rel->reloptkind != RELOPT_BASEREL)
		return;
	foreach(cell, rel->joininfo)
	{
		RestrictInfo *clause = lfirst(cell);
		TableSet	tables = set_of(writer->block, clause->required_relids);

		/* Every table of a clause lists it; the first one writes it. */
		if ((tables & -tables) == table_bit(table) && !is_clone_clause(clause) &&
			(!clause->pseudoconstant || IsA(clause->clause, Const)))
			write_join_clause(writer, clause, tables, rel->relids);
	}
}

bool
write_joins(StringInfo out, Block *block)
{
	Writer		writer = {.block = block};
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
