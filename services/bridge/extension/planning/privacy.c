/*
 * A count reveals data, so a table is sent only if the role could read those rows anyway. This is the rule by which
 * PostgreSQL lets an operator see a column's statistics.
 */
#include "planning/block.h"

#include "access/sysattr.h"
#include "catalog/pg_class.h"
#include "utils/acl.h"

/*
 * Whether this block may be inside a security barrier view. A subquery's block does not know which entry of its parent
 * it came from. An entry gets its subroot when its planning ends, so any barrier that still lacks one may be the
 * block's own.
 */
bool
is_behind_barrier(const PlannerInfo *root)
{
	for (const PlannerInfo *parent = root->parent_root; parent; parent = parent->parent_root)
		for (int relid = 1; parent->simple_rel_array && relid < parent->simple_rel_array_size; relid++)
		{
			const RelOptInfo *rel = parent->simple_rel_array[relid];
			const RangeTblEntry *rte = parent->simple_rte_array[relid];

			if (rel && rel->subroot == NULL && (rte->security_barrier || rte->securityQuals != NIL) &&
				rte->rtekind == RTE_SUBQUERY)
				return true;
		}
	return false;
}

/* Whether column privileges cover all that the statement reads. With no column named, any one will do. */
static bool
may_read_columns(Oid table, Oid role, const Bitmapset *columns)
{
	if (bms_is_empty(columns))
		return pg_attribute_aclcheck_all(table, role, ACL_SELECT, ACLMASK_ANY) == ACLCHECK_OK;

	for (int member = -1; (member = bms_next_member(columns, member)) >= 0;)
	{
		AttrNumber	column = member + FirstLowInvalidHeapAttributeNumber;
		AclResult	result = column == InvalidAttrNumber ?
			pg_attribute_aclcheck_all(table, role, ACL_SELECT, ACLMASK_ALL) :
			pg_attribute_aclcheck(table, column, role, ACL_SELECT);

		if (result != ACLCHECK_OK)
			return false;
	}
	return true;
}

/* Whether the entry's role may read what the statement names of it. Through a view, it is the view's owner who reads. */
static bool
may_read(const PlannerInfo *root, RangeTblEntry *rte, Oid checked)
{
	Oid			role = OidIsValid(checked) ? checked : GetUserId();

	return pg_class_aclcheck(rte->relid, role, ACL_SELECT) == ACLCHECK_OK ||
		(has_privilege_record(rte) && may_read_columns(rte->relid, role, selected_columns(root, rte)));
}

/*
 * Whether the views of this block, and of those around it, may be read. Before 13.22, 14.19, 15.14, 16.10 and 17.6,
 * PostgreSQL checks that only after planning, by when debug_print_plan has shown the counts.
 */
static bool
may_read_views(const PlannerInfo *root)
{
	ListCell   *cell;

	for (; root; root = root->parent_root)
		foreach(cell, root->parse->rtable)
		{
			RangeTblEntry *rte = lfirst(cell);

			if (rte->relkind == RELKIND_VIEW && OidIsValid(rte->relid) && needs_privileges(rte) &&
				!may_read(root, rte, role_of_entry(root, rte)))
				return false;
		}
	return true;
}

/* Whether the role could read every row of the table, in the columns that the statement names. */
bool
may_reveal(PlannerInfo *root, const RelOptInfo *rel)
{
	RangeTblEntry *rte = root->simple_rte_array[rel->relid];

	/* Row security, and an updated security barrier view, both leave their conditions here. */
	if (rte->securityQuals != NIL)
		return false;

	/* A barrier view over UNION ALL is flattened into its parent's block. */
	for (AppendRelInfo *link = link_to_parent(root, rel->relid); link; link = link_to_parent(root, link->parent_relid))
	{
		const RangeTblEntry *parent = root->simple_rte_array[link->parent_relid];

		if (parent->security_barrier || parent->securityQuals != NIL)
			return false;
	}

	Oid			role = checked_role(rel, rte);

	return may_read(root, rte, role) && (!OidIsValid(role) || role == GetUserId() || may_read_views(root));
}
