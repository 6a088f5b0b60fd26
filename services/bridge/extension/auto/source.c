/*
 * Keeps a copy of the parsed statement beside its plan, so that the executor's hooks can plan it again.
 *
 * The plan cache copies a plan, and a PlannedStmt has no field for extensions. So the link is a pair of items in its
 * list of dependencies. One names the source. The other looks like a function, and "changing" that function makes
 * the cache drop the plan.
 */
#include "auto/source.h"

#include "utils/inval.h"
#include "utils/syscache.h"

/* No system cache has a negative number. */
#define SOURCE_ITEM (-7655)
/* Plans that are made but never run leave their sources unclaimed. Only the latest are kept. */
#define MAX_UNCLAIMED 8
#define SOURCE_LISTS 256
/* Tables share these by their OIDs, so now and then a plan is taken for stale in vain. */
#define CHANGE_SLOTS 1024

static dlist_head sources[SOURCE_LISTS];
static Source *unclaimed[MAX_UNCLAIMED];

/* Counts the invalidations of tables, and holds that count as of each table's latest. */
static uint64 changes;
static uint64 changed_at[CHANGE_SLOTS];
static uint64 all_changed_at;

static void
note_change(Datum unused, Oid table)
{
	*(OidIsValid(table) ? &changed_at[table % CHANGE_SLOTS] : &all_changed_at) = ++changes;
}

bool
is_stale(const Source *source, const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, plan->relationOids)
		if (changed_at[lfirst_oid(cell) % CHANGE_SLOTS] > source->planned_at)
			return true;
	return all_changed_at > source->planned_at;
}

static void
forget_source(void *argument)
{
	Source	   *source = argument;

	dlist_delete(&source->link);
	if (unclaimed[source->serial % MAX_UNCLAIMED] == source)
		unclaimed[source->serial % MAX_UNCLAIMED] = NULL;
}

/* It belongs to the caller's memory until the plan is made, so that an error frees it. */
Source *
new_source(const Query *query, int options, bool has_bound_params)
{
	static uint32 last_serial;

	if (last_serial == 0)
		CacheRegisterRelcacheCallback(note_change, 0);
	/* As a function's hash, 0 would stand for every function. */
	last_serial = Max(last_serial + 1, NESTED_HANDLE + 1);

	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "rowcast source", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Source	   *source = palloc0(sizeof(Source));

	source->context = context;
	source->serial = last_serial;
	source->planned_at = changes;
	source->query = (Query *) copyObjectImpl(query);
	source->options = options;
	source->has_bound_params = has_bound_params;
	source->on_delete = (MemoryContextCallback) {.func = forget_source, .arg = source};
	dlist_push_head(&sources[source->serial % SOURCE_LISTS], &source->link);
	MemoryContextRegisterResetCallback(context, &source->on_delete);
	MemoryContextSwitchTo(caller);
	return source;
}

void
keep_origins(Source *source, const PlannedStmt *plan)
{
	Size		size = (list_length(plan->rtable) + 1) * sizeof(Origin);

	source->survey.origins = memcpy(MemoryContextAlloc(source->context, size), source->survey.origins, size);
}

static void
add_item(PlannedStmt *plan, int kind, uint32 value)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	item->cacheId = kind;
	item->hashValue = value;
	plan->invalItems = lappend(plan->invalItems, item);
}

void
depend_on_handle(PlannedStmt *plan, uint32 handle)
{
	add_item(plan, PROCOID, handle);
}

void
invalidate_plans(uint32 handle)
{
	CallSyscacheCallbacks(PROCOID, handle);
}

void
attach_source(PlannedStmt *plan, Source *source)
{
	Source	  **slot = &unclaimed[source->serial % MAX_UNCLAIMED];

	depend_on_handle(plan, source->serial);
	add_item(plan, SOURCE_ITEM, source->serial);
	/* The memory in which the plan was made may be gone before the cache's copy first runs. */
	if (*slot)
		MemoryContextDelete((*slot)->context);
	MemoryContextSetParent(source->context, TopMemoryContext);
	*slot = source;
}

static uint32
serial_of(const PlannedStmt *plan)
{
	for (int i = list_length(plan->invalItems) - 1; i >= 0; i--)
	{
		const PlanInvalItem *item = list_nth(plan->invalItems, i);

		if (item->cacheId == SOURCE_ITEM)
			return item->hashValue;
	}
	return 0;
}

/* The first copy of the plan to run claims the source, which is then freed with that copy. */
Source *
source_of(const PlannedStmt *plan)
{
	uint32		serial = serial_of(plan);
	dlist_iter	iterator;

	if (serial == 0)
		return NULL;
	dlist_foreach(iterator, &sources[serial % SOURCE_LISTS])
	{
		Source	   *source = dlist_container(Source, link, iterator.cur);

		if (source->serial == serial && source->owner == NULL)
		{
			source->owner = plan;
			unclaimed[serial % MAX_UNCLAIMED] = NULL;
			MemoryContextSetParent(source->context, GetMemoryChunkContext((void *) plan));
		}
		if (source->serial == serial && source->owner == plan && !is_stale(source, plan))
			return source;
	}
	/* The next execution gets a new plan, with a new source. */
	invalidate_plans(serial);
	return NULL;
}
