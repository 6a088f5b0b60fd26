/*
 * Which part of a plan may be begun, given up and run again in another way.
 *
 * A write is split at its ModifyTable, and SELECT FOR UPDATE at its LockRows. What lies beneath only reads, so any
 * plan may give those rows, and PostgreSQL's own plan then writes or locks them.
 *
 * An INSERT's defaults, such as nextval(), are volatile and are computed beneath ModifyTable. They read no column, so
 * they are deferred: another plan leaves them NULL, and they are computed as its rows are handed out.
 */
#include "auto/source.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_aggregate.h"
#include "catalog/pg_proc.h"
#include "nodes/execnodes.h"
#include "rewrite/rewriteManip.h"
#include "utils/builtins.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

static bool has_effects(Node *node, void *unused);

static bool
locks_rows(const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, plan->rowMarks)
		if (RowMarkRequiresRowShareLock(lfirst_node(PlanRowMark, cell)->markType))
			return true;
	return false;
}

Plan *
producer_of(const PlannedStmt *plan)
{
	Plan	   *top = plan->planTree;

	if (plan->hasModifyingCTE)
		return NULL;
	if (IsA(top, ModifyTable))
		return list_length(inputs_of(top)) == 1 ? linitial(inputs_of(top)) : NULL;
	if (IsA(top, Limit) && IsA(top->lefttree, LockRows))
		top = top->lefttree;
	if (IsA(top, LockRows))
		return top->lefttree;
	return plan->commandType == CMD_SELECT && !locks_rows(plan) ? top : NULL;
}

/* Errs toward true. */
bool
is_updatable(const PlannedStmt *plan)
{
	const Plan *node = plan->planTree;

	while (node && (IsA(node, Limit) || IsA(node, Result)))
		node = node->lefttree;
	return plan->rowMarks != NIL || node == NULL || node->lefttree == NULL || IsA(node, BitmapHeapScan);
}

static bool
is_volatile(Oid function)
{
	return OidIsValid(function) && func_volatile(function) == PROVOLATILE_VOLATILE;
}

/* An aggregate is always marked immutable, whatever its steps are. */
static bool
has_volatile_step(Oid aggregate)
{
	HeapTuple	tuple = SearchSysCache1(AGGFNOID, ObjectIdGetDatum(aggregate));

	if (!HeapTupleIsValid(tuple))
		return false;

	Form_pg_aggregate steps = (Form_pg_aggregate) GETSTRUCT(tuple);
	const Oid	functions[] = {steps->aggtransfn, steps->aggfinalfn, steps->aggcombinefn, steps->aggserialfn,
	steps->aggdeserialfn, steps->aggmtransfn, steps->aggminvtransfn, steps->aggmfinalfn};

	ReleaseSysCache(tuple);
	for (size_t i = 0; i < lengthof(functions); i++)
		if (is_volatile(functions[i]))
			return true;
	return false;
}

/* The planner adds default arguments, so the parsed statement does not show them. */
static bool
has_volatile_default(Oid function)
{
	HeapTuple	tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	bool		is_null;

	if (!HeapTupleIsValid(tuple))
		return true;

	Datum		tree = SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_proargdefaults, &is_null);
	Node	   *defaults = is_null ? NULL : stringToNode(TextDatumGetCString(tree));

	ReleaseSysCache(tuple);
	return has_effects(defaults, NULL);
}

static bool
calls_volatile(Oid function, void *unused)
{
	return is_volatile(function) ||
		(function >= FirstNormalObjectId && (has_volatile_step(function) || has_volatile_default(function)));
}

/* Whether making a value of this type runs a domain's check that has effects, also in an element or a field. */
static bool
has_volatile_check(Oid type)
{
	if (type < FirstNormalObjectId)
		return false;
	check_stack_depth();
	if (get_typtype(type) == TYPTYPE_DOMAIN)
	{
		/* The type cache refers to this until its memory is freed. */
		DomainConstraintRef *checks = palloc(sizeof(DomainConstraintRef));
		ListCell   *cell;

		InitDomainConstraintRef(type, checks, CurrentMemoryContext, false);
		foreach(cell, checks->constraints)
			if (has_effects((Node *) ((DomainConstraintState *) lfirst(cell))->check_expr, NULL))
				return true;
		return has_volatile_check(getBaseType(type));
	}
	if (get_typtype(type) != TYPTYPE_COMPOSITE)
		return has_volatile_check(get_element_type(type)) || has_volatile_check(get_range_subtype(type));

	TupleDesc	fields = lookup_rowtype_tupdesc_copy(type, -1);

	for (int i = 0; i < fields->natts; i++)
		if (has_volatile_check(TupleDescAttr(fields, i)->atttypid))
			return true;
	return false;
}

static bool
has_effects(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return ((Query *) node)->rowMarks != NIL || query_tree_walker((Query *) node, has_effects, NULL, 0);
	if (IsA(node, NextValueExpr) || IsA(node, CurrentOfExpr) || IsA(node, TableSampleClause) ||
		check_functions_in_node(node, calls_volatile, NULL))
		return true;
	if ((IsA(node, CoerceToDomain) || IsA(node, CoerceViaIO) || IsA(node, FuncExpr)) && has_volatile_check(exprType(node)))
		return true;
	return expression_tree_walker(node, has_effects, NULL);
}

static bool
can_defer(const Query *query, Node *value)
{
	return query->commandType == CMD_INSERT && !query->hasTargetSRFs && !contain_var_clause(value) &&
		!checkExprHasSubLink(value);
}

bool
is_repeatable(Source *source)
{
	if (source->repeatability != REPEATABILITY_UNKNOWN)
		return source->repeatability == REPEATABLE;

	MemoryContext caller = MemoryContextSwitchTo(source->context);
	Query		beneath = *source->query;
	List	   *deferred = NIL;
	bool		is_pure = !source->plan_shape.is_foreign;
	ListCell   *cell;

	foreach(cell, beneath.targetList)
		if (is_pure && has_effects(lfirst(cell), NULL) && (is_pure = can_defer(&beneath, lfirst(cell))))
			deferred = lappend(deferred, lfirst(cell));
	/* These are worked out above the producer. */
	beneath.targetList = beneath.returningList = beneath.rowMarks = NIL;
	beneath.onConflict = NULL;
	is_pure = is_pure && !has_effects((Node *) &beneath, NULL);
	MemoryContextSwitchTo(caller);

	source->deferred = deferred;
	source->repeatability = is_pure ? REPEATABLE : UNREPEATABLE;
	return is_pure;
}
