/* An opaque clause as SQL over the request's aliases, for a daemon that counts rows exactly. */
#include "describe/request.h"
#include "support/settings.h"

#include "nodes/makefuncs.h"
#include "port/pg_bitutils.h"
#include "storage/lockdefs.h"
#include "utils/ruleutils.h"

typedef struct Renumbering
{
	QueryBlock *block;
	bool		stands_alone;
} Renumbering;

/* Points each column at its table's place in the request, and notes anything that only this statement can supply. */
static Node *
renumber(Node *node, Renumbering *state)
{
	if (node == NULL)
		return NULL;
	if (IsA(node, Param) || IsA(node, SubPlan) || IsA(node, AlternativeSubPlan) || IsA(node, PlaceHolderVar))
	{
		state->stands_alone = false;
		return node;
	}
	if (!IsA(node, Var))
		return expression_tree_mutator(node, renumber, state);

	Var		   *var = (Var *) node;
	TableSet	table = var->varlevelsup == 0 ? set_of(state->block, bms_make_singleton(var->varno)) : 0;

	if (table == 0)
	{
		state->stands_alone = false;
		return node;
	}
	return (Node *) makeVar(pg_rightmost_one_pos32(table) + 1, var->varattno, var->vartype, var->vartypmod,
							var->varcollid, 0);
}

/*
 * A deparsing context with the request's aliases and the tables' real column names, whatever the statement called
 * them.
 */
static List *
naming_context(const QueryBlock *block)
{
	PlannedStmt *statement = makeNode(PlannedStmt);
	List	   *aliases = NIL;

	for (int i = 0; i < block->table_count; i++)
	{
		RangeTblEntry *rte = makeNode(RangeTblEntry);

		rte->rtekind = RTE_RELATION;
		rte->relid = block->tables[i].rte->relid;
		rte->relkind = block->tables[i].rte->relkind;
		rte->rellockmode = AccessShareLock;
		rte->eref = makeAlias(block->tables[i].alias, NIL);
		statement->rtable = lappend(statement->rtable, rte);
		aliases = lappend(aliases, rte->eref->aliasname);
	}
	return deparse_context_for_plan_tree(statement, aliases);
}

/* Writes nothing for a clause that is volatile or that needs a parameter, a subquery or a table that was not sent. */
void
write_clause_sql(StringInfo out, QueryBlock *block, Node *clause)
{
	Renumbering state = {block, true};
	int			start = out->len;

	if (!settings.send_sql || contain_volatile_functions(clause))
		return;
	clause = renumber(clause, &state);
	if (!state.stands_alone)
		return;
	write_literal(out, ",\"sql\":");
	if (!write_string(out, deparse_expression(clause, naming_context(block), true, false)))
		truncate_to(out, start);
}
