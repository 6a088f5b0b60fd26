/* Writes an equivalence class as equalities between tables. */
#include "describe/join_writer.h"

#include "access/stratnum.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/paths.h"

/* In a larger class only neighbours are paired; the daemon takes the closure. */
#define MAX_FULLY_PAIRED 4

/* A member of an equivalence class. */
typedef struct ClassMember
{
	EquivalenceMember *source;
	TableSet	tables;
	SpecialJoinInfo *semi;		/* the innermost semi join that tests it */
	bool		is_column;
	Column		column;
} ClassMember;

/* The class's equality operator for the types of two members, or InvalidOid. */
static Oid
equality_operator(const EquivalenceClass *class, const ClassMember *a, const ClassMember *b)
{
	return get_opfamily_member(linitial_oid(class->ec_opfamilies), a->source->em_datatype, b->source->em_datatype,
							   BTEqualStrategyNumber);
}

/* PostgreSQL's selectivity for the equality of two members. */
static Selectivity
member_selectivity(QueryBlock *block, EquivalenceClass *class, const ClassMember *a, const ClassMember *b, Node *clause)
{
	PlannerInfo *root = block->root;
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
		RestrictInfo *own = list_length(derived) == 1 ? linitial(derived) : NULL;

		if (own)
			clause = (Node *) own;
		/* A table with two members of the class can get a clause on the other one. */
		if (own && own->parent_ec == class && own->left_em == a->source && own->right_em == b->source)
			block->keys = lappend(block->keys, own);
	}
	return inner_selectivity(root, clause, left, right);
}

/* Writes the equality of two members: as a join if both are columns, and otherwise as an opaque condition. */
static void
link_members(JoinWriter *writer, EquivalenceClass *class, const ClassMember *a, const ClassMember *b,
			 const SpecialJoinInfo *on)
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
	Selectivity selectivity = member_selectivity(writer->block, class, a, b, clause);

	if (a->is_column && b->is_column && are_comparable(&a->column, &b->column))
		write_equality(writer, &a->column, &b->column, selectivity, on);
	else
		write_condition(writer, a->tables | b->tables, clause, selectivity, on);
}

/*
 * A model joins on a class's constant only if it sees the constant. Under a parameter it would take the filters
 * and the equality as independent, and count the same condition twice.
 */
static bool
has_hidden_constant(QueryBlock *block, const EquivalenceClass *class, const ClassMember *column)
{
	ClassMember constant = {0};
	ListCell   *cell;

	/* The planner filters by a literal if the class has one, and otherwise by its last constant expression. */
	foreach(cell, class->ec_members)
	{
		EquivalenceMember *member = lfirst(cell);

		if (member->em_is_const && (constant.source == NULL || !IsA(constant.source->em_expr, Const)))
			constant.source = member;
	}
	return constant.source &&
		!as_constant(block, (Node *) constant.source->em_expr, equality_operator(class, column, &constant));
}

/* The members on sent tables, columns first. A table's second member equals its first by a filter already. */
static List *
members_of(QueryBlock *block, const EquivalenceClass *class, List *group)
{
	List	   *members = NIL;
	TableSet	seen = 0;
	ListCell   *cell;

	for (int columns = 1; columns >= 0; columns--)
		foreach(cell, group)
		{
			EquivalenceMember *source = lfirst(cell);
			ClassMember member = {.source = source, .tables = set_of(block, source->em_relids)};
			bool		on_one_table = bms_membership(source->em_relids) == BMS_SINGLETON;

			if (source->em_is_child || member.tables == 0 || (on_one_table && (member.tables & seen)))
				continue;
			member.is_column = as_column(block, (Node *) source->em_expr, &member.column) &&
				is_equality(equality_operator(class, &member, &member), class->ec_collation, &member.column) &&
				!(class->ec_has_const && has_hidden_constant(block, class, &member));
			if (member.is_column != columns)
				continue;
			member.semi = semi_join_around(block->root, source->em_relids, NULL);
			seen |= on_one_table ? member.tables : 0;
			members = lappend(members, memcpy(palloc(sizeof(ClassMember)), &member, sizeof(ClassMember)));
		}
	return members;
}

/* Equates the first member on a semi join's inner side with a member that the join needs on its outer side. */
static void
link_across(JoinWriter *writer, EquivalenceClass *class, List *members, const ClassMember *tested)
{
	const ClassMember *partner = NULL;
	ListCell   *cell;

	foreach(cell, members)
	{
		const ClassMember *other = lfirst(cell);

		if (partner == NULL && bms_is_subset(other->source->em_relids, tested->semi->min_lefthand))
			partner = other;
	}
	if (partner)
		link_members(writer, class, partner, tested, tested->semi);
}

/* Writes enough equalities to connect the members of a group, which are all equal. */
static void
write_group(JoinWriter *writer, EquivalenceClass *class, List *group)
{
	List	   *members = members_of(writer->block, class, group);

	for (int i = 0; i < list_length(members); i++)
	{
		const ClassMember *member = list_nth(members, i);
		bool		linked = false;

		for (int j = i - 1; j >= 0; j--)
		{
			const ClassMember *earlier = list_nth(members, j);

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

/*
 * "a.kind = 1 AND b.score = 1" puts both columns in one class, though nothing joins them. So a class with a constant
 * is split into the groups of members that the statement itself equates.
 */
static List *
equated_groups(const EquivalenceClass *class)
{
	List	   *groups = NIL;
	ListCell   *cell;
	ListCell   *group;

	foreach(cell, class->ec_sources)
	{
		RestrictInfo *source = lfirst(cell);

		if (!source->left_em || !source->right_em || source->left_em->em_is_const || source->right_em->em_is_const)
			continue;

		List	   *merged = list_make2(source->left_em, source->right_em);

		foreach(group, groups)
			if (list_member_ptr(lfirst(group), source->left_em) || list_member_ptr(lfirst(group), source->right_em))
			{
				merged = list_concat_unique_ptr(lfirst(group), merged);
				groups = foreach_delete_current(groups, group);
			}
		groups = lappend(groups, merged);
	}
	return groups;
}

/* Writes the equalities between tables that an equivalence class stands for. */
void
write_class(JoinWriter *writer, EquivalenceClass *class)
{
	List	   *groups = class->ec_has_const ? equated_groups(class) : list_make1(class->ec_members);
	ListCell   *cell;

	foreach(cell, groups)
		write_group(writer, class, lfirst(cell));
}
