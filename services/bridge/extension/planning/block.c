/* Chooses the relations of a query block that can have counts, and maps the planner's relids to them. */
#include "planning/block.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "optimizer/paths.h"
#include "port/pg_bitutils.h"

/* No page count bounds the rows of a subquery or a function. */
#define DERIVED_CAPACITY 1e12

/* The link from a partition, an inheritance child or an arm of a UNION ALL to its parent; or NULL. */
AppendRelInfo *
link_to_parent(const PlannerInfo *root, Index relid)
{
	return root->append_rel_array && relid < (Index) root->simple_rel_array_size ? root->append_rel_array[relid] : NULL;
}

/* Whether `rel` stands for a whole stored table, partitions and children included, as a model knows it. */
static bool
is_whole_table(PlannerInfo *root, RelOptInfo *rel)
{
	RangeTblEntry *rte = root->simple_rte_array[rel->relid];
	AppendRelInfo *link = link_to_parent(root, rel->relid);
	ListCell   *cell;

	if (!IS_SIMPLE_REL(rel) || rte->rtekind != RTE_RELATION || rte->relid < FirstNormalObjectId)
		return false;
	/* An arm of a flattened UNION ALL is a table of its own; a partition is not. */
	if (link && root->simple_rte_array[link->parent_relid]->rtekind == RTE_RELATION)
		return false;
	if (rte->relkind != RELKIND_RELATION && rte->relkind != RELKIND_MATVIEW &&
		rte->relkind != RELKIND_PARTITIONED_TABLE)
		return false;
	if (rte->tablesample || is_expanded_elsewhere(rte) || rel->rows <= 0 || IS_DUMMY_REL(rel))
		return false;
	/* CURRENT OF must keep the one path that can run it. */
	foreach(cell, rel->baserestrictinfo)
		if (IsA(lfirst_node(RestrictInfo, cell)->clause, CurrentOfExpr))
			return false;
	return rte->inh || !has_subclass(rte->relid);
}

static bool
is_temporary(const PlannerInfo *root, const RelOptInfo *rel)
{
	return get_rel_persistence(root->simple_rte_array[rel->relid]->relid) == RELPERSISTENCE_TEMP;
}

/* Adds a suffix to an alias that is taken. Pulled-up subqueries and views can bring the same alias twice. */
static const char *
unique_alias(const QueryBlock *block, const char *wanted)
{
	const char *alias = wanted;

	for (int i = 0, suffix = 0; i < block->table_count; i++)
		if (strcmp(block->tables[i].alias, alias) == 0)
		{
			alias = psprintf("%s_%d", strlen(wanted) < NAMEDATALEN - 4 ? wanted : "t", ++suffix);
			i = -1;
		}
	return alias;
}

/* Makes the block on first use. */
static QueryBlock *
add_table(struct Planning *planning, PlannerInfo *root, QueryBlock *block, RelOptInfo *rel)
{
	if (block == NULL)
	{
		block = palloc0(sizeof(QueryBlock));
		block->planning = planning;
		block->root = root;
		block->relid_count = root->simple_rel_array_size;
		block->sets = palloc0(block->relid_count * sizeof(TableSet));
	}
	if (block->table_count == MAX_TABLES || rel->relid >= (Index) block->relid_count)
		return block;

	Table	   *table = &block->tables[block->table_count];

	table->rel = rel;
	table->rte = root->simple_rte_array[rel->relid];
	table->alias = unique_alias(block, table->rte->eref->aliasname);
	table->capacity = rel->rtekind == RTE_RELATION ? 0 : DERIVED_CAPACITY;
	block->sets[rel->relid] = table_bit(block->table_count++);
	return block;
}

/* Lower joins come first in the planner's list, so theirs are known when a higher one names them. */
static void
map_outer_joins(QueryBlock *block)
{
	ListCell   *cell;

	foreach(cell, block->root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if (outer_join_relid(join) != 0)
			block->sets[outer_join_relid(join)] = set_of(block, bms_union(join->min_lefthand, join->min_righthand));
	}
}

/* Collects the tables that a model may be asked about, in range table order. */
QueryBlock *
make_block(struct Planning *planning, PlannerInfo *root, bool *protected)
{
	QueryBlock *block = NULL;
	bool		behind_barrier = is_behind_barrier(root);

	for (int relid = 1; relid < root->simple_rel_array_size && (block == NULL || block->table_count < MAX_TABLES); relid++)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];

		if (rel == NULL || !is_whole_table(root, rel) || is_temporary(root, rel))
			continue;
		if (behind_barrier || !may_reveal(root, rel))
			*protected = true;
		else
			block = add_table(planning, root, block, rel);
	}
	if (block == NULL)
		return NULL;
	block->sent_count = block->table_count;
	map_outer_joins(block);
	return block;
}

/* A lateral relation has other rows for each outer row, and the arms of a flattened UNION ALL are tables themselves. */
bool
is_unsent_relation(PlannerInfo *root, RelOptInfo *rel)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];

	if (rte->inh || !bms_is_empty(rel->lateral_relids) || IS_DUMMY_REL(rel))
		return false;
	if (rte->rtekind == RTE_RELATION)
		return is_temporary(root, rel) && is_whole_table(root, rel) && may_reveal(root, rel);
	return (rte->rtekind == RTE_SUBQUERY || rte->rtekind == RTE_FUNCTION || rte->rtekind == RTE_VALUES ||
			(rte->rtekind == RTE_CTE && !rte->self_reference)) && !rte->security_barrier && rte->securityQuals == NIL;
}

QueryBlock *
add_unsent_relations(struct Planning *planning, PlannerInfo *root, QueryBlock *block)
{
	for (int relid = -1; (relid = bms_next_member(root->all_baserels, relid)) >= 0;)
		if (!(block && set_of_relid(block, relid)) && is_unsent_relation(root, root->simple_rel_array[relid]) &&
			!is_behind_barrier(root))
			block = add_table(planning, root, block, root->simple_rel_array[relid]);
	if (block && block->table_count > block->sent_count)
		map_outer_joins(block);
	return block;
}

TableSet
set_of(const QueryBlock *block, Relids relids)
{
	TableSet	set = 0;

	for (int relid = -1; (relid = bms_next_member(relids, relid)) >= 0;)
	{
		if (set_of_relid(block, relid) == 0)
			return 0;
		set |= block->sets[relid];
	}
	return set;
}

Table *
table_of(QueryBlock *block, const RelOptInfo *rel)
{
	Index		relid = rel->relid;

	while (set_of_relid(block, relid) == 0)
	{
		AppendRelInfo *link = link_to_parent(block->root, relid);

		if (link == NULL)
			return NULL;
		relid = link->parent_relid;
	}
	return &block->tables[pg_rightmost_one_pos32(block->sets[relid])];
}

/* Caps the count because the executor sizes hash tables from estimates: an impossible one could cost real memory. */
double
rows_of(const QueryBlock *block, TableSet set)
{
	const Count *count = find_count(&block->reply, set);
	double		most = 1;
	ListCell   *cell;

	if (count == NULL)
		return -1;
	foreach(cell, block->overruled)
		if (is_subset((TableSet) lfirst_int(cell), set))
			return -1;
	for (TableSet rest = set; rest; rest &= rest - 1)
		most *= block->tables[pg_rightmost_one_pos32(rest)].capacity + 1;
	return Min(count->rows, most);
}
