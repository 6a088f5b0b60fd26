/* The settings of probes, and the order in which a block's probes run. */
#include "probe/question.h"

#include "utils/guc.h"

/* The share of a table's time that its filters get. Groups, order or a join will need about as much again. */
#define SHARE_BEFORE_LATER_PROBES 0.55
/* A block above may trace a filter down to the table, but often does not. */
#define SHARE_BEFORE_OUTER_BLOCK 0.7

int			probe_mode = PROBES_ON;
double		probe_budget_ms;

static const struct config_enum_entry modes[] = {
	{"off", PROBES_OFF, false},
	{"on", PROBES_ON, false},
	{"force", PROBES_FORCED, false},
	{"false", PROBES_OFF, true},
	{"true", PROBES_ON, true},
	{NULL, 0, false}
};

void
install_probes(void)
{
	DefineCustomEnumVariable("rowcast.probes", "Whether planning may read a sample of a table for counts that the model lacks.",
							 "With force, which is for tests, every filtered table is probed and no result is remembered.",
							 &probe_mode, PROBES_ON, modes, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomRealVariable("rowcast.probe_budget", "The most time that probes add to a planning for each table.",
							 "A statement gets at most ten times this. Time in which other processes have the CPU does not count.",
							 &probe_budget_ms, 2.5, 0.5, 1000, PGC_USERSET, GUC_UNIT_MS, NULL, NULL, NULL);
	install_cache();
}

bool
probes_are_on(void)
{
	return probe_mode != PROBES_OFF && can_run_probe();
}

Probing *
probing_of(const Planning *planning, const PlannerInfo *root)
{
	return planning && planning->probing && planning->probing->root == root && !is_probe_running() ? planning->probing : NULL;
}

/* Whether the block is a CTE or a subquery in FROM, whose output the block above may want probed. */
static bool
feeds_outer_block(const PlannerInfo *root)
{
	const PlannerInfo *parent = root->parent_root;

	return parent && (parent->simple_rel_array != NULL ||
					  list_length(parent->cte_plan_ids) < list_length(parent->parse->cteList));
}

bool
has_unsent_input(PlannerInfo *root)
{
	bool		is_join = bms_membership(root->all_baserels) == BMS_MULTIPLE;

	for (int relid = -1; (relid = bms_next_member(root->all_baserels, relid)) >= 0;)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];
		bool		has_choices = rel->rtekind == RTE_CTE || (rel->indexlist != NIL && rel->baserestrictinfo != NIL);

		if ((is_join || root->parent_root || has_choices) && is_unsent_relation(root, rel))
			return true;
	}
	return false;
}

bool
wants_probes(const Probing *probing, const QueryBlock *block)
{
	ListCell   *cell;

	if (probing->is_allowed)
		return false;
	for (int i = 0; i < block->table_count; i++)
		foreach(cell, block->tables[i].rel->baserestrictinfo)
			if (!lfirst_node(RestrictInfo, cell)->pseudoconstant &&
				is_safe_expression((Node *) lfirst_node(RestrictInfo, cell)->clause))
				return true;
	return grouping_keys(block->root) != NIL || has_range_join(block) || feeds_outer_block(block->root) ||
		has_unsent_input(block->root) ||
		(block->root->limit_tuples > 0 && block->root->init_plans != NIL);
}

/*
 * A statement is probed only once a daemon has answered and said what it could not judge. Without a daemon PostgreSQL's
 * own estimates stand, and a source of counts that says no such thing gets exactly the plan that its counts give.
 */
void
note_reply(Probing *probing, const Reply *reply)
{
	probing->is_allowed |= reply->has_notes || probe_mode == PROBES_FORCED;
}

/* Gives temporary tables and recursive CTEs their rows. */
static TableSet
size_unsent_relations(Probing *probing, QueryBlock *block)
{
	TableSet	sized = 0;

	for (int i = block->sent_count; i < block->table_count; i++)
	{
		RelOptInfo *rel = block->tables[i].rel;

		if (rel->rtekind == RTE_RELATION ? uses_source("temporary") && size_temporary_table(probing, block, rel) :
			uses_source("recursion") && probe_recursion(probing, block, rel))
			sized |= table_bit(i);
	}
	return sized;
}

TableSet
probe_block(Probing *probing, PlannerInfo *root, QueryBlock *block, TableSet *counted)
{
	TableSet	joined = 0;
	TableSet	sized = 0;

	*counted = probing->temporary_tables = 0;
	if (!probing->is_allowed || may_scan_approximately(root))
		return 0;
	probing->root = root;
	probing->block = block;
	if (block)
	{
		bool		has_unsent = block->table_count > block->sent_count && has_unsent_input(root);
		bool		has_later_probes = has_unsent || grouping_keys(root) != NIL || root->limit_tuples > 0 || has_range_join(block);
		double		share = has_later_probes ? SHARE_BEFORE_LATER_PROBES : feeds_outer_block(root) ? SHARE_BEFORE_OUTER_BLOCK : 1;

		if (has_unsent)
			sized = size_unsent_relations(probing, block);
		if (uses_source("filters"))
			*counted = probe_filters(probing, block, share);
		/* Only now, since their filters must not be judged by made-up statistics. */
		probing->temporary_tables = sized;
		if (uses_source("ranges"))
			joined = probe_range_joins(probing, block);
	}
	if (uses_source("derived"))
		probe_derived_filters(probing);
	if (block)
		*counted |= probe_derived_joins(probing, block);
	return *counted | sized | joined;
}
